#include "base/clock.h"
#include "store/shard/state.h"

void store_get_stats(struct store_access *access, struct store_stats *stats) {
    struct store *store = access->store;
    *stats = (struct store_stats){.bytes = store_bytes(store),
                                  .leases = store->leases,
                                  .waiters = store->waiters,
                                  .watches = store->watches};
    stats->peak_bytes = size_max(store_pool(store)->peak_bytes, stats->bytes);
    stats->dictionaries = store->memory->dictionaries.count;
    stats->index_bytes = store->memory->indexes.table_bytes;
    stats->garbage_pieces = store->retired_count + (store->memory->forest.garbage != NULL);
    pthread_mutex_lock(&store->mutex);
    SHARDS_EACH(number, store) {
        const struct shard *shard = &store->shards[number];
        stats->garbage_pieces += shard->flushed != NULL;
        stats->compressed_items += counter_read(&shard->compressed_items);
        stats->saved_bytes += counter_read(&shard->saved_bytes);
        for (unsigned i = 0; i < STORE_DATABASES; i++) {
            if (!shard_index(shard, i)) continue;
            stats->database_items[i] += counter_read(&shard->databases[i].items);
            stats->dataset_bytes += counter_read(&shard->databases[i].weight);
            stats->database_deadlines[i] += counter_read(&shard->databases[i].deadlines);
        }
    }
    pthread_mutex_unlock(&store->mutex);
    counter_group_sum(&store->counters, stats->counters);
    for (size_t i = 0; i < STORE_DATABASES; i++) stats->items += stats->database_items[i];
}

int64_t store_oldest_age_ms(struct store_access *access) {
    store_lock_all(access);
    int64_t now_ms = store_now_ms(access), oldest_ms = now_ms;
    SHARDS_EACH(number, access->store) {
        struct segments *segments = &access->store->shards[number].segments;
        for (enum queue_id queue = 0; queue < QUEUE_COUNT; queue++) {
            uint32_t head = segments_head(segments, queue);
            if (head == NO_LOCATION) continue;
            oldest_ms = time_min(oldest_ms, segments_stamp(segments, head) / NS_PER_MS);
        }
    }
    store_unlock(access);
    return now_ms - oldest_ms;
}

struct store_lookups store_get_lookups(const struct store_access *access) {
    return (struct store_lookups){counter_read(&access->counters[COUNTER_HITS]),
                                  counter_read(&access->counters[COUNTER_MISSES])};
}

void store_set_lookups(struct store_access *access, struct store_lookups lookups) {
    counter_set(&access->counters[COUNTER_HITS], lookups.hits);
    counter_set(&access->counters[COUNTER_MISSES], lookups.misses);
}

void store_reset_counters(struct store *store) {
    counter_group_reset(&store->counters, COUNTER_CHANGES);
    monitor_reset_counts(store->monitor);
}

size_t store_loose_bytes(const struct store *store) {
    return atomic_load_explicit(&store_pool(store)->loose_bytes, memory_order_relaxed);
}
