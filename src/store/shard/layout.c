#include "store/shard/layout.h"

#include "store/shard/garbage.h"
#include "store/shard/lock.h"

enum {
    /* Every shard has some slack, so 64 are the most for nearly all caches, and are enough for the threads.
     * Only a very large cache gets more, since a shard's locations reach no further than 4 GiB. */
    SMALL_SHARD_BYTES = 2 << 20,
    ENOUGH_SHARD_BITS = 6,
    LARGE_SHARD_BYTES = 64 << 20,
    ITEMS_PER_SHARD = 16 << 10,
    QUICKLY_MOVED_ITEMS = 48 << 10,
    /* The merge into a single shard makes the eviction order exact, so it may take longer. */
    MOST_ITEMS_OF_LONE_SHARD = 4 * QUICKLY_MOVED_ITEMS,
};

unsigned layout_wanted_bits(const struct store *store) {
    uint64_t bytes = store->limits.max_memory, items = store->limits.max_items, shards = STORE_STRIPES;
    /* Kept items may be more than limits that were lowered. */
    if (bytes) bytes = size_max(bytes, (size_t)store->kept_charge);
    if (items) items = size_max(items, (size_t)store->kept_items);
    if (bytes)
        shards = size_min(shards, size_max(size_min(bytes / SMALL_SHARD_BYTES, 1 << ENOUGH_SHARD_BITS),
                                           bytes / LARGE_SHARD_BYTES));
    if (items) shards = size_min(shards, items / ITEMS_PER_SHARD);
    return floor_log2(shards | 1);
}

/* The record at `location`, or the next in its queue. NO_LOCATION at the end. */
static uint32_t record_from(const struct segments *segments, uint32_t location) {
    while (location_segment(location) != NO_SEGMENT) {
        const struct segment *segment = segments_holder(segments, location);
        uint32_t offset =
            segment_skip_gaps(segment, (uint32_t)size_max(location_offset(location), segment->start));
        if (offset < segment->end) return location_make(location_segment(location), offset);
        location = location_make(segment->next, 0);
    }
    return NO_LOCATION;
}

static uint32_t record_after(const struct segments *segments, uint32_t location) {
    const struct segment *segment = segments_holder(segments, location);
    size_t end = location_offset(location) + record_bytes(segments_at(segments, location));
    return record_from(segments, end < segment->end ? location_make(location_segment(location), end)
                                                    : location_make(segment->next, 0));
}

/* Copies the records of two neighbours, oldest first, to the one or two shards that take their place. */
static bool copy_queue(struct shard *const old[2], struct shard fresh[2], bool splits, enum queue_id queue) {
    uint32_t locations[2];
    for (int i = 0; i < 2; i++)
        locations[i] = record_from(&old[i]->segments, location_make(old[i]->segments.heads[queue], 0));
    while (locations[0] != NO_LOCATION || locations[1] != NO_LOCATION) {
        int64_t stamps[2];
        for (int i = 0; i < 2; i++)
            stamps[i] =
                locations[i] == NO_LOCATION ? INT64_MAX : segments_stamp(&old[i]->segments, locations[i]);
        int from = stamps[1] < stamps[0];
        struct slot_ref ref = {.at = shard_at(old[from], locations[from])};
        uint64_t hash = shard_hash(old[from], ref.at);
        if (!shard_requeue(&fresh[splits && hash << old[0]->bits >> 63], &ref, hash, queue, stamps[from]))
            return false;
        locations[from] = record_after(&old[from]->segments, locations[from]);
    }
    return true;
}

/* If memory is short, the shards stay as they are, and the store works all the same. */
static bool reshard(struct store *store, struct shard *const old[2], unsigned bits) {
    bool splits = bits > old[0]->bits;
    struct shard fresh[2];
    memset(fresh, 0, sizeof fresh);
    for (int i = 0; i < 2; i++) shard_init(&fresh[i], store->memory, bits);
    bool copied = true;
    for (enum queue_id queue = 0; queue < QUEUE_COUNT && copied; queue++)
        copied = copy_queue(old, fresh, splits, queue);
    if (copied) {
        pthread_mutex_lock(&store->mutex);
        for (int i = 0; i < 2; i++) shard_swap(old[i], &fresh[i]);
        for (ptrdiff_t stripe = 0; stripe < 2 * (old[1] - old[0]); stripe++)
            store->shard_bits[old[0] - store->shards + stripe] = (uint8_t)bits;
        pthread_mutex_unlock(&store->mutex);
    }
    for (int i = 0; i < 2; i++) {
        fresh[i].blobs = 0;
        garbage_free_all(&fresh[i]);
    }
    return copied;
}

static size_t items_of(const struct shard *shard) {
    return counter_read(&shard->summary.items);
}

/* While there are few shards, each is small, or was until the limits rose a moment ago. So it is split
 * whatever it holds. */
static bool split(struct store_access *access, struct shard *shard) {
    if (shard->flushed || (shard->bits >= ENOUGH_SHARD_BITS && items_of(shard) > QUICKLY_MOVED_ITEMS))
        return false;
    struct shard *upper = shard + (STORE_STRIPES >> (shard->bits + 1));
    return lock_try(access, upper) &&
           reshard(access->store, (struct shard *[]){shard, upper}, shard->bits + 1);
}

static bool merge(struct store_access *access, struct shard *shard) {
    struct store *store = access->store;
    unsigned number = (unsigned)(shard - store->shards), width = STORE_STRIPES >> shard->bits;
    if (number & width) return false;
    struct shard *upper = shard + width;
    size_t most_items = shard->bits == 1 ? MOST_ITEMS_OF_LONE_SHARD : QUICKLY_MOVED_ITEMS;
    if (items_of(shard) + items_of(upper) > most_items) return false;
    return lock_try(access, upper) && upper->bits == shard->bits && !shard->flushed && !upper->flushed &&
           reshard(store, (struct shard *[]){shard, upper}, shard->bits - 1);
}

bool layout_slice(struct store_access *access) {
    struct store *store = access->store;
    if (!lock_stripe_for_upkeep(access, 0)) return true;
    unsigned wanted = layout_wanted_bits(store);
    store_unlock(access);
    SHARDS_EACH(number, store) {
        if (store_shard_bits(store, number) == wanted) continue;
        struct shard *shard = lock_stripe_for_upkeep(access, number);
        if (!shard) return true;
        bool changed =
            shard->bits < wanted ? split(access, shard) : shard->bits > wanted && merge(access, shard);
        store_unlock(access);
        if (changed) return true;
    }
    return false;
}
