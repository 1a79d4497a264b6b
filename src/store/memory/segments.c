#include "store/memory/segments.h"

#include <stdlib.h>

enum {
    FEW_SEGMENTS = 1024,
    SIZES_TO_TRY = 3,
    RECORDS_PER_SEGMENT = 12, /* the least to aim for, so that the unused end is a small share */
};

static const size_t bytes_per_number = sizeof(struct segment) + sizeof(uint8_t *);

void segments_init(struct segments *segments, uint32_t most) {
    *segments = (struct segments){.most = most, .earliest_ms = STORE_NEVER};
}

void segments_clear(struct segments *segments, struct pool *pool) {
    for (uint32_t number = 1; number < segments->table_size; number++)
        pool_give(pool, segments->table[number].base, segments->table[number].bytes);
    pool_recount(pool, segments->table_size * bytes_per_number, 0);
    free(segments->table);
    free((void *)segments->bases);
    segments_init(segments, segments->most);
}

static void put_unused(struct segments *segments, uint16_t number) {
    segments->table[number] = (struct segment){.earliest_ms = STORE_NEVER, .next = segments->first_unused};
    segments->bases[number] = NULL;
    segments->first_unused = number;
}

static bool grow_table(struct segments *segments, struct pool *pool) {
    uint32_t old_size = segments->table_size;
    uint32_t size = (uint32_t)size_min(old_size + old_size / 2 + 4, segments->most);
    if (size == old_size) return false;
    struct segment *table = realloc(segments->table, size * sizeof *table);
    if (!table) return false;
    segments->table = table;
    uint8_t **bases = (uint8_t **)realloc((void *)segments->bases, size * sizeof *bases);
    if (!bases) return false;
    segments->bases = bases;
    segments->table_size = size;
    pool_recount(pool, old_size * bytes_per_number, size * bytes_per_number);
    for (uint32_t number = size - 1; number >= old_size && number != NO_SEGMENT; number--)
        put_unused(segments, (uint16_t)number);
    return true;
}

static uint32_t blocks_bytes(const struct segment *segment) {
    return segment->block_count * (uint32_t)sizeof(struct expiry_block);
}

/* Records may fill the segment up to `limit`. */
static void set_usable(struct segments *segments, struct segment *segment, size_t limit) {
    segments->usable_bytes -= segment->usable_bytes;
    segment->usable_bytes = (uint32_t)limit - blocks_bytes(segment);
    segments->usable_bytes += segment->usable_bytes;
}

void segments_rewind(struct segments *segments, uint16_t number) {
    struct segment *segment = &segments->table[number];
    segments->live_bytes -= segment->live_bytes;
    segment->live_bytes = 0;
    segment->start = segment->end = segment->examined = blocks_bytes(segment);
    segment->earliest_ms = STORE_NEVER;
    for (size_t i = 0; i < segment->block_count; i++)
        segment_blocks(segment)[i] = (struct expiry_block){BLOCK_NEVER, EXPIRY_BLOCK_BYTES};
    set_usable(segments, segment, segment->bytes);
}

/* The overhead of a segment filled with records of one size: its unused end and its table entry. */
static size_t waste_per_mib(size_t bytes, size_t record_bytes) {
    size_t for_records = bytes - bytes / EXPIRY_BLOCK_BYTES * sizeof(struct expiry_block);
    return (for_records % record_bytes + bytes_per_number) * 1024 * 1024 / bytes;
}

/* Records written together tend to have one size. Of the segment sizes just above `bytes`, choose the one
 * they fill best. */
static size_t fit_to_records(size_t bytes, size_t record_bytes) {
    size_t best = bytes;
    size_t most = size_min(bytes + SIZES_TO_TRY * PAGE_BYTES, SEGMENT_MAX_BYTES);
    for (size_t size = bytes + PAGE_BYTES; size <= most && size <= 2 * bytes; size += PAGE_BYTES)
        if (waste_per_mib(size, record_bytes) < waste_per_mib(best, record_bytes)) best = size;
    return best;
}

static char *take_pages(const struct segments *segments, struct pool *pool, size_t record_bytes,
                        size_t *bytes) {
    const size_t most_blocks_bytes = SEGMENT_MAX_BYTES / EXPIRY_BLOCK_BYTES * sizeof(struct expiry_block);
    size_t for_records =
        size_min(record_bytes * RECORDS_PER_SEGMENT, segments->live_bytes / 8 + record_bytes);
    size_t least = round_up_to_pages(size_min(for_records + most_blocks_bytes, SEGMENT_MAX_BYTES));
    size_t usual = round_up_to_pages(segments_usual_bytes(segments));
    *bytes = fit_to_records(size_max(least, usual), record_bytes);
    /* A shorter warm run saves page faults, but is accepted only while segment numbers are plentiful. */
    return pool_take_some(pool, segments->count < FEW_SEGMENTS ? least : *bytes, bytes);
}

OUT_OF_LINE bool segments_open_tail(struct segments *segments, struct pool *pool, enum queue_id queue,
                                    size_t bytes, int64_t stamp) {
    if (segments->first_unused == NO_SEGMENT && !grow_table(segments, pool)) return false;
    char *base = take_pages(segments, pool, bytes, &bytes);
    if (!base) return false;

    uint16_t number = segments->first_unused;
    uint16_t previous = segments->tails[queue];
    segments->first_unused = segments->table[number].next;
    if (previous == NO_SEGMENT) {
        segments->heads[queue] = number;
    } else {
        struct segment *old_tail = &segments->table[previous];
        old_tail->next = number;
        segments_seal(segments, pool, previous);
        if (stamp <= old_tail->born) stamp = old_tail->born + 1;
    }
    segments->tails[queue] = number;
    segments->count++;
    segments->bases[number] = (uint8_t *)base;
    segments->table[number] = (struct segment){
        .base = base,
        .bytes = (uint32_t)bytes,
        .born = stamp,
        .previous = previous,
        .queue = (uint8_t)queue,
        .block_count = (uint8_t)(bytes / EXPIRY_BLOCK_BYTES),
    };
    segments_rewind(segments, number);
    return true;
}

OUT_OF_LINE void segments_free_one(struct segments *segments, struct pool *pool, uint16_t number) {
    struct segment *segment = &segments->table[number];
    *(segment->previous ? &segments->table[segment->previous].next : &segments->heads[segment->queue]) =
        segment->next;
    *(segment->next ? &segments->table[segment->next].previous : &segments->tails[segment->queue]) =
        segment->previous;
    segments->usable_bytes -= segment->usable_bytes;
    segments->count--;
    segments->live_bytes -= segment->live_bytes;
    pool_give(pool, segment->base, segment->bytes);
    put_unused(segments, number);
}

uint32_t segments_append(struct segments *segments, uint16_t number, size_t bytes) {
    struct segment *segment = &segments->table[number];
    uint32_t offset = segment->end;
    struct expiry_block *block = &segment_blocks(segment)[offset / EXPIRY_BLOCK_BYTES];
    if (block->first == EXPIRY_BLOCK_BYTES) block->first = offset & (EXPIRY_BLOCK_BYTES - 1);
    segment->end += (uint32_t)bytes;
    /* A sealed segment becomes the tail again when all later ones are freed, and its free end is then usable
     * again. */
    if (UNLIKELY(segment->end > segment->usable_bytes + blocks_bytes(segment)))
        set_usable(segments, segment, segment->bytes);
    segment->live_bytes += (uint32_t)bytes;
    segments->live_bytes += bytes;
    /* The next record for this shard comes much later, and would find its memory cold. */
    __builtin_prefetch(segment->base + segment->end + CACHE_LINE_BYTES, 1);
    return location_make(number, offset);
}

/* The end of the record together with the gaps that it must absorb to reach `new_bytes`; 0 if there are too
 * few. */
static size_t refit_end(const struct segments *segments, uint32_t location, size_t old_bytes,
                        size_t new_bytes) {
    const struct segment *segment = segments_holder(segments, location);
    const uint8_t *base = segments->bases[location_segment(location)];
    size_t end = location_offset(location) + old_bytes;
    while (end < location_offset(location) + new_bytes) {
        /* A gap that an expiry block's `first` points to cannot be absorbed: the sweep starts reading
         * there. */
        if (end == segment->end || !record_is_gap(base + end) ||
            segment_blocks(segment)[end / EXPIRY_BLOCK_BYTES].first == end % EXPIRY_BLOCK_BYTES)
            return 0;
        end += gap_bytes(base + end);
    }
    return end;
}

bool segments_can_refit(const struct segments *segments, uint32_t location, size_t old_bytes,
                        size_t new_bytes) {
    return new_bytes <= old_bytes || refit_end(segments, location, old_bytes, new_bytes);
}

void segments_refit(struct segments *segments, uint32_t location, size_t old_bytes, size_t new_bytes) {
    if (new_bytes == old_bytes) return;
    size_t end = refit_end(segments, location, old_bytes, new_bytes);
    gap_write(segments_at(segments, location) + new_bytes, end - location_offset(location) - new_bytes);
    segments_holder(segments, location)->live_bytes += (uint32_t)new_bytes - (uint32_t)old_bytes;
    segments->live_bytes += new_bytes - old_bytes;
}

void segments_note_deadline(struct segments *segments, uint32_t location, int64_t gone_ms) {
    struct segment *segment = segments_holder(segments, location);
    struct expiry_block *block = &segment_blocks(segment)[location_offset(location) / EXPIRY_BLOCK_BYTES];
    if (gone_ms >= block->earliest_ms) return;
    block->earliest_ms = gone_ms & BLOCK_NEVER;
    segment->earliest_ms = time_min(segment->earliest_ms, gone_ms);
    segments->earliest_ms = time_min(segments->earliest_ms, gone_ms);
}

void segments_vacate(struct segments *segments, struct pool *pool, uint32_t location, size_t bytes) {
    struct segment *segment = segments_holder(segments, location);
    gap_write(segments_at(segments, location), bytes);
    segment->live_bytes -= (uint32_t)bytes;
    segments->live_bytes -= bytes;
    if (segment->live_bytes == 0) segments_free_one(segments, pool, location_segment(location));
}

uint32_t segments_head(struct segments *segments, enum queue_id queue) {
    uint16_t number = segments->heads[queue];
    if (number == NO_SEGMENT) return NO_LOCATION;
    struct segment *segment = &segments->table[number];
    segment->start = segment_skip_gaps(segment, segment->start);
    return location_make(number, segment->start);
}

uint32_t segment_record_from(const struct segment *segment, uint32_t offset) {
    for (uint32_t block = offset / EXPIRY_BLOCK_BYTES; block * EXPIRY_BLOCK_BYTES < segment->end; block++) {
        uint32_t first = segment_blocks(segment)[block].first;
        if (first == EXPIRY_BLOCK_BYTES) continue;
        uint32_t at = segment_skip_gaps(segment, block * EXPIRY_BLOCK_BYTES + first);
        while (at < offset && at < segment->end)
            at = segment_skip_gaps(segment, at + (uint32_t)record_bytes((const uint8_t *)segment->base + at));
        return at;
    }
    return segment->end;
}

void segments_examine_again(struct segments *segments) {
    memset(segments->examined_before, 0, sizeof segments->examined_before);
    for (uint32_t number = 1; number < segments->table_size; number++) {
        struct segment *segment = &segments->table[number];
        if (segment->has_spared) segment->examined = segment->start;
        segment->has_spared = false;
    }
}

int64_t segments_stamp(const struct segments *segments, uint32_t location) {
    int64_t stamp = (int64_t)record_field(segments_at(segments, location), FIELD_STAMP);
    return stamp ? stamp : segments_holder(segments, location)->born;
}

void segments_seal(struct segments *segments, struct pool *pool, uint16_t number) {
    struct segment *segment = &segments->table[number];
    if (segment->live_bytes == 0) {
        segments_free_one(segments, pool, number);
        return;
    }
    segment->bytes = (uint32_t)round_up_to_pages(segment->end);
    pool_shrink(pool, segment->base, segment->bytes);
    set_usable(segments, segment, segment->end);
}
