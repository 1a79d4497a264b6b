#include "store/reclaim/survey.h"

OUT_OF_LINE void survey_shards(const struct store_access *access, struct survey *survey) {
    struct store *store = access->store;
    uint64_t oldest[QUEUE_COUNT] = {UINT64_MAX, UINT64_MAX, UINT64_MAX};
    uint64_t most_spare = 0;
    uint64_t most_items = 0;
    *survey = (struct survey){0};
    SHARDS_EACH(number, store) {
        struct shard *shard = &store->shards[number];
        const struct shard_summary *summary = &shard->summary;
        const struct store_access *owner = atomic_load_explicit(&shard->owner, memory_order_relaxed);
        if (owner && owner != access) {
            survey->saw_busy_shard = true;
            continue;
        }
        for (size_t queue = 0; queue < QUEUE_COUNT; queue++) {
            uint64_t bytes = counter_read(&summary->queue_bytes[queue]);
            uint64_t stamp = counter_read(&summary->head_stamps[queue]);
            survey->sizes.bytes[queue] += bytes;
            if (bytes && stamp < oldest[queue]) oldest[queue] = stamp, survey->oldest[queue] = shard;
        }
        uint64_t spare = counter_read(&summary->spare_bytes);
        uint64_t items = counter_read(&summary->items);
        survey->sizes.items += items;
        survey->probation_target_bytes += counter_read(&summary->probation_target_bytes);
        if (spare > most_spare) most_spare = spare, survey->sparsest = shard;
        if (items > most_items) most_items = items, survey->fullest = shard;
        if ((int64_t)counter_read(&summary->earliest_ms) <= access->now_ms) survey->due = shard;
        if (atomic_load_explicit(&shard->flushed, memory_order_relaxed)) survey->flushed = shard;
    }
}
