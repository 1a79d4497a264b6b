#include "store/eviction/policy.h"

/* Each of these is a share of the shard's bytes. */
static const double PROBATION_START = 0.1;
static const double PROBATION_MIN = 0.03;
static const double PROBATION_MAX = 0.9;
static const double COHORT_SHARE = 1.0 / 32; /* so a cohort's number is reused only after PROBATION_MAX */
static const double NEAR_MISS_SHARE = 1.0 / 6;

/* A key goes straight to main if it returns before this share of main has been judged. */
static const double QUICK_RETURN_LAPS = 0.5;

enum {
    /* A near miss moves the boundary between the queues by this many items of average size... */
    SHIFT_ITEMS = 3,
    /* ...but a smaller shard is treated as having this many items, or one miss would swing it. */
    SHIFT_MIN_SHARD_ITEMS = 64,
    /* The ghost queue's clock. A turnover is as many evictions as the shard has items. */
    GENERATIONS_PER_TURNOVER = 8,
};

static double total_bytes(const struct queue_sizes *sizes) {
    return (double)(sizes->bytes[QUEUE_PROBATION] + sizes->bytes[QUEUE_MAIN]);
}

static void update_target(struct policy *policy, const struct queue_sizes *sizes) {
    policy->probation_target_bytes = (size_t)((PROBATION_START + policy->share_shift) * total_bytes(sizes));
}

/* The shift ignores the size of the item that missed, since the aim is the fewest misses. */
static void grow_queue(struct policy *policy, const struct queue_sizes *sizes, enum queue_id queue) {
    size_t items = sizes->items > SHIFT_MIN_SHARD_ITEMS ? sizes->items : SHIFT_MIN_SHARD_ITEMS;
    double shift = SHIFT_ITEMS / (double)items;
    double share = PROBATION_START + policy->share_shift + (queue == QUEUE_PROBATION ? shift : -shift);
    if (share < PROBATION_MIN) share = PROBATION_MIN;
    if (share > PROBATION_MAX) share = PROBATION_MAX;
    policy->share_shift = share - PROBATION_START;
}

static const struct queue_progress *progress_at_eviction(const struct policy *policy, struct ghost ghost) {
    return &policy->progress_at[ghost.generation % GHOST_GENERATIONS];
}

/* A miss is near if a little more room in the queue that evicted the key would have made it a hit. The margin
 * is the same for both queues, so the shifts cancel out where room is worth the same to both. */
static void learn_from_miss(struct policy *policy, const struct queue_sizes *sizes, struct ghost ghost) {
    enum queue_id queue = ghost.from_main ? QUEUE_MAIN : QUEUE_PROBATION;
    uint64_t evicted_since =
        policy->progress.evicted_bytes[queue] - progress_at_eviction(policy, ghost)->evicted_bytes[queue];
    if ((double)evicted_since <= NEAR_MISS_SHARE * total_bytes(sizes)) grow_queue(policy, sizes, queue);
}

/* Main keeps any item that is used once a lap. So a returning key is worth more than the item it would
 * displace only if it came back well within a lap. A key that main evicted has already gone a whole lap
 * unused. */
static bool deserves_main(const struct policy *policy, const struct queue_sizes *sizes, struct ghost ghost) {
    if (ghost.from_main) return false;
    uint64_t judged_since =
        policy->progress.main_judged_bytes - progress_at_eviction(policy, ghost)->main_judged_bytes;
    return (double)judged_since <= QUICK_RETURN_LAPS * (double)sizes->bytes[QUEUE_MAIN];
}

/* Returns the state of an item that enters probation. */
static uint8_t join_cohort(struct policy *policy, const struct queue_sizes *sizes, size_t item_bytes) {
    /* Until the cache has been full there is no capacity to size cohorts by, so every use counts. */
    if (!policy->ghosts.buckets) return 0;
    uint8_t state = (uint8_t)(POLICY_FIRST_COHORT + policy->cohort);
    policy->cohort_bytes += item_bytes;
    if ((double)policy->cohort_bytes >= COHORT_SHARE * total_bytes(sizes)) {
        policy->cohort = (uint8_t)((policy->cohort + 1) % POLICY_COHORTS);
        policy->cohort_bytes = 0;
    }
    return state;
}

struct placement policy_admit(struct policy *policy, const struct queue_sizes *sizes, uint64_t hash,
                              size_t item_bytes) {
    struct ghost ghost = ghost_take(&policy->ghosts, hash);
    if (ghost.found) learn_from_miss(policy, sizes, ghost);
    update_target(policy, sizes);
    if (ghost.found && deserves_main(policy, sizes, ghost)) return (struct placement){.queue = QUEUE_MAIN};
    return (struct placement){.queue = QUEUE_PROBATION, .state = join_cohort(policy, sizes, item_bytes)};
}

enum queue_id policy_pick_queue(const struct queue_sizes *sizes, size_t probation_target_bytes) {
    if (sizes->bytes[QUEUE_MAIN] == 0) return QUEUE_PROBATION;
    return sizes->bytes[QUEUE_PROBATION] > probation_target_bytes ? QUEUE_PROBATION : QUEUE_MAIN;
}

static void begin_generation(struct policy *policy) {
    policy->ghosts.generation++;
    policy->generation_evictions = 0;
    policy->progress_at[policy->ghosts.generation % GHOST_GENERATIONS] = policy->progress;
}

static void record_eviction(struct policy *policy, const struct queue_sizes *sizes, enum queue_id queue,
                            uint64_t hash, size_t item_bytes) {
    ghost_fit(&policy->ghosts, sizes->items);
    ghost_add(&policy->ghosts, hash, queue == QUEUE_MAIN);
    policy->progress.evicted_bytes[queue] += item_bytes;
    policy->generation_evictions++;
    if (policy->generation_evictions * GENERATIONS_PER_TURNOVER >= sizes->items) begin_generation(policy);
}

struct placement policy_judge(struct policy *policy, const struct queue_sizes *sizes, enum queue_id queue,
                              uint8_t state, uint64_t hash, size_t item_bytes) {
    /* A shard can shrink without admitting anything, as when its limit is lowered. */
    update_target(policy, sizes);
    if (queue == QUEUE_MAIN) policy->progress.main_judged_bytes += item_bytes;

    uint8_t uses = state <= POLICY_MAX_USES ? state : 0;
    if (uses == 0) {
        record_eviction(policy, sizes, queue, hash, item_bytes);
        return (struct placement){.evict = true};
    }
    /* A second chance in main costs one use. Promotion from probation clears the count. */
    return (struct placement){.queue = QUEUE_MAIN, .state = queue == QUEUE_MAIN ? (uint8_t)(uses - 1) : 0};
}

size_t policy_ghost_bytes(size_t items) {
    return ghost_table_bytes(items);
}

void policy_set_ghost_memory(struct policy *policy, void *memory, size_t bytes) {
    ghost_attach(&policy->ghosts, memory, bytes);
}

const void *policy_ghost_line(const struct policy *policy, uint64_t hash) {
    return ghost_line(&policy->ghosts, hash);
}
