#include "store/policy.h"

enum { PROBATION_SHARE_DIVISOR = 10, HISTORY_BYTES_PER_ITEM = 5 };

struct placement policy_admit(struct policy *policy, const struct queue_sizes *sizes, uint64_t hash,
                              size_t item_bytes) {
    size_t total_bytes = sizes->bytes[QUEUE_PROBATION] + sizes->bytes[QUEUE_MAIN] + item_bytes;
    policy->probation_target_bytes = total_bytes / PROBATION_SHARE_DIVISOR;
    return (struct placement){.queue = ghost_take(&policy->ghosts, hash) ? QUEUE_MAIN : QUEUE_PROBATION};
}

enum queue_id policy_pick_queue(const struct queue_sizes *sizes, size_t probation_target_bytes) {
    if (sizes->bytes[QUEUE_MAIN] == 0) return QUEUE_PROBATION;
    return sizes->bytes[QUEUE_PROBATION] > probation_target_bytes ? QUEUE_PROBATION : QUEUE_MAIN;
}

struct placement policy_judge(struct policy *policy, const struct queue_sizes *sizes, enum queue_id queue,
                              uint8_t state, uint64_t hash, size_t item_bytes) {
    (void)sizes;
    (void)item_bytes;
    if (state > 0)
        return (struct placement){.queue = QUEUE_MAIN,
                                  .state = queue == QUEUE_MAIN ? (uint8_t)(state - 1) : 0};
    if (queue == QUEUE_PROBATION) ghost_add(&policy->ghosts, hash);
    return (struct placement){.evict = true};
}

size_t policy_history_bytes(size_t items) {
    return items * HISTORY_BYTES_PER_ITEM;
}

void policy_set_history(struct policy *policy, void *memory, size_t bytes) {
    ghost_attach(&policy->ghosts, memory, bytes);
}

void policy_prefetch(const struct policy *policy, uint64_t hash) {
    ghost_prefetch(&policy->ghosts, hash);
}
