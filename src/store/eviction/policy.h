/* The `adaptive` eviction policy. It only decides: the shard owns the items and the queues, and calls in here
 * under its lock.
 *
 * The base is S3-FIFO (Yang and others, SOSP 2023). A new key enters a FIFO queue called probation. At the
 * head of probation it is evicted, unless it was used meanwhile; then it moves to the main queue. At the head
 * of main, an item that was used gets a second chance, which is another lap through main. Evicted keys are
 * remembered in the ghost queue (ghost.h). This policy adds three rules:
 *
 * Near misses size the queues. A near miss is a key that returns so soon after its eviction that a slightly
 * larger queue would have kept it. Each one enlarges the queue that evicted the key, so the boundary settles
 * where both have equally many. A small probation suits keys that stay popular, and a large one suits keys
 * that are used for a short while.
 *
 * Only a key that returns quickly skips probation. This regulates itself: the more keys enter main, the
 * shorter its laps, and the sooner the next key has to return. So a loop over somewhat more keys than fit
 * keeps a part of them cached.
 *
 * Uses right after the write do not count, since a job often stores a key, reads it a few times and never
 * comes back. New items are grouped in cohorts of 1/32 of the shard, and uses count once the item's cohort is
 * complete. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "store/eviction/ghost.h"

/* QUEUE_KEPT holds the items that may not be evicted. The policy never sees them. */
enum queue_id { QUEUE_PROBATION, QUEUE_MAIN, QUEUE_KEPT, QUEUE_COUNT };

/* Each item carries this many bits for the policy. */
enum { POLICY_STATE_BITS = 5 };

struct queue_sizes {
    size_t bytes[QUEUE_COUNT];
    size_t items;
};

/* An item's state. A value up to POLICY_MAX_USES is its count of uses. A higher value is the number of its
 * cohort, and means that no use has counted yet. */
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

/* A decision: evict the item, or put it at the tail of `queue` with this state. */
struct placement {
    bool evict;
    enum queue_id queue;
    uint8_t state;
};

/* The state of an item after a read or an overwrite. This is on the read path, so it writes nothing to the
 * policy. */
static inline uint8_t policy_use(const struct policy *policy, uint8_t state) {
    if (state <= POLICY_MAX_USES) return state < POLICY_MAX_USES ? (uint8_t)(state + 1) : state;
    return state == POLICY_FIRST_COHORT + policy->cohort ? state : 1;
}

/* Chooses the queue and state for a new key. It never decides to evict. */
struct placement policy_admit(struct policy *policy, const struct queue_sizes *sizes, uint64_t hash,
                              size_t item_bytes);

/* The queue whose head is judged next; never an empty one unless both are. The arguments are one
 * shard's, or the sums over all shards. */
enum queue_id policy_pick_queue(const struct queue_sizes *sizes, size_t probation_target_bytes);

/* Decides whether the item at the head of `queue` is evicted or goes to the tail of main. */
struct placement policy_judge(struct policy *policy, const struct queue_sizes *sizes, enum queue_id queue,
                              uint8_t state, uint64_t hash, size_t item_bytes);

/* The memory that the ghost queue needs for a shard with this many items. */
size_t policy_ghost_bytes(size_t items);

/* Lends the ghost queue zeroed, page-aligned memory in place of what it had; NULL takes it away. The shard
 * calls this when the cache is nearly full, and again when its item count has changed a lot. */
void policy_set_ghost_memory(struct policy *policy, void *memory, size_t bytes);

/* For prefetching: what policy_admit and policy_judge will touch for this hash, or NULL. */
const void *policy_ghost_line(const struct policy *policy, uint64_t hash);
