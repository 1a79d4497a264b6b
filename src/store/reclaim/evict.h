/* Eviction: asks the policy about the records at the heads of the queues, and evicts them or gives them a
 * second chance. The caller has a shard locked. Other shards are locked if that needs no waiting, and stay
 * locked until the step ends. */
#pragma once

#include "store/shard/state.h"

/* What the shards have last published of themselves, summed up. It leaves out the shards that another thread
 * holds, and the queues that are spent (pins.h). */
struct survey {
    struct queue_sizes sizes;
    size_t probation_target_bytes;
    bool saw_busy_shard;
    /* Each may be NULL. */
    struct shard *oldest[QUEUE_COUNT], *due, *sparsest, *fullest, *flushed;
};

void survey_shards(const struct store_access *access, struct survey *survey);

/* The state of one search for room. It starts as all zeros. */
struct eviction_effort {
    size_t moves;        /* second chances; after many it evicts whatever is next, to bound the stall */
    size_t pinned_moves; /* pinned records that it has passed since the last eviction */
    size_t kept_moves;
    bool avoids[QUEUE_COUNT];
    bool stays_in_one_shard;
    bool spares_everything; /* only what costs no item may be freed */
};

/* Both judge a few KiB of records: evict_oldest at the oldest head of all shards, and evict_from in one
 * shard. False if there is nothing to evict. */
bool evict_oldest(struct store_access *access, struct survey *survey, struct eviction_effort *effort);
bool evict_from(struct store_access *access, struct shard *shard, struct eviction_effort *effort);

/* Judges `count` records at the oldest head, or as many as its queue has. False if there is nothing to evict.
 */
bool evict_oldest_items(struct store_access *access, size_t count, struct eviction_effort *effort);

/* Evicts exactly one item, from the shard `own` if that has its share of max_items. False if there is nothing
 * to evict. */
bool evict_one_item(struct store_access *access, struct shard *own);

/* After a change to a volatile policy, the kept items still lie among the evictable ones. This works through
 * a slice of one queue: kept items move to QUEUE_KEPT, and the others to the tail of their own queue, which
 * preserves their order. False if the shard is done. */
bool evict_sort_out_kept(struct store_access *access, struct shard *shard);
