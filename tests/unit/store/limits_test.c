#include <criterion/criterion.h>
#include <stdio.h>

#include "base/compiler.h"
#include "store/rig.h"

enum { KIB = 1 << 10, MIB = 1 << 20 };

TestSuite(store_limits, .fini = rig_stop);

static void put_letters(const char *letters) {
    for (; *letters; letters++)
        cr_assert_eq(rig_put((char[]){*letters, 0}, bytes_of("v"), STORE_PLAIN), STORE_OK);
}

/* Those of a to h that are there. */
static const char *letters_present(void) {
    static char present[9];
    size_t count = 0;
    for (const char *letter = "abcdefgh"; *letter; letter++)
        if (rig_look((char[]){*letter, 0}, STORE_PEEK)) present[count++] = *letter;
    present[count] = '\0';
    return present;
}

Test(store_limits, lru_evicts_the_least_recently_used) {
    rig_start((struct store_limits){.max_items = 3, .eviction = EVICTION_LRU});
    put_letters("abc");
    rig_look("a", STORE_READ);
    rig_look("b", STORE_PEEK);
    put_letters("d");
    cr_assert_str_eq(letters_present(), "acd");
    put_letters("ce");
    cr_assert_str_eq(letters_present(), "cde");
}

Test(store_limits, a_lower_item_limit_keeps_the_most_recent_of_all_shards) {
    rig_start((struct store_limits){.eviction = EVICTION_LRU});
    put_letters("abcdefgh");
    rig_look("b", STORE_READ);
    rig_set_limits((struct store_limits){.max_items = 3, .eviction = EVICTION_LRU});
    cr_assert_str_eq(letters_present(), "bgh");
    put_letters("a");
    cr_assert_str_eq(letters_present(), "abh");
}

Test(store_limits, large_values_leave_in_order_whatever_their_shard) {
    rig_start((struct store_limits){.max_memory = 64 * MIB, .eviction = EVICTION_LRU});
    rig_fill(0, 150, MIB, STORE_PLAIN);
    cr_assert_eq(rig_count_present(90, 60), 60);
    cr_assert_eq(rig_count_present(0, 85), 0);
}

Test(store_limits, an_item_limit_holds_over_several_shards) {
    rig_start((struct store_limits){.max_items = 70000});
    rig_fill(0, 150000, 8, STORE_PLAIN);
    cr_assert_eq(rig_stats().items, 70000);
    cr_assert_eq(rig_stats().counters[COUNTER_EVICTIONS], 80000);
}

Test(store_limits, expired_items_go_before_live_ones) {
    rig_start((struct store_limits){.max_memory = 8 * MIB});
    for (size_t i = 0; i < 3000; i++) {
        rig_fill(i, 1, 1000, STORE_PLAIN);
        rig_fill(100000 + i, 1, 1000, rig_ttl(10));
    }
    rig_pass_ms(10);
    rig_fill(3000, 3000, 1000, STORE_PLAIN);
    cr_assert_eq(rig_count_present(0, 6000), 6000);
}

Test(store_limits, an_expired_item_makes_room_under_an_item_limit) {
    for (enum eviction policy = 0; policy <= EVICTION_NONE; policy++) {
        rig_start((struct store_limits){.max_items = 3, .eviction = policy});
        put_letters("ab");
        rig_put("c", bytes_of("v"), rig_ttl(5));
        rig_pass_ms(5);
        put_letters("d");
        cr_assert_str_eq(letters_present(), "abd");
        rig_stop();
    }
}

Test(store_limits, memory_moves_from_small_items_to_large_and_back) {
    rig_start((struct store_limits){.max_memory = 8 * MIB});
    rig_fill(0, 200000, 20, STORE_PLAIN);
    rig_fill(1000000, 3, 7 * MIB, STORE_PLAIN);
    cr_assert(rig_look(rig_name(1000002), STORE_PEEK));
    cr_assert_leq(rig_stats().bytes, 8 * MIB);
    rig_fill(2000000, 200000, 20, STORE_PLAIN);
    cr_assert_gt(rig_stats().items, 130000);
}

Test(store_limits, only_what_could_never_fit_is_refused_and_nothing_goes_for_it) {
    rig_start((struct store_limits){.max_memory = MIB});
    put_letters("ab");
    cr_assert_eq(rig_put("a", rig_value(0, MIB), STORE_PLAIN), STORE_TOO_LARGE);
    cr_assert_str_eq(letters_present(), "ab");
    cr_assert_eq(rig_put("c", rig_value(0, MIB - 300 * KIB), STORE_PLAIN), STORE_OK);
}

Test(store_limits, no_single_write_evicts_much_more_than_it_needs) {
    rig_start((struct store_limits){.max_memory = 32 * MIB});
    uint64_t evicted = 0;
    for (size_t first = 0; evicted < 100000; first += 200) {
        rig_fill(first, 200, 40, STORE_PLAIN);
        uint64_t now = rig_stats().counters[COUNTER_EVICTIONS];
        if (now - evicted > 10000) cr_assert_fail("%zu items went at once", (size_t)(now - evicted));
        evicted = now;
    }
    cr_assert_leq(rig_stats().bytes, 32 * MIB);
}

Test(store_limits, a_hot_set_outlasts_a_scan) {
    rig_start((struct store_limits){.max_memory = 8 * MIB});
    rig_fill(0, 20000, 100, STORE_PLAIN);
    for (size_t i = 0; i < 20000; i++) rig_look(rig_name(i), STORE_READ);
    rig_fill(100000, 200000, 100, STORE_PLAIN);
    cr_assert_gt(rig_count_present(0, 20000), 19000);
}

Test(store_limits, none_refuses_when_full_and_a_delete_makes_room) {
    rig_start((struct store_limits){.max_memory = 8 * MIB, .eviction = EVICTION_NONE});
    size_t count = 0;
    while (rig_put(rig_name(count), rig_value(0, 1000), STORE_PLAIN) == STORE_OK) count++;
    cr_assert_gt(count, 6500);
    cr_assert_eq(rig_put(rig_name(5), rig_value(1, 1000), STORE_PLAIN), STORE_OK);
    for (size_t i = 0; i < 8; i++) rig_delete(rig_name(i));
    for (size_t i = 0; i < 4000; i++) {
        rig_delete(rig_name(count - 1 - i));
        rig_put(rig_name(100000 + i), rig_value(0, 990), STORE_PLAIN);
    }
    cr_assert_eq(rig_count_present(100000, 4000), 4000);
    cr_assert_eq(rig_stats().counters[COUNTER_EVICTIONS], 0);
    cr_assert_leq(rig_stats().bytes, 8 * MIB);
}

Test(store_limits, tiny_kept_items_get_no_ghost_queue_that_would_pass_the_limit) {
    rig_start((struct store_limits){.max_memory = 8 * MIB, .eviction = EVICTION_VOLATILE_ADAPTIVE});
    char name[16];
    unsigned count = 0;
    do snprintf(name, sizeof name, "%05x", count++);
    while (rig_put(name, bytes_of("x"), STORE_PLAIN) == STORE_OK);
    cr_assert_gt(count, 350000);
    cr_assert_leq(rig_stats().peak_bytes, 8 * MIB);
}

static void resize_and_delete_most(size_t longest, size_t most_bytes_left) {
    rig_start((struct store_limits){.max_items = 30000});
    uint64_t random = 1;
    for (size_t i = 0; i < 100000; i++)
        rig_fill(rig_random(&random) % 10000, 1, rig_random(&random) % longest, STORE_PLAIN);
    cr_assert_lt(rig_stats().bytes, 10000 * (longest / 2 + 30) * 3 / 2);
    for (size_t i = 0; i < 10000; i++)
        if (i % 100) rig_delete(rig_name(i));
    rig_tidy();
    cr_assert_lt(rig_stats().bytes, most_bytes_left);
    cr_assert_eq(rig_count_present(0, 10000), 100);
    rig_stop();
}

Test(store_limits, gaps_stay_bounded_with_no_limit_and_tidying_closes_them) {
    resize_and_delete_most(256, 160 * KIB);
    /* Each of the sizes that are left keeps a slab. */
    resize_and_delete_most(1000, 800 * KIB);
}

/* Only the ghost queue can tell that a key has come back. */
Test(store_limits, a_key_that_returns_soon_after_eviction_outlasts_a_scan) {
    const struct store_limits limits[] = {{.max_memory = 8 * MIB}, {.max_items = 50000}};
    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        rig_start(limits[i]);
        size_t next = 0;
        for (; rig_stats().counters[COUNTER_EVICTIONS] < 8000; next += 100)
            rig_fill(next, 100, 100, STORE_PLAIN);
        cr_assert_eq(rig_count_present(0, 2000), 0);
        rig_fill(0, 2000, 100, STORE_PLAIN);
        rig_fill(next, 100000, 100, STORE_PLAIN);
        cr_assert_gt(rig_count_present(0, 2000), 1000);
        rig_stop();
    }
}

Test(store_limits, a_large_value_is_there_after_its_own_write) {
    rig_start((struct store_limits){.max_memory = 4 * MIB});
    uint64_t random = 1;
    size_t missing = 0;
    for (size_t round = 0; round < 150; round++) {
        rig_fill(round * 1000, 1000, 500, STORE_PLAIN);
        for (size_t i = 0; i < 1000; i++) rig_look(rig_name(round * 1000 + i), STORE_READ);
        rig_fill(1000000 + round, 1, MIB + rig_random(&random) % (3 * MIB - 32 * KIB), STORE_PLAIN);
        missing += !rig_look(rig_name(1000000 + round), STORE_PEEK);
    }
    cr_assert_eq(missing, 0);
}

Test(store_limits, a_full_cache_is_mostly_payload_whatever_the_size_of_the_systems_pages) {
    enum { LIMIT_BYTES = 64 * MIB };
    static const size_t lengths[] = {1025, 10000, 17000, 66000};
    rig_start((struct store_limits){.max_memory = LIMIT_BYTES});
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        rig_clear(0);
        rig_fill(0, LIMIT_BYTES / lengths[i], lengths[i], STORE_PLAIN);
        size_t payload_bytes = rig_stats().items * (lengths[i] + strlen("key:1000"));
        cr_assert_geq(payload_bytes, (size_t)LIMIT_BYTES * 100 / 115, "with values of %zu bytes", lengths[i]);
    }
}
