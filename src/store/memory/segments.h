/* The memory for one shard's records.
 *
 * A segment is a run of up to 128 KiB in which records lie back to back. Each eviction queue is a chain of
 * segments, and records are appended to the last, its tail. So the order in memory is the order of the queue,
 * and an item needs no list pointers. A record that is removed leaves a gap, until compaction closes it or
 * the whole segment is empty.
 *
 *   segment:  | one struct expiry_block for each 2 KiB | records and gaps ... | free |
 *
 * A record's location is its segment's number and its offset there, in 32 bits. All functions here need the
 * shard's lock. */
#pragma once

#include "store/memory/pool.h"
#include "store/memory/record.h"

enum {
    SEGMENT_OFFSET_BITS = 17,
    SEGMENT_MAX_BYTES = 1 << SEGMENT_OFFSET_BITS,
    EXPIRY_BLOCK_BYTES = 2048,
    MOST_SEGMENTS = 1 << (32 - SEGMENT_OFFSET_BITS),
    NO_SEGMENT = 0,
    NO_LOCATION = 0,
};

/* Describes the records that start in one 2 KiB block of a segment, so that the expiry sweep reads only the
 * blocks in which something is due. */
struct expiry_block {
    int64_t earliest_ms : 52; /* no record expires before this; it may be too early, never too late */
    uint64_t first : 12; /* the offset of the first record or gap; EXPIRY_BLOCK_BYTES if none starts here */
};

#define BLOCK_NEVER (((int64_t)1 << 51) - 1)

struct segment {
    char *base;
    int64_t earliest_ms; /* like an expiry block's */
    int64_t born;        /* the stamp of its first record; rises along a queue */
    uint32_t bytes;
    uint32_t start, end; /* its records lie between these offsets */
    uint32_t live_bytes;
    uint32_t usable_bytes; /* excludes the expiry blocks, and the free end once it is sealed */
    uint32_t examined;     /* compression has looked at the records that start before this offset */
    uint16_t previous, next;
    uint8_t queue, block_count;
    bool is_closed;  /* the next append goes to a new tail, with a new stamp */
    bool has_spared; /* it has raw strings for the compressor's next pass */
};

struct segments {
    uint8_t **bases; /* by number; a copy of table[].base, so that lookups touch fewer cache lines */
    struct segment *table;
    uint32_t table_size, count;
    uint32_t most; /* what table_size may reach */
    uint16_t first_unused;
    uint16_t unsealed; /* the segment whose free end compaction_pack_examined is keeping */
    uint16_t heads[QUEUE_COUNT], tails[QUEUE_COUNT];
    int64_t examined_before[QUEUE_COUNT]; /* the compressor has finished the segments born earlier */
    size_t live_bytes, usable_bytes;
    int64_t earliest_ms; /* like an expiry block's */
};

static inline uint32_t location_make(unsigned number, size_t offset) {
    return (uint32_t)(number << SEGMENT_OFFSET_BITS | offset);
}

static inline uint16_t location_segment(uint32_t location) {
    return (uint16_t)(location >> SEGMENT_OFFSET_BITS);
}

static inline uint32_t location_offset(uint32_t location) {
    return location & (SEGMENT_MAX_BYTES - 1);
}

static inline uint8_t *segments_at(const struct segments *segments, uint32_t location) {
    return segments->bases[location_segment(location)] + location_offset(location);
}

/* The pointer is valid until the next segment is opened. */
static inline struct segment *segments_holder(const struct segments *segments, uint32_t location) {
    return &segments->table[location_segment(location)];
}

static inline struct expiry_block *segment_blocks(const struct segment *segment) {
    return (struct expiry_block *)(void *)segment->base;
}

/* The offset of the first record at or after `offset`, or an offset at or past the segment's end. */
static inline uint32_t segment_skip_gaps(const struct segment *segment, uint32_t offset) {
    const uint8_t *base = (const uint8_t *)segment->base;
    while (offset < segment->end && record_is_gap(base + offset))
        offset += (uint32_t)gap_bytes(base + offset);
    return offset;
}

/* Like segment_skip_gaps, but `offset` may point into the middle of a record or a gap. */
uint32_t segment_record_from(const struct segment *segment, uint32_t offset);

/* Gaps, and the free ends of the tails. */
static inline size_t segments_spare_bytes(const struct segments *segments) {
    return segments->usable_bytes - segments->live_bytes;
}

/* The size for a new segment. Small segments waste memory on their ends and table entries, and large ones on
 * the half-empty tail. The total is least when the size grows with the square root of the shard's. */
static inline size_t segments_usual_bytes(const struct segments *segments) {
    unsigned doublings = floor_log2(segments->live_bytes | 1 << 16);
    return size_min((size_t)16 << (doublings + (doublings > 20)) / 2, SEGMENT_MAX_BYTES);
}

void segments_init(struct segments *segments, uint32_t most);

/* Neither frees the blobs or trees of the records. */
void segments_free_one(struct segments *segments, struct pool *pool, uint16_t number);
void segments_clear(struct segments *segments, struct pool *pool);

/* Whether segment numbers have run out, so that an old segment must go before a new one can be opened. */
static inline bool segments_are_exhausted(const struct segments *segments) {
    return segments->first_unused == NO_SEGMENT && segments->table_size == segments->most;
}

static inline bool segments_tail_has_room(const struct segments *segments, enum queue_id queue,
                                          size_t bytes) {
    if (segments->tails[queue] == NO_SEGMENT) return false;
    const struct segment *tail = &segments->table[segments->tails[queue]];
    return tail->bytes - tail->end >= bytes && !tail->is_closed;
}

/* Adds a tail with room for `bytes`. The caller must append a record at once, since a queue has no empty
 * segments. */
bool segments_open_tail(struct segments *segments, struct pool *pool, enum queue_id queue, size_t bytes,
                        int64_t stamp);

/* Reserves `bytes` for a record at the end of the segment, and returns its location. */
uint32_t segments_append(struct segments *segments, uint16_t number, size_t bytes);

/* Whether the record could take `new_bytes` without moving, by growing into the gaps that follow it. */
bool segments_can_refit(const struct segments *segments, uint32_t location, size_t old_bytes,
                        size_t new_bytes);

/* Resizes the record in place, once segments_can_refit has agreed. The caller then writes the record. */
void segments_refit(struct segments *segments, uint32_t location, size_t old_bytes, size_t new_bytes);

/* Tells the expiry sweep when the record will be due. */
void segments_note_deadline(struct segments *segments, uint32_t location, int64_t gone_ms);

/* Turns a record into a gap. A segment that has no record left is freed. */
void segments_vacate(struct segments *segments, struct pool *pool, uint32_t location, size_t bytes);

/* The location of the first record of a queue, or NO_LOCATION. */
uint32_t segments_head(struct segments *segments, enum queue_id queue);

/* When the record joined its queue: its own stamp if it has one, and otherwise its segment's. */
int64_t segments_stamp(const struct segments *segments, uint32_t location);

/* For a new pass of the compressor: marks the segments in which it spared strings as unexamined. */
void segments_examine_again(struct segments *segments);

/* For compaction: forgets the segment's records without touching them, so they can be appended anew. */
void segments_rewind(struct segments *segments, uint16_t number);

/* Gives back the pages behind the last record, or the whole segment if it has none. */
void segments_seal(struct segments *segments, struct pool *pool, uint16_t number);
