/* Where one shard's records lie: a few queues, each a chain of segments that is appended to at its tail. So
 * the order of the records is the order of the queue, at no cost for each item.
 *
 *   segment:  | one struct expiry_block for each 2 KiB | records and gaps ... | free |
 *
 * A record's place is its segment's number and its offset there, in 32 bits. The shard's lock is held. */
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

/* Describes the records that start in one stretch of a segment, so the sweep reads only stretches in which
 * something is due. */
struct expiry_block {
    int64_t earliest_ms : 52; /* none is gone before this; it may be too early, never too late */
    uint64_t first : 12;      /* where the first one starts; EXPIRY_BLOCK_BYTES if none does */
};

#define BLOCK_NEVER (((int64_t)1 << 51) - 1)

struct segment {
    char *base;
    int64_t earliest_ms; /* like an expiry block's */
    int64_t born;        /* the stamp of its first record; rises along a queue */
    uint32_t bytes;
    uint32_t start, end; /* its records lie between these offsets */
    uint32_t live_bytes;
    uint32_t usable_bytes; /* what records could fill: not the blocks, nor an end too short to use */
    uint32_t examined;     /* compression has looked at the records that start before this offset */
    uint16_t previous, next;
    uint8_t queue, block_count;
    bool is_closed;  /* the next append goes to a new tail, with a new stamp */
    bool has_spared; /* raw strings that compression should look at again */
};

struct segments {
    uint8_t **bases; /* by number; apart from `table` so that a lookup touches less */
    struct segment *table;
    uint32_t table_size, count;
    uint32_t most; /* what table_size may reach */
    uint16_t first_unused;
    uint16_t unsealed; /* see compaction_pack_examined */
    uint16_t heads[QUEUE_COUNT], tails[QUEUE_COUNT];
    int64_t
        examined_before[QUEUE_COUNT]; /* compression is through with the segments that were born earlier */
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

/* Valid until the next append. */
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

/* Likewise, for an offset that may lie within a record or a gap. */
uint32_t segment_record_from(const struct segment *segment, uint32_t offset);

/* Gaps, and the free ends of the tails. */
static inline size_t segments_spare_bytes(const struct segments *segments) {
    return segments->usable_bytes - segments->live_bytes;
}

/* Each segment wastes a little, and the tail half of itself. The sum is least where a segment's size goes
 * with the square root of the shard's. */
static inline size_t segments_usual_bytes(const struct segments *segments) {
    unsigned doublings = floor_log2(segments->live_bytes | 1 << 16);
    return size_min((size_t)16 << (doublings + (doublings > 20)) / 2, SEGMENT_MAX_BYTES);
}

void segments_init(struct segments *segments, uint32_t most);

/* Both leave the blobs of the records alone. */
void segments_free_one(struct segments *segments, struct pool *pool, uint16_t number);
void segments_clear(struct segments *segments, struct pool *pool);

/* Whether places have run out, so that a new segment must wait for an old one to go. */
static inline bool segments_are_exhausted(const struct segments *segments) {
    return segments->first_unused == NO_SEGMENT && segments->table_size == segments->most;
}

static inline bool segments_tail_has_room(const struct segments *segments, enum queue_id queue,
                                          size_t bytes) {
    if (segments->tails[queue] == NO_SEGMENT) return false;
    const struct segment *tail = &segments->table[segments->tails[queue]];
    return tail->bytes - tail->end >= bytes && !tail->is_closed;
}

/* Adds a tail with room for `bytes`. It must be appended to at once. */
bool segments_open_tail(struct segments *segments, struct pool *pool, enum queue_id queue, size_t bytes,
                        int64_t stamp);

/* Makes `bytes` at the segment's end a record's, and returns its place. */
uint32_t segments_append(struct segments *segments, uint16_t number, size_t bytes);

/* Whether the record at `place` could have `new_bytes` where it lies, with the gaps behind it. */
bool segments_can_refit(const struct segments *segments, uint32_t location, size_t old_bytes,
                        size_t new_bytes);

/* Gives it that size. The caller then writes the record. */
void segments_refit(struct segments *segments, uint32_t location, size_t old_bytes, size_t new_bytes);

/* Tells the sweep when the record at `place` is gone. */
void segments_note_deadline(struct segments *segments, uint32_t location, int64_t gone_ms);

/* Turns a record into a gap. A segment that has no record left is freed. */
void segments_vacate(struct segments *segments, struct pool *pool, uint32_t location, size_t bytes);

/* The place of the first record of a queue, or NO_LOCATION. */
uint32_t segments_head(struct segments *segments, enum queue_id queue);

/* The record's own stamp, or else its segment's. */
int64_t segments_stamp(const struct segments *segments, uint32_t location);

/* Makes the segments that have spared strings unexamined. */
void segments_examine_again(struct segments *segments);

/* For compaction: forgets the segment's records without touching them, so they can be appended anew. */
void segments_rewind(struct segments *segments, uint16_t number);

/* Gives back the pages behind the last record, or the whole segment if it has none. */
void segments_seal(struct segments *segments, struct pool *pool, uint16_t number);
