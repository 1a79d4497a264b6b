#include "store/reclaim/limits.h"

enum {
    /* Writers stop short of the limit: by a segment or a table, which they take before they make room for it,
     * and by enough for a restart to lay the items out less luckily. */
    MOST_FIXED_HEADROOM_BYTES = 64 << 10,
    FIXED_HEADROOM_SHARE = 32,
    HEADROOM_SHARE = 512,
    INSIDE_BYTES = 1536,
    INSIDE_RESIZED_BYTES = 256,
    /* Below this, a half-empty slab for each size would be much of the memory. */
    SLABS_FROM_BYTES = 16 << 20,
    NEW_IN_SLABS_FROM_BYTES = 64 << 20, /* for values that have not changed their size */
};

void limits_apply(struct store *store, struct store_limits limits) {
    pthread_mutex_lock(&store->mutex);
    store->limits = limits;
    pthread_mutex_unlock(&store->mutex);
    size_t bytes = limits.max_memory;
    store->watermark_bytes =
        bytes - size_min(bytes / FIXED_HEADROOM_SHARE, MOST_FIXED_HEADROOM_BYTES) - bytes / HEADROOM_SHARE;
    bool is_small = bytes && bytes < SLABS_FROM_BYTES;
    store->inside_bytes =
        bytes && bytes < NEW_IN_SLABS_FROM_BYTES ? RECORD_MAX_INSIDE_VALUE_BYTES : INSIDE_BYTES;
    store->inside_resized_bytes = is_small ? RECORD_MAX_INSIDE_VALUE_BYTES : INSIDE_RESIZED_BYTES;
    bool kept_before = store->keeps_items_without_deadline;
    store->keeps_items_without_deadline =
        limits.eviction == EVICTION_VOLATILE_ADAPTIVE || limits.eviction == EVICTION_VOLATILE_LRU;
    store->policy = limits.eviction == EVICTION_VOLATILE_ADAPTIVE ? EVICTION_ADAPTIVE
                    : limits.eviction == EVICTION_VOLATILE_LRU    ? EVICTION_LRU
                                                                  : limits.eviction;
    store->may_evict = limits.eviction != EVICTION_NONE && !store->is_staging;
    store->counts_charge = bytes && limits.eviction == EVICTION_NONE;
    if (!store->is_staging) store_pool(store)->limit_bytes = bytes;

    struct usage total = {0};
    bool begins_to_keep = store->keeps_items_without_deadline && !kept_before;
    if (begins_to_keep) store->has_unsorted_shards = true;
    SHARDS_EACH(number, store) {
        struct shard *shard = &store->shards[number];
        if (begins_to_keep && shard_count_deadlines(shard) < shard->sizes.items)
            memcpy(shard->unsorted_bytes, shard->sizes.bytes, sizeof shard->unsorted_bytes);
        for (size_t database = 0; database < STORE_DATABASES; database++) {
            struct usage usage = usage_of_database(&shard->databases[database]);
            total = (struct usage){total.items + usage.items, total.charge + usage.charge};
        }
    }
    store->item_count = total.items;
    store->charge = total.charge;
}

void store_set_limits(struct store_access *access, struct store_limits limits) {
    store_lock_all(access);
    access->goal_bytes = 0;
    limits_apply(access->store, limits);
    store_unlock(access);
}

struct store_limits store_get_limits(struct store *store) {
    pthread_mutex_lock(&store->mutex);
    struct store_limits limits = store->limits;
    pthread_mutex_unlock(&store->mutex);
    return limits;
}
