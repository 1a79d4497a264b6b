/* What a transaction may count on in a full store: its pins, its overdraft and its clock. */
#include <criterion/criterion.h>
#include <pthread.h>

#include "base/clock.h"
#include "store/fetch.h"
#include "store/rig.h"
#include "store/shard/state.h"

enum { KIB = 1 << 10, MIB = 1 << 20 };

TestSuite(store_transaction, .fini = rig_stop);

static void begin(void) {
    store_lock_for_script(rig.access);
    store_begin_transaction(rig.access);
}

static size_t put_until_refused(size_t first, size_t value_length, enum store_result *refusal) {
    size_t count = 0;
    while ((*refusal = rig_put(rig_name(first + count), rig_value(0, value_length), STORE_PLAIN)) == STORE_OK)
        count++;
    return count;
}

Test(store_transaction, a_set_of_hashes_is_exact_until_its_bound_and_never_forgets_one) {
    enum { MOST_BYTES = 64 * KIB, EXACT = 3000, ADDED = 30000 };
    rig_start((struct store_limits){0});
    struct pins pins = {.most_bytes = MOST_BYTES};
    size_t missed = 0, claimed_while_exact = 0, claimed = 0;
    for (size_t i = 0; i < ADDED; i++) {
        claimed_while_exact += i < EXACT && pins_hold(&pins, rig_key(rig_name(i)).hash);
        hash_set_add(&pins.set, rig_key(rig_name(i)).hash, MOST_BYTES);
    }
    for (size_t i = 0; i < ADDED; i++) {
        missed += !pins_hold(&pins, rig_key(rig_name(i)).hash);
        claimed += pins_hold(&pins, rig_key(rig_name(ADDED + i)).hash);
    }
    cr_assert(missed == 0 && claimed_while_exact == 0);
    cr_assert_lt(claimed, ADDED / 20);
    cr_assert_leq(pins.set.slot_count * sizeof(uint64_t), MOST_BYTES);
    pins_clear(&pins);
}

Test(store_transaction, what_it_has_read_outlasts_all_that_it_evicts) {
    enum { ITEMS = 100000, READ = 40000 };
    for (enum eviction policy = 0; policy < EVICTION_NONE; policy++) {
        rig_start((struct store_limits){.max_memory = 8 * MIB, .eviction = policy});
        rig_fill(0, ITEMS, 30, STORE_PLAIN);
        begin();
        cr_assert_eq(rig_count_present(0, READ), READ);
        rig_fill(ITEMS, 4500, 1000, STORE_PLAIN);
        cr_assert_eq(rig_count_present(0, READ) + rig_count_present(ITEMS, 4500), READ + 4500);
        store_unlock(rig.access);
        cr_assert_gt(rig_stats().counters[COUNTER_EVICTIONS], 10000);
        rig_stop();
    }
}

Test(store_transaction, the_overdraft_is_bounded_and_is_paid_back_as_far_as_the_policy_allows) {
    enum { LIMIT = 32 * MIB, OVERDRAFT = LIMIT / 16, ROUNDING = 256 * KIB };
    for (enum eviction policy = 0; policy < EVICTION_COUNT; policy++) {
        rig_start((struct store_limits){.max_memory = LIMIT, .eviction = policy});
        begin();
        enum store_result refusal = STORE_OK;
        size_t count = put_until_refused(0, 3000, &refusal);
        cr_assert_eq(refusal, STORE_OVERDRAWN);
        cr_assert_eq(rig_count_present(0, count), count);
        cr_assert_gt(count * 3000, LIMIT / 16 * 15);
        cr_assert_leq(rig_stats().bytes, LIMIT + OVERDRAFT + ROUNDING);
        store_unlock(rig.access);
        if (policy < EVICTION_NONE) cr_assert_leq(rig_stats().bytes, LIMIT);
        if (policy >= EVICTION_NONE) cr_assert_eq(rig_stats().items, count);
        rig_stop();
    }
}

Test(store_transaction, one_that_is_admitted_can_add_half_the_overdraft) {
    enum { HALF = 512 * KIB, VALUE_BYTES = 1000, WRITES = HALF / (VALUE_BYTES + 40) };
    rig_start((struct store_limits){.max_memory = 8 * MIB, .eviction = EVICTION_NONE});
    enum store_result refusal = STORE_OK;
    size_t count = put_until_refused(0, VALUE_BYTES, &refusal), admitted = 0;
    for (;; admitted++, count += WRITES) {
        begin();
        store_lock_all(rig.access);
        refusal = store_admit_transaction(rig.access, 0, 0);
        store_unlock(rig.access);
        if (refusal != STORE_OK) break;
        cr_assert(rig_delete(rig_name(admitted)));
        rig_fill(count, WRITES, VALUE_BYTES, STORE_PLAIN);
        store_unlock(rig.access);
    }
    store_unlock(rig.access);
    cr_assert(admitted == 2 && refusal == STORE_FULL);
    cr_assert_eq(rig_put("plain", rig_value(0, 10), STORE_PLAIN), STORE_FULL);
}

static enum store_result admit(struct store_access *access, size_t bytes) {
    store_lock_keys(access, NULL, 0);
    enum store_result result = store_admit_transaction(access, bytes, 0);
    store_unlock(access);
    return result;
}

Test(store_transaction, a_debt_a_demand_and_what_is_added_beyond_it_stay_within_the_overdraft) {
    enum { LIMIT = 8 * MIB, DEMAND = 500 * KIB };
    rig_start((struct store_limits){.max_memory = LIMIT, .eviction = EVICTION_VOLATILE_LRU});
    enum store_result refusal = STORE_OK;
    size_t count = put_until_refused(0, 1000, &refusal);
    for (size_t added = 0; added < 2; added++) {
        begin();
        if (admit(rig.access, added * DEMAND) == STORE_OK) {
            store_finish_transaction(rig.access);
            if (added == 0) rig_fill(count, 450, 1000, STORE_PLAIN);
            if (added == 1) put_until_refused(2 * count, 1000, &refusal);
        }
        store_unlock(rig.access);
    }
    cr_assert_leq(rig.store->kept_charge, rig.store->budget.quota_bytes + MIB);
}

static struct store_key key_in_last_shard(void) {
    for (size_t number = 0;; number++) {
        struct store_key key = rig_key(rig_name(number));
        if (stripe_of(key.hash) == STORE_STRIPES - 1) return key;
    }
}

Test(store_transaction, two_that_run_together_are_not_admitted_for_the_same_room) {
    rig_start((struct store_limits){.max_memory = 12 * MIB, .eviction = EVICTION_NONE});
    struct store_access *other = store_attach(rig.store);
    struct store_key key = key_in_last_shard();
    begin();
    cr_assert_eq(admit(rig.access, 7 * MIB), STORE_OK);
    store_lock(other, &key);
    cr_assert_eq(store_put(other, &key, rig_value(0, 7 * MIB), STORE_PLAIN, CAUSE_SET), STORE_FULL);
    store_begin_transaction(other);
    cr_assert_eq(admit(other, 7 * MIB), STORE_FULL);
    cr_assert_eq(admit(other, 3 * MIB), STORE_OK);
    store_unlock(other);
    store_detach(other);
    cr_assert_eq(rig_put("large", rig_value(0, 7 * MIB), STORE_PLAIN), STORE_OK);
    cr_assert(rig.store->promised_bytes == 0);
    store_unlock(rig.access);
    rig_check_usage();
}

/* Every record that is written or moved takes a stamp, so the stamps count the work. */
Test(store_transaction, it_does_not_walk_over_its_pinned_items_for_each_write) {
    enum { ITEMS = 40000 };
    for (enum eviction policy = 0; policy < EVICTION_NONE; policy++) {
        rig_start((struct store_limits){.max_items = ITEMS, .eviction = policy});
        rig_fill(0, ITEMS, 10, STORE_PLAIN);
        begin();
        int64_t stamp_before = rig.access->stamp;
        rig_fill(ITEMS, ITEMS, 10, STORE_PLAIN);
        cr_assert_lt(rig.access->stamp - stamp_before, 10 * ITEMS);
        store_unlock(rig.access);
        cr_assert(rig_count_present(ITEMS, ITEMS) == ITEMS && rig_stats().items == ITEMS);
        rig_stop();
    }
}

Test(store_transaction, its_first_write_is_judged_by_the_ordinary_limits) {
    rig_start((struct store_limits){.max_items = 10, .eviction = EVICTION_NONE});
    rig_fill(0, 10, 10, STORE_PLAIN);
    begin();
    cr_assert_eq(store_transaction_refusal(rig.access), STORE_OK);
    cr_assert_eq(rig_put("new", rig_value(0, 10), STORE_PLAIN), STORE_FULL);
    cr_assert_eq(store_transaction_refusal(rig.access), STORE_FULL);
    store_finish_transaction(rig.access);
    cr_assert_eq(rig_put("new", rig_value(0, 10), STORE_PLAIN), STORE_OK);
    cr_assert_eq(store_transaction_refusal(rig.access), STORE_OK);
    store_unlock(rig.access);
}

Test(store_transaction, more_keys_than_max_items_all_stay_until_it_ends) {
    rig_start((struct store_limits){.max_items = 50, .eviction = EVICTION_LRU});
    rig_fill(1000, 50, 10, STORE_PLAIN);
    begin();
    rig_fill(0, 200, 10, STORE_PLAIN);
    cr_assert_eq(rig_count_present(0, 200), 200);
    store_unlock(rig.access);
    cr_assert_eq(rig_stats().items, 50);
}

Test(store_transaction, a_write_that_cannot_fit_beside_the_pinned_items_evicts_nothing) {
    rig_start((struct store_limits){.max_memory = 12 * MIB});
    rig_put("declared", rig_value(0, 6 * MIB), STORE_PLAIN);
    rig_fill(0, 4000, 1000, STORE_PLAIN);
    begin();
    store_pin(rig.access, rig_key("declared").hash);
    cr_assert_eq(rig_put("new", rig_value(0, 7 * MIB), STORE_PLAIN), STORE_TOO_LARGE);
    store_unlock(rig.access);
    cr_assert_eq(rig_stats().items, 4001);
}

static void *wait_for_key(void *found) {
    struct store_access *access = store_attach(rig.store);
    struct store_key key = store_key(access, 0, bytes_of("token"));
    struct store_item item;
    store_lock(access, &key);
    *(bool *)found = store_get(access, &key, STORE_READ, &item);
    store_unlock(access);
    store_detach(access);
    return NULL;
}

Test(store_transaction, time_stands_still_for_it_and_not_for_one_who_waits_for_it) {
    rig_start((struct store_limits){.max_items = 10});
    rig_put("token", bytes_of("secret"), rig_ttl(300));
    begin();
    cr_assert(rig_look("token", STORE_PEEK));
    bool found = true;
    pthread_t waiter;
    pthread_create(&waiter, NULL, wait_for_key, &found);
    while (rig.store->shards[0].waiter_count == 0) sched_yield();
    rig.now_ns += 1000 * (int64_t)NS_PER_MS;
    cr_assert(rig_look("token", STORE_PEEK));
    store_unlock(rig.access);
    pthread_join(waiter, NULL);
    cr_assert_not(found);
}
