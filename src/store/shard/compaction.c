#include "store/shard/compaction.h"

enum { CANDIDATES = 64, MOST_SEGMENTS_PER_SLICE = 8, DENSE_SHARE = 32 };

/* The free end of a tail does not count as a gap, since it is about to be used. */
static size_t gaps_in(const struct segment *segment) {
    if (!segment->base) return 0;
    return segment->end - segment->block_count * sizeof(struct expiry_block) - segment->live_bytes;
}

bool compaction_is_due(const struct shard *shard, enum gap_tolerance tolerance) {
    const struct segments *segments = &shard->segments;
    size_t spare = segments_spare_bytes(segments);
    size_t allowed = segments->live_bytes / tolerance + PAGE_BYTES;
    if (LIKELY(spare <= allowed)) return false;
    for (size_t queue = 0; queue < QUEUE_COUNT; queue++) {
        if (segments->tails[queue] == NO_SEGMENT) continue;
        const struct segment *tail = &segments->table[segments->tails[queue]];
        allowed += tail->usable_bytes - tail->live_bytes - gaps_in(tail);
    }
    return spare > allowed;
}

static uint16_t find_sparsest(struct shard *shard) {
    const struct segments *segments = &shard->segments;
    uint16_t best = NO_SEGMENT;
    size_t best_share = 0;
    for (uint32_t seen = 1; seen < segments->table_size && (seen <= CANDIDATES || !best); seen++) {
        shard->compaction_cursor = shard->compaction_cursor % (segments->table_size - 1) + 1;
        const struct segment *segment = &segments->table[shard->compaction_cursor];
        if (gaps_in(segment) == 0) continue;
        size_t share = gaps_in(segment) * SEGMENT_MAX_BYTES / segment->end;
        if (share <= best_share) continue;
        best = (uint16_t)shard->compaction_cursor;
        best_share = share;
    }
    return best;
}

static void slide_record(struct shard *shard, uint32_t from, uint64_t hash, uint16_t target) {
    const uint8_t *at = shard_at(shard, from);
    size_t bytes = record_bytes(at);
    int64_t gone_ms = record_gone_ms(at);
    uint32_t to = segments_append(&shard->segments, target, bytes);
    segments_note_deadline(&shard->segments, to, gone_ms);
    if (to == from) return;
    memmove(shard_at(shard, to), at, bytes);
    *shard_slot_ref(shard, hash, from).slot = to;
}

/* Moves the records of `source` to the end of `target`, which is the segment before it. Those that do not fit
 * there slide to the start of `source`. Returns whichever of the two segments now has the last record. */
static uint16_t drain(struct shard *shard, uint16_t source, uint16_t target) {
    struct segments *segments = &shard->segments;
    uint32_t offset = segments->table[source].start;
    uint32_t end = segments->table[source].end, examined = segments->table[source].examined;
    /* Each header tells where the next one is, so without prefetching the walk would wait for memory at every
     * record. */
    for (uint32_t line = offset; line < end; line += CACHE_LINE_BYTES)
        __builtin_prefetch(shard->bases[source] + line);
    segments_rewind(segments, source);
    if (target == NO_SEGMENT) target = source;
    while (offset < end) {
        struct record_batch batch;
        shard_gather(shard, source, &offset, end, &batch);
        for (size_t i = 0; i < batch.count; i++) {
            const struct segment *segment = &segments->table[target];
            if (segment->bytes - segment->end < record_bytes(shard_at(shard, batch.locations[i]))) {
                segments_seal(segments, shard_pool(shard), target);
                target = source;
            }
            struct segment *to = &segments->table[target];
            bool stays_examined = to->examined >= to->end && location_offset(batch.locations[i]) < examined;
            slide_record(shard, batch.locations[i], batch.hashes[i], target);
            if (stays_examined) to->examined = to->end;
            to->has_spared |= segments->table[source].has_spared;
        }
    }
    if (target != source) segments_seal(segments, shard_pool(shard), source);
    return target;
}

static bool has_successor(const struct segments *segments, uint16_t number) {
    return number != NO_SEGMENT && number < segments->table_size && segments->table[number].base &&
           segments->table[number].next != NO_SEGMENT;
}

void compaction_pack_examined(struct shard *shard, uint16_t number) {
    struct segments *segments = &shard->segments;
    if (!has_successor(segments, number)) return;
    const struct segment *segment = &segments->table[number];
    if (segment->examined < segment->end || gaps_in(segment) < segment->end / DENSE_SHARE) return;
    uint16_t last = drain(shard, number, segment->previous);
    if (segments->unsealed != last && has_successor(segments, segments->unsealed))
        segments_seal(segments, shard_pool(shard), segments->unsealed);
    segments->unsealed = last;
    shard_publish(shard);
}

OUT_OF_LINE bool compaction_slice(struct shard *shard) {
    struct segments *segments = &shard->segments;
    uint16_t source = find_sparsest(shard);
    if (source == NO_SEGMENT) return false;
    uint16_t target = segments->table[source].previous;
    for (int drained = 0; drained < MOST_SEGMENTS_PER_SLICE; drained++) {
        target = drain(shard, source, target);
        source = segments->table[target].next;
        if (source == NO_SEGMENT) break;
        if (gaps_in(&segments->table[source]) < segments->table[source].end / DENSE_SHARE) break;
    }
    if (source != NO_SEGMENT) segments_seal(segments, shard_pool(shard), target);
    shard_publish(shard);
    return true;
}
