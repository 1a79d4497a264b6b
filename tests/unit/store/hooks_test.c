#include <criterion/criterion.h>

#include "store/fetch.h"
#include "store/leases/hooks.h"
#include "store/rig.h"

static struct store_key key;

static void start(void) {
    rig_start((struct store_limits){.max_items = 2, .eviction = EVICTION_LRU});
    key = rig_key("key");
}

TestSuite(store_claims, .init = start, .fini = rig_stop);

static struct fetch_answer fetch(const struct store_key *wanted) {
    struct fetch_answer answer;
    store_lock(rig.access, wanted);
    store_fetch(rig.access, wanted, (struct fetch_request){.lease_ms = 100}, &answer);
    store_unlock(rig.access);
    return answer;
}

static void count_wake(void *wakes) {
    ++*(int *)wakes;
}

static struct store_waiter *wait_for_key(int *wakes) {
    store_lock(rig.access, &key);
    cr_assert_eq(fetch(&key).state, FETCH_BUSY);
    struct store_waiter *waiter = store_wait(rig.access, &key, 100, count_wake, wakes);
    store_unlock(rig.access);
    return waiter;
}

static struct fetch_answer poll_waiter(struct store_waiter *waiter) {
    struct fetch_answer answer;
    store_waiter_poll(rig.access, waiter, &answer);
    return answer;
}

Test(store_claims, a_waiter_gets_the_last_value_of_a_step_even_if_that_is_evicted) {
    int wakes = 0;
    cr_assert_eq(fetch(&key).state, FETCH_MISS);
    struct store_waiter *waiter = wait_for_key(&wakes);
    store_lock_all(rig.access);
    rig_put("key", bytes_of("first"), STORE_PLAIN);
    rig_put("key", bytes_of("last"), STORE_PLAIN);
    rig_fill(0, 2, 1, STORE_PLAIN);
    cr_assert_eq(wakes, 0);
    store_unlock(rig.access);
    cr_assert_eq(wakes, 1);
    cr_assert_not(rig_look("key", STORE_PEEK));
    cr_assert(bytes_equal(poll_waiter(waiter).item.value, bytes_of("last")));
    store_waiter_end(rig.access, waiter);
}

Test(store_claims, a_value_that_its_own_step_deletes_reaches_no_waiter) {
    int wakes = 0;
    fetch(&key);
    struct store_waiter *waiter = wait_for_key(&wakes);
    store_lock_all(rig.access);
    rig_put("key", bytes_of("draft"), STORE_PLAIN);
    rig_delete("key");
    store_unlock(rig.access);
    cr_assert_eq(poll_waiter(waiter).state, FETCH_MISS);
    store_waiter_end(rig.access, waiter);
}

Test(store_claims, a_lease_that_runs_out_goes_to_one_waiter_and_on_if_that_one_leaves) {
    int wakes[3] = {0};
    uint64_t first_token = fetch(&key).token;
    struct store_waiter *waiters[3];
    for (size_t i = 0; i < 3; i++) waiters[i] = wait_for_key(&wakes[i]);
    store_waiter_defer(rig.access, waiters[0]);
    rig_pass_ms(100);
    cr_assert_eq(poll_waiter(waiters[0]).state, FETCH_BUSY);
    cr_assert(wakes[0] == 0 && wakes[1] == 1 && wakes[2] == 0);
    store_waiter_end(rig.access, waiters[1]);
    struct fetch_answer answer = poll_waiter(waiters[2]);
    cr_assert(answer.state == FETCH_MISS && answer.token != 0 && answer.token != first_token);
    store_waiter_end(rig.access, waiters[2]);
    store_waiter_end(rig.access, waiters[0]);
    cr_assert(rig_stats().leases == 1 && rig_stats().waiters == 0);
}

Test(store_claims, leases_are_bounded_and_those_that_ran_out_are_forgotten) {
    size_t granted = 0;
    for (size_t i = 0; i <= STORE_MAX_LEASES; i++) {
        struct store_key each = rig_key(rig_name(i));
        granted += fetch(&each).state == FETCH_MISS;
    }
    cr_assert_eq(granted, STORE_MAX_LEASES);
    rig_pass_ms(100);
    cr_assert_eq(fetch(&key).state, FETCH_MISS);
    rig_tidy();
    cr_assert_eq(rig_stats().leases, 1);
}

/* A lease whose deadline is changed behind the store's back is found only by a walk. */
Test(store_claims, a_refused_lease_does_not_walk_the_leases) {
    struct store_key last = key;
    for (size_t i = 0; i < STORE_MAX_LEASES; i++) {
        last = rig_key(rig_name(i));
        if (fetch(&last).state != FETCH_MISS) cr_assert_fail("lease %zu was refused", i);
    }
    struct hook *hook = hook_find(rig.access, &last);
    size_t number = STORE_MAX_LEASES;
    struct store_key neighbour;
    do neighbour = rig_key(rig_name(number++));
    while (stripe_of(neighbour.hash) != stripe_of(hook->key.hash));
    cr_assert_eq(fetch(&neighbour).state, FETCH_REFUSED);
    hook->lease_deadline_ms = store_now_ms(rig.access);
    cr_assert_eq(fetch(&neighbour).state, FETCH_REFUSED);
    rig_pass_ms(100);
    cr_assert_eq(fetch(&neighbour).state, FETCH_MISS);
}

static bool watch_fires_after(void (*happening)(void)) {
    store_lock(rig.access, &key);
    struct store_watch *watch = store_watch(rig.access, &key);
    happening();
    bool fired = store_watch_fired(rig.access, watch);
    store_unlock(rig.access);
    store_unwatch(rig.access, watch);
    return fired;
}

static void write_it(void) {
    rig_put("key", bytes_of("v"), rig_ttl(10));
}

static void read_it(void) {
    rig_look("key", STORE_READ);
}

static void let_time_pass(void) {
    rig_pass_ms(10);
}

static void delete_it(void) {
    rig_delete("key");
}

Test(store_claims, a_watch_fires_only_if_what_was_seen_has_changed) {
    cr_assert_not(watch_fires_after(delete_it));
    cr_assert(watch_fires_after(write_it));
    cr_assert_not(watch_fires_after(read_it));
    cr_assert(watch_fires_after(let_time_pass));
    cr_assert_not(watch_fires_after(read_it));
    write_it();
    cr_assert(watch_fires_after(delete_it));
}
