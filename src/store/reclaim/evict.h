/* Evicts: takes the policy's verdict on the records at the heads of the queues. The caller has a shard
 * locked; others are locked if that needs no waiting, and stay so until the step ends. */
#pragma once

#include "store/shard/state.h"

/* What the shards have last published of themselves, summed up. Shards that another thread holds are left
 * out.
 */
struct survey {
    struct queue_sizes sizes;
    size_t probation_target_bytes;
    bool saw_busy_shard;
    /* Each may be NULL. */
    struct shard *oldest[QUEUE_COUNT], *due, *sparsest, *fullest, *flushed;
};

void survey_shards(const struct store_access *access, struct survey *survey);

/* One search for room; it starts as all zeros. */
struct eviction_effort {
    size_t moves;        /* after many it evicts whatever is next, which bounds the stall */
    size_t pinned_moves; /* since the last eviction */
    size_t kept_moves;
    bool avoids[QUEUE_COUNT];
    bool spares_everything; /* only what costs no item may be freed */
};

/* Judges a few KiB at the oldest head of all shards, or of one. False if there is nothing to evict. */
bool evict_oldest(struct store_access *access, struct survey *survey, struct eviction_effort *effort);
bool evict_from(struct store_access *access, struct shard *shard, struct eviction_effort *effort);

/* Judges `count` records at the oldest head, or as many as its queue has. False as above. */
bool evict_oldest_items(struct store_access *access, size_t count, struct eviction_effort *effort);

/* Evicts exactly one item, from `own` if that has its share of max_items. False as above. */
bool evict_one_item(struct store_access *access, struct shard *own);

/* After a change to a volatile policy, the items to be kept lie among the others. This moves a few of them
 * aside, and the others round their queue. False if the shard is done. */
bool evict_sort_out_kept(struct store_access *access, struct shard *shard);
