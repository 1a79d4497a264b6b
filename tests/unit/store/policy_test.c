/* Drives the policy with a model shard: two rings of keys, and items of one size. */
#include <criterion/criterion.h>
#include <stdalign.h>
#include <string.h>
#include <xxhash.h>

#include "base/compiler.h"
#include "store/eviction/policy.h"

enum { CAPACITY = 1000, ITEM_BYTES = 50, KEY_LIMIT = 200000, RING_SLOTS = 1024 };

static struct {
    alignas(CACHE_LINE_BYTES) unsigned char ghost_memory[1 << 16];
    size_t ghost_bytes; /* 0 until it is lent */
    size_t excess_ghost_bytes;
    size_t capacity;
    struct policy policy;
    struct queue_sizes sizes;
    unsigned rings[QUEUE_COUNT][RING_SLOTS];
    size_t heads[QUEUE_COUNT];
    bool held[KEY_LIMIT];
    struct placement locations[KEY_LIMIT];
    unsigned strangers;
} shard;

static void start(void) {
    memset(&shard, 0, sizeof shard);
    shard.capacity = CAPACITY;
}

TestSuite(policy, .init = start);

static uint64_t hash_of(unsigned key) {
    return XXH3_64bits(&key, sizeof key) >> 8;
}

static void location(unsigned key, struct placement placement) {
    shard.held[key] = !placement.evict;
    if (placement.evict) return;
    cr_assert_lt(placement.state, 1 << POLICY_STATE_BITS);
    size_t tail = shard.heads[placement.queue] + shard.sizes.bytes[placement.queue] / ITEM_BYTES;
    shard.rings[placement.queue][tail % RING_SLOTS] = key;
    shard.locations[key] = placement;
    shard.sizes.bytes[placement.queue] += ITEM_BYTES;
    shard.sizes.items++;
}

static void judge_one(void) {
    if (shard.ghost_bytes == 0) {
        shard.ghost_bytes = policy_ghost_bytes(shard.sizes.items) + shard.excess_ghost_bytes;
        policy_set_ghost_memory(&shard.policy, shard.ghost_memory, shard.ghost_bytes);
    }
    enum queue_id queue = policy_pick_queue(&shard.sizes, shard.policy.probation_target_bytes);
    unsigned key = shard.rings[queue][shard.heads[queue]++ % RING_SLOTS];
    struct placement placement = policy_judge(&shard.policy, &shard.sizes, queue, shard.locations[key].state,
                                              hash_of(key), ITEM_BYTES);
    shard.sizes.bytes[queue] -= ITEM_BYTES;
    shard.sizes.items--;
    location(key, placement);
}

/* Reads the key, and stores it on a miss. Returns whether it was a hit. */
static bool request(unsigned key) {
    if (shard.held[key]) {
        shard.locations[key].state = policy_use(&shard.policy, shard.locations[key].state);
        return true;
    }
    while (shard.sizes.items >= shard.capacity) judge_one();
    location(key, policy_admit(&shard.policy, &shard.sizes, hash_of(key), ITEM_BYTES));
    return false;
}

static unsigned hits_in_range(unsigned first, unsigned count) {
    unsigned hits = 0;
    for (unsigned key = first; key < first + count; key++) hits += request(key);
    return hits;
}

/* Requests keys that were never seen and never return. They count down from the top. */
static void scan(unsigned count) {
    for (unsigned i = 0; i < count; i++) request(KEY_LIMIT - ++shard.strangers);
}

/* Each key is used twice, with about `distance` new keys between. Returns the hits. */
static unsigned use_each_twice(unsigned first, unsigned count, unsigned distance) {
    unsigned hits = 0;
    for (unsigned key = first; key < first + count; key++) {
        hits += request(key + distance);
        hits += request(key);
    }
    return hits;
}

/* Half of the requests are spread evenly over the first `keys` keys; the rest are a scan. */
static unsigned use_steady_set(unsigned keys, unsigned requests) {
    unsigned hits = 0;
    for (unsigned i = 0; i < requests; i++) {
        hits += request((unsigned)(hash_of(i) % keys));
        scan(1);
    }
    return hits;
}

static size_t probation_percent(void) {
    return shard.policy.probation_target_bytes * 100 / (shard.sizes.items * ITEM_BYTES);
}

Test(policy, picks_probation_above_its_target_and_never_an_empty_queue) {
    cr_assert_eq(policy_pick_queue(&(struct queue_sizes){.bytes = {101, 900}}, 100), QUEUE_PROBATION);
    cr_assert_eq(policy_pick_queue(&(struct queue_sizes){.bytes = {100, 900}}, 100), QUEUE_MAIN);
    cr_assert_eq(policy_pick_queue(&(struct queue_sizes){.bytes = {1, 0}}, 100), QUEUE_PROBATION);
    cr_assert_eq(policy_pick_queue(&(struct queue_sizes){.bytes = {0, 1}}, 0), QUEUE_MAIN);
}

Test(policy, uses_stop_changing_any_state) {
    for (unsigned first = 0; first < 1 << POLICY_STATE_BITS; first++) {
        uint8_t state = (uint8_t)first;
        for (int use = 0; use < POLICY_MAX_USES; use++) state = policy_use(&shard.policy, state);
        cr_assert_eq(policy_use(&shard.policy, state), state);
    }
}

Test(policy, each_use_buys_a_second_chance_in_main) {
    struct queue_sizes sizes = {.bytes = {0, ITEM_BYTES}, .items = 1};
    struct placement placement = {.state = POLICY_MAX_USES};
    int laps = -1;
    for (; !placement.evict; laps++)
        placement = policy_judge(&shard.policy, &sizes, QUEUE_MAIN, placement.state, 1, ITEM_BYTES);
    cr_assert_eq(laps, POLICY_MAX_USES);
}

Test(policy, a_cache_of_three_keeps_the_key_that_was_read) {
    shard.capacity = 3;
    hits_in_range(0, 3);
    request(0);
    scan(3);
    cr_assert(shard.held[0]);
}

Test(policy, a_cache_of_one_holds_the_last_key) {
    shard.capacity = 1;
    for (unsigned i = 0; i < 100; i++) {
        cr_assert_not(request(i % 3));
        cr_assert(request(i % 3));
    }
}

Test(policy, a_use_right_after_the_store_does_not_count_but_a_later_one_does) {
    scan(2 * CAPACITY);
    hits_in_range(0, 2);
    cr_assert(request(0));
    scan(CAPACITY / 20);
    cr_assert(request(1));
    scan(2 * CAPACITY);
    cr_assert_not(shard.held[0]);
    cr_assert(shard.held[1]);
}

Test(policy, a_key_that_returns_quickly_skips_probation) {
    request(0);
    scan(CAPACITY + 10);
    cr_assert_not(request(0));
    cr_assert_eq(shard.locations[0].queue, QUEUE_MAIN);
}

Test(policy, a_key_that_returns_after_a_lap_of_main_starts_over) {
    hits_in_range(0, CAPACITY);
    hits_in_range(1, CAPACITY - 1);
    scan(1);
    cr_assert_not(shard.held[0]);
    struct queue_sizes sizes = {.bytes = {0, (size_t)CAPACITY * ITEM_BYTES}, .items = CAPACITY};
    for (unsigned i = 0; i < CAPACITY; i++) policy_judge(&shard.policy, &sizes, QUEUE_MAIN, 1, i, ITEM_BYTES);
    cr_assert_eq(policy_admit(&shard.policy, &sizes, hash_of(0), ITEM_BYTES).queue, QUEUE_PROBATION);
}

Test(policy, a_key_that_main_evicted_starts_over) {
    scan(CAPACITY + 1);
    cr_assert(policy_judge(&shard.policy, &shard.sizes, QUEUE_MAIN, 0, hash_of(0), ITEM_BYTES).evict);
    shard.sizes.bytes[QUEUE_MAIN] = (size_t)CAPACITY * ITEM_BYTES;
    cr_assert_eq(policy_admit(&shard.policy, &shard.sizes, hash_of(0), ITEM_BYTES).queue, QUEUE_PROBATION);
}

Test(policy, a_hot_set_outlasts_a_long_scan) {
    hits_in_range(0, CAPACITY / 2);
    hits_in_range(0, CAPACITY / 2);
    scan(30 * CAPACITY);
    cr_assert_eq(hits_in_range(0, CAPACITY / 2), CAPACITY / 2);
}

Test(policy, a_loop_larger_than_the_cache_keeps_a_part_in_place) {
    for (int lap = 0; lap < 10; lap++) hits_in_range(0, CAPACITY * 3 / 2);
    cr_assert_gt(hits_in_range(0, CAPACITY * 3 / 2), CAPACITY * 3 / 4);
}

Test(policy, probation_grows_for_recency_and_shrinks_for_a_steady_set) {
    use_each_twice(10000, 10000, CAPACITY / 5);
    cr_assert_gt(use_each_twice(20000, 1000, CAPACITY / 5), 990);
    cr_assert_geq(probation_percent(), 20);

    use_steady_set(CAPACITY, 50000);
    cr_assert_leq(probation_percent(), 10);
}

Test(policy, a_new_working_set_replaces_the_old) {
    for (int lap = 0; lap < 10; lap++) hits_in_range(0, CAPACITY);
    for (int lap = 0; lap < 6; lap++) hits_in_range(CAPACITY, CAPACITY * 4 / 5);
    cr_assert_eq(hits_in_range(CAPACITY, CAPACITY * 4 / 5), CAPACITY * 4 / 5);
}

Test(policy, a_huge_item_moves_the_target_no_further_than_a_small_one) {
    scan(CAPACITY + 10);
    struct policy before = shard.policy;
    policy_admit(&shard.policy, &shard.sizes, hash_of(KEY_LIMIT - 1), ITEM_BYTES);
    size_t after_small = shard.policy.probation_target_bytes;
    shard.policy = before;
    policy_admit(&shard.policy, &shard.sizes, hash_of(KEY_LIMIT - 2), (size_t)64 << 20);
    cr_assert_gt(after_small, before.probation_target_bytes);
    cr_assert_eq(shard.policy.probation_target_bytes, after_small);
}

Test(policy, spare_ghost_memory_changes_nothing) {
    unsigned hits = use_steady_set(2 * CAPACITY, 10000);
    start();
    shard.excess_ghost_bytes = 40960;
    cr_assert_eq(use_steady_set(2 * CAPACITY, 10000), hits);
}
