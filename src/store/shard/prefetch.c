/* Prefetches what a batch of operations will touch: first the groups of the index for all keys, then the
 * records, then the blobs. So the cache misses of the batch overlap. */
#include "store/shard/lock.h"

enum { LOCKS_AHEAD = 4, MOST_RECORD_BYTES = 1024, MOST_BLOB_BYTES = 512 };

static inline void prefetch_bytes(const void *start, size_t bytes) {
    for (size_t offset = 0; offset < bytes; offset += CACHE_LINE_BYTES)
        __builtin_prefetch((const char *)start + offset);
    __builtin_prefetch((const char *)start + bytes - 1);
}

/* The first record whose tag fits, or NULL. */
static inline const uint8_t *guess_record(const struct shard *shard, uint64_t hash) {
    const struct index *index = shard_index(shard, hash_database(hash));
    if (!index) return NULL;
    struct table_search search = table_search(index_table(index, hash), hash);
    const uint32_t *slot = table_next(&search);
    return slot ? shard_at(shard, *slot) : NULL;
}

static inline struct bytes guess_record_bytes(const struct store_access *access, const struct shard *shard,
                                              uint64_t hash) {
    const uint8_t *at = guess_record(shard, hash);
    if (!at) return (struct bytes){policy_ghost_line(&shard->policy, hash), 1};
    return (struct bytes){(const char *)at, size_min(access->prefetch.usual_record_bytes, MOST_RECORD_BYTES)};
}

static inline struct bytes guess_blob_bytes(const struct shard *shard, uint64_t hash) {
    const uint8_t *at = guess_record(shard, hash);
    if (!at || !record_is_outside(at)) return (struct bytes){0};
    return (struct bytes){(const char *)record_blob(at), size_min(record_blob_weight(at), MOST_BLOB_BYTES)};
}

static inline void prefetch_first_locks(struct store_access *access) {
    access->prefetch.next_upcoming = 0;
    for (int i = 0; i < LOCKS_AHEAD; i++) lock_prefetch_next(access);
}

/* Reading a group of the index needs the shard's lock. A busy shard is skipped, since this is only a hint.
 * The prefetches are issued after the loop, because taking the next lock would wait for the page walk of
 * each. */
static inline void prefetch_level(struct store_access *access, const struct store_key *keys, bool blobs) {
    struct bytes wanted[STORE_MOST_PREFETCHED_KEYS];
    size_t count = 0;
    for (size_t i = 0; i < access->prefetch.upcoming_count; i++) {
        struct shard *shard = &access->store->shards[access->prefetch.upcoming[i]];
        lock_prefetch_next(access);
        bool borrowed = lock_borrow(access, shard);
        if (!borrowed && !lock_is_held(access, shard)) continue;
        wanted[count] =
            blobs ? guess_blob_bytes(shard, keys[i].hash) : guess_record_bytes(access, shard, keys[i].hash);
        count += wanted[count].data != NULL;
        if (borrowed) lock_return(shard);
    }
    for (size_t i = 0; i < count; i++) prefetch_bytes(wanted[i].data, wanted[i].length);
    prefetch_first_locks(access);
}

OUT_OF_LINE HOT_PATH void store_prefetch(struct store_access *access, const struct store_key *keys,
                                         size_t count) {
    struct store *store = access->store;
    access->prefetch.upcoming_count = count = size_min(count, COUNT_OF(access->prefetch.upcoming));
    for (size_t i = 0; i < count; i++) {
        access->prefetch.upcoming[i] = (uint8_t)store_shard_number(store, stripe_of(keys[i].hash));
        index_prefetch(shard_index(&store->shards[access->prefetch.upcoming[i]], keys[i].database),
                       keys[i].hash);
    }
    prefetch_first_locks(access);
    prefetch_level(access, keys, false);
    if (access->prefetch.recent_blobs) prefetch_level(access, keys, true);
}
