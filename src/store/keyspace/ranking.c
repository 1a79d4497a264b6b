/* Walks the queues from their tails: first the kept items, then the main queue, then probation. Within a
 * queue, it merges the shards by the stamps of their records. */
#include <stdlib.h>

#include "store/shard/lock.h"

#define EXHAUSTED INT64_MIN

/* How far one shard has been walked. It holds no pointer, since anything may move between two calls. */
struct bookmark {
    int64_t born;    /* of the segment being walked */
    uint32_t offset; /* records that start before this are still to come */
    uint16_t number; /* where that segment was last seen */
    int64_t stamp;   /* of the next record */
};

struct store_ranking {
    enum queue_id queue;
    struct bookmark bookmarks[STORE_STRIPES];
};

static void start_queue(struct store_ranking *ranking, enum queue_id queue) {
    ranking->queue = queue;
    for (size_t i = 0; i < STORE_STRIPES; i++)
        ranking->bookmarks[i] = (struct bookmark){.born = INT64_MAX, .stamp = INT64_MAX};
}

struct store_ranking *store_ranking_create(void) {
    struct store_ranking *ranking = malloc(sizeof *ranking);
    if (ranking) start_queue(ranking, QUEUE_KEPT);
    return ranking;
}

void store_ranking_destroy(struct store_ranking *ranking) {
    free(ranking);
}

/* The last record of the segment that starts before `limit`, or NO_LOCATION. */
static uint32_t record_before(const struct segments *segments, uint16_t number, uint32_t limit) {
    const struct segment *segment = &segments->table[number];
    if (limit > segment->end) limit = segment->end;
    for (uint32_t block = (limit + EXPIRY_BLOCK_BYTES - 1) / EXPIRY_BLOCK_BYTES; block-- > 0;) {
        uint32_t offset = block * EXPIRY_BLOCK_BYTES + segment_blocks(segment)[block].first;
        uint32_t found = NO_LOCATION;
        limit = (uint32_t)size_min(limit, (block + 1) * (size_t)EXPIRY_BLOCK_BYTES);
        while (offset < limit && (offset = segment_skip_gaps(segment, offset)) < limit) {
            found = location_make(number, offset);
            offset += (uint32_t)record_bytes(segments_at(segments, found));
        }
        if (found != NO_LOCATION) return found;
    }
    return NO_LOCATION;
}

/* The next record for this bookmark, or NO_LOCATION. Notes its stamp. */
static uint32_t find_next(const struct segments *segments, enum queue_id queue, struct bookmark *bookmark) {
    uint16_t number = bookmark->number;
    if (number == NO_SEGMENT || number >= segments->table_size ||
        segments->table[number].born != bookmark->born || segments->table[number].queue != queue)
        number = segments->tails[queue];
    for (; number != NO_SEGMENT; number = segments->table[number].previous) {
        int64_t born = segments->table[number].born;
        if (born > bookmark->born) continue;
        if (born < bookmark->born) *bookmark = (struct bookmark){born, SEGMENT_MAX_BYTES, number, 0};
        uint32_t location = record_before(segments, number, bookmark->offset);
        if (location == NO_LOCATION) continue;
        bookmark->offset = location_offset(location) + 1;
        bookmark->stamp = segments_stamp(segments, location);
        return location;
    }
    bookmark->stamp = EXHAUSTED;
    return NO_LOCATION;
}

static unsigned find_newest(const struct store_ranking *ranking) {
    unsigned newest = 0;
    for (unsigned i = 1; i < STORE_STRIPES; i++)
        if (ranking->bookmarks[i].stamp > ranking->bookmarks[newest].stamp) newest = i;
    return newest;
}

/* Visits the shard's next record if it is live. If the record is older than the bookmark said, another shard
 * may have a newer one, so it is left for later. */
static void advance(struct store_access *access, struct store_ranking *ranking, unsigned number,
                    store_visitor *visit, void *context) {
    const struct shard *shard = &access->store->shards[number];
    const struct segments *segments = &shard->segments;
    struct bookmark *bookmark = &ranking->bookmarks[number];
    int64_t promised = bookmark->stamp;
    if (lock_stripe(access, number) != shard) bookmark->stamp = EXHAUSTED;
    uint32_t location =
        bookmark->stamp == EXHAUSTED ? NO_LOCATION : find_next(segments, ranking->queue, bookmark);
    if (location != NO_LOCATION && bookmark->stamp >= promised) {
        struct store_item item;
        const uint8_t *at = shard_at(shard, location);
        record_view(at, &item);
        bool is_flushed = shard->flushed && shard_slot_ref(shard, shard_hash(shard, at), location).flushed;
        if (item.metadata.deadline_ms > access->now_ms && !is_flushed) visit(context, &item);
        bookmark->offset = location_offset(location);
        find_next(segments, ranking->queue, bookmark);
    }
    store_unlock(access);
}

bool store_ranking_next(struct store_access *access, struct store_ranking *ranking, store_visitor *visit,
                        void *context) {
    unsigned newest = find_newest(ranking);
    if (ranking->bookmarks[newest].stamp != EXHAUSTED) {
        advance(access, ranking, newest, visit, context);
        return true;
    }
    if (ranking->queue == QUEUE_PROBATION) return false;
    start_queue(ranking, ranking->queue - 1);
    return true;
}
