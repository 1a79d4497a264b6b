/* The `adaptive` eviction policy: decisions only. The shard owns the items and the two FIFO queues,
 * and calls in here under its lock. It is S3-FIFO with three more rules:
 *
 * Near misses size the queues. A small probation suits keys that stay popular, and a large one keys that are
 * used for a short while. The boundary settles where both queues have equally many near misses.
 *
 * Only a quick return skips probation. This regulates itself: the more keys enter main, the faster it turns,
 * and the sooner the next key has to return. So a loop over somewhat more keys than fit keeps a part cached.
 *
 * Uses right after the store do not count, since a job often stores a key, reads it a few times and never
 * comes back. New items are grouped in cohorts, and a use counts once the item's cohort is complete. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "store/eviction/ghost.h"

/* The third is no business of the policy's: its items may not be evicted. */
enum queue_id { QUEUE_PROBATION, QUEUE_MAIN, QUEUE_KEPT, QUEUE_COUNT };

/* Each item carries this many bits for the policy. */
enum { POLICY_STATE_BITS = 5 };

struct queue_sizes {
    size_t bytes[QUEUE_COUNT];
    size_t items;
};

/* An item's state. Up to POLICY_MAX_USES it counts uses. Each value above that names a cohort, a run of
 * items that entered probation together, and says that no use of the item has counted yet. */
enum {
    POLICY_MAX_USES = 2,
    POLICY_FIRST_COHORT = POLICY_MAX_USES + 1,
    POLICY_COHORTS = (1 << POLICY_STATE_BITS) - POLICY_FIRST_COHORT,
};

/* Running totals. Two readings tell how far the queues have moved between them. */
struct queue_progress {
    uint64_t evicted_bytes[QUEUE_KEPT];
    uint64_t main_judged_bytes;
};

/* One for each shard. All zeros is a valid start. Only probation_target_bytes is for the shard to read. */
struct policy {
    size_t probation_target_bytes;
    double share_shift; /* how far probation's share of the bytes has moved from where it starts */

    uint8_t cohort; /* the one that new items join */
    size_t cohort_bytes;

    struct ghost_table ghosts;
    size_t generation_evictions;
    struct queue_progress progress;
    struct queue_progress progress_at[GHOST_GENERATIONS]; /* as each recent generation began */
};

/* Where an item goes, at the tail of `queue`, or that it goes out. */
struct placement {
    bool evict;
    enum queue_id queue;
    uint8_t state;
};

/* The state of an item after a read or an overwrite. It writes nothing: this is the read path.
 * Uses in the newest cohort do not count, as they tend to belong to the job that stored the item. */
static inline uint8_t policy_use(const struct policy *policy, uint8_t state) {
    if (state <= POLICY_MAX_USES) return state < POLICY_MAX_USES ? (uint8_t)(state + 1) : state;
    return state == POLICY_FIRST_COHORT + policy->cohort ? state : 1;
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
size_t policy_ghost_bytes(size_t items);

/* Lends the policy zeroed, page-aligned memory in place of what it had; NULL takes it away. The shard
 * calls this when the cache is nearly full, and again when its item count has changed a lot. */
void policy_set_ghost_memory(struct policy *policy, void *memory, size_t bytes);

/* For prefetching: what policy_admit and policy_judge will touch for this hash, or NULL. */
const void *policy_ghost_line(const struct policy *policy, uint64_t hash);
