/* The `adaptive` eviction policy: decisions only. The shard owns the items and the two FIFO queues,
 * and calls in here under its lock. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "store/ghost.h"

enum queue_id { QUEUE_PROBATION, QUEUE_MAIN, QUEUE_COUNT };

/* Each item carries this many bits for the policy. */
enum { POLICY_STATE_BITS = 5 };

struct queue_sizes {
    size_t bytes[QUEUE_COUNT];
    size_t items;
};

/* One for each shard. All zeros is a valid start. */
struct policy {
    size_t probation_target_bytes;
    struct ghost_table ghosts;
};

/* Where an item goes, at the tail of `queue`, or that it goes out. */
struct placement {
    bool evict;
    enum queue_id queue;
    uint8_t state;
};

/* The state of an item after a read or an overwrite. It writes nothing: this is the read path. */
static inline uint8_t policy_use(const struct policy *policy, uint8_t state) {
    (void)policy;
    return state < 3 ? (uint8_t)(state + 1) : state;
}

/* Places a key that the shard does not hold. Never evicts it. */
struct placement policy_admit(struct policy *policy, const struct queue_sizes *sizes, uint64_t hash,
                              size_t item_bytes);

/* The queue whose head is judged next; never an empty one unless both are. The arguments are one
 * shard's, or the sums over all shards. */
enum queue_id policy_pick_queue(const struct queue_sizes *sizes, size_t probation_target_bytes);

/* Judges the item at the head of `queue`. */
struct placement policy_judge(struct policy *policy, const struct queue_sizes *sizes, enum queue_id queue,
                              uint8_t state, uint64_t hash, size_t item_bytes);

/* The memory that the policy wants for remembering evicted keys, for a shard of `items` items. */
size_t policy_history_bytes(size_t items);

/* Lends the policy zeroed, page-aligned memory in place of what it had; NULL takes it away. The shard
 * calls this before its first eviction, and again when its item count has changed a lot. */
void policy_set_history(struct policy *policy, void *memory, size_t bytes);

/* Starts loading what policy_admit and policy_judge will touch for this hash. */
void policy_prefetch(const struct policy *policy, uint64_t hash);
