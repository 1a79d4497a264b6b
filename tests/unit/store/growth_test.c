/* What a write may and may not do to make room, and what flushing and loading leave. */
#include <criterion/criterion.h>
#include <dlfcn.h>
#include <stdlib.h>
#include <sys/resource.h>

#include "store/collections.h"
#include "store/rig.h"
#include "store/shard/state.h"

enum { KIB = 1 << 10, MIB = 1 << 20 };

TestSuite(store_growth, .fini = rig_stop);

static size_t fill_until_refused(size_t value_length) {
    size_t count = 0;
    while (rig_put(rig_name(count), rig_value(0, value_length), STORE_PLAIN) == STORE_OK) count++;
    return count;
}

static enum store_result patch(const char *name, size_t offset, struct bytes part) {
    struct store_key key = rig_key(name);
    store_lock(rig.access, &key);
    enum store_result result = store_patch(rig.access, &key, offset, part, CAUSE_APPEND);
    store_unlock(rig.access);
    return result;
}

static struct store_item peek(const char *name) {
    struct store_key key = rig_key(name);
    struct store_item item = {0};
    store_lock(rig.access, &key);
    store_get(rig.access, &key, STORE_PEEK, &item);
    store_unlock(rig.access);
    return item;
}

static void fill_database(unsigned database, size_t count, size_t value_length) {
    for (size_t i = 0; i < count; i++) {
        struct store_key key = store_key(rig.access, database, bytes_of(rig_name(i)));
        store_lock(rig.access, &key);
        if (store_put(rig.access, &key, rig_value(i, value_length), STORE_PLAIN, CAUSE_SET) != STORE_OK)
            cr_assert_fail("key %zu was refused", i);
        store_unlock(rig.access);
    }
}

Test(store_growth, a_full_cache_that_evicts_nothing_can_still_give_every_item_a_deadline) {
    rig_start((struct store_limits){.max_memory = 4 * MIB, .eviction = EVICTION_NONE});
    size_t count = fill_until_refused(20), refused = 0;
    for (size_t i = 0; i < count; i++) {
        struct store_key key = rig_key(rig_name(i));
        store_lock(rig.access, &key);
        refused += store_set_metadata(rig.access, &key, rig_ttl(1000)) != STORE_OK;
        store_unlock(rig.access);
    }
    cr_assert_eq(refused, 0);
    cr_assert_leq(rig_stats().bytes, 4 * MIB);
}

Test(store_growth, a_value_grows_past_a_mapping_of_its_own_and_is_never_evicted_for_that) {
    enum { PART_BYTES = 100 * KIB, PARTS = 120 };
    for (enum eviction policy = 0; policy < EVICTION_NONE; policy++) {
        rig_start((struct store_limits){.max_memory = 16 * MIB, .eviction = policy});
        rig_put("log", bytes_of(""), rig_ttl(1000));
        rig_fill(0, 14000, 1000, STORE_PLAIN);
        for (size_t i = 0; i < PARTS; i++)
            cr_assert_eq(patch("log", i * PART_BYTES, rig_value(i, PART_BYTES)), STORE_OK);
        struct store_item item = peek("log");
        cr_assert_eq(item.metadata.deadline_ms, rig_ttl(1000).deadline_ms);
        for (size_t i = 0; i < PARTS; i++)
            cr_assert(bytes_equal((struct bytes){item.value.data + i * PART_BYTES, PART_BYTES},
                                  rig_value(i, PART_BYTES)));
        cr_assert_leq(rig_stats().bytes, 16 * MIB);
        rig_stop();
    }
}

Test(store_growth, an_offered_blob_is_stored_with_no_copy) {
    rig_start((struct store_limits){0});
    struct blob *blob = store_create_blob(rig.access, 200 * KIB);
    store_offer_blob(rig.access, blob);
    rig_put("half", (struct bytes){blob_data(blob), 100 * KIB}, STORE_PLAIN);
    rig_put("whole", (struct bytes){blob_data(blob) + 50, 200 * KIB - 100}, STORE_PLAIN);
    store_offer_blob(rig.access, NULL);
    cr_assert_neq(peek("half").blob, blob);
    cr_assert_eq(peek("whole").value.data, blob_data(blob) + 50);
    cr_assert_eq(store_loose_bytes(rig.store), 0);
    blob_release(blob);
}

Test(store_growth, room_that_was_made_ahead_spares_the_key_and_the_write_evicts_little) {
    rig_start((struct store_limits){.max_memory = 8 * MIB, .eviction = EVICTION_LRU});
    rig_fill(0, 60000, 100, STORE_PLAIN);
    struct store_key key = rig_key(rig_name(0));
    size_t slices = 1;
    while (!store_make_room_ahead(rig.access, &key, 1, 6 * MIB, 0)) slices++;
    cr_assert_gt(slices, 50);
    uint64_t evictions = rig_stats().counters[COUNTER_EVICTIONS];
    cr_assert_eq(patch(rig_name(0), 100, rig_value(0, 6 * MIB)), STORE_OK);
    cr_assert_lt(rig_stats().counters[COUNTER_EVICTIONS] - evictions, 1000);
}

Test(store_growth, memory_moves_between_size_classes_though_a_few_old_values_stay_in_use) {
    enum { OLD = 7000, KEPT_EVERY = 10 };
    rig_start((struct store_limits){.max_memory = 16 * MIB});
    rig_fill(0, OLD, 2000, STORE_PLAIN);
    for (size_t round = 0; round < 20; round++) {
        for (size_t i = 0; i < OLD; i += KEPT_EVERY) rig_look(rig_name(i), STORE_READ);
        rig_fill(OLD + round * 500, 500, 5000, STORE_PLAIN);
    }
    for (size_t i = 0; i < OLD; i += KEPT_EVERY)
        cr_assert(bytes_equal(peek(rig_name(i)).value, rig_value(i, 2000)));
    cr_assert_gt(rig_count_present(0, OLD) * 2000 + rig_count_present(OLD, 10000) * 5000, 14 * MIB);
}

Test(store_growth, a_shard_that_has_run_out_of_locations_evicts_or_refuses) {
    rig_start((struct store_limits){.max_items = 30000});
    rig.store->shards[0].segments.most = 8;
    rig_fill(0, 20000, 100, STORE_PLAIN);
    cr_assert_gt(rig_stats().counters[COUNTER_EVICTIONS], 15000);
    cr_assert_eq(rig_count_present(19950, 50), 50);

    rig_set_limits((struct store_limits){.max_items = 30000, .eviction = EVICTION_NONE});
    uint64_t items = rig_stats().items;
    static struct store_key keys[2000];
    static struct store_write writes[COUNT_OF(keys)];
    static char names[COUNT_OF(keys)][16];
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        keys[i] = rig_key(memcpy(names[i], rig_name(19990 + i), sizeof *names));
        writes[i] = (struct store_write){rig_value(0, i % 2 ? 500 : 2000), STORE_PLAIN};
    }
    cr_assert_eq(store_put_all(rig.access, keys, writes, COUNT_OF(keys)), STORE_FULL);
    cr_assert_eq(rig_stats().items, items);
    for (size_t i = 19990; i < 20000; i++) cr_assert(bytes_equal(peek(rig_name(i)).value, rig_value(i, 100)));
}

Test(store_growth, a_lower_limit_is_reached_in_steps_and_no_write_pays_for_all_of_it) {
    rig_start((struct store_limits){0});
    rig_fill(0, 200000, 40, STORE_PLAIN);
    store_set_limits(rig.access, (struct store_limits){.max_memory = MIB});
    uint64_t bytes = rig_stats().bytes;
    rig_fill(200000, 1, 40, STORE_PLAIN);
    cr_assert_leq(rig_stats().bytes, bytes);
    for (uint64_t items = 200001; !store_settle(rig.access, 0); items = rig_stats().items)
        if (items - rig_stats().items > 2000) cr_assert_fail("a step evicted too much");
    cr_assert(rig_stats().bytes <= MIB && rig_stats().items > 12000);
    cr_assert_eq(store_shard_bits(rig.store, 0), 0);
}

Test(store_growth, a_flushed_database_is_gone_at_once_and_its_memory_goes_before_any_live_item) {
    for (enum eviction policy = 0; policy <= EVICTION_NONE; policy++) {
        rig_start((struct store_limits){.max_memory = 8 * MIB, .eviction = policy});
        fill_database(0, 1000, 100);
        fill_database(1, 40000, 100);
        uint64_t bytes = rig_stats().bytes;
        store_clear(rig.access, 1);
        cr_assert(rig_stats().items == 1000 && rig_stats().bytes == bytes);
        fill_database(2, 40000, 100);
        cr_assert_eq(rig_stats().items, 41000);
        rig_clear(2);
        rig_tidy();
        cr_assert(rig_count_present(0, 1000) == 1000 && rig_stats().bytes < 300 * KIB);
        rig_stop();
    }
}

Test(store_growth, a_staging_store_evicts_nothing_and_is_adopted_whole) {
    rig_start((struct store_limits){.max_memory = 32 * MIB});
    rig_fill(1000000, 5000, 2000, STORE_PLAIN);
    struct store *staging = store_create_staging(rig.store);
    struct store_access *live = rig.access;
    rig.access = store_attach(staging);
    size_t count = fill_until_refused(2000);
    store_detach(rig.access);
    rig.access = live;
    rig_fill(2000000, 1000, 10, STORE_PLAIN);
    cr_assert(count > 9000 && rig_stats().items == 6000 && rig_stats().bytes <= 32 * MIB);
    struct store_key loaded = rig_key("key:0"), missing = rig_key("missing");
    store_lock_all(rig.access);
    struct store_watch *watches[] = {store_watch(rig.access, &loaded), store_watch(rig.access, &missing)};
    store_adopt(rig.access, staging);
    cr_assert(store_watch_fired(rig.access, watches[0]) && !store_watch_fired(rig.access, watches[1]));
    store_unlock(rig.access);
    for (size_t i = 0; i < COUNT_OF(watches); i++) store_unwatch(rig.access, watches[i]);
    store_destroy(staging);
    cr_assert(rig_stats().items == count && rig_count_present(0, count) == count);
    rig_tidy();
    cr_assert_lt(rig_stats().bytes, 23 * MIB);
}

Test(store_growth, a_volatile_policy_evicts_only_what_has_a_deadline_and_then_refuses) {
    const struct store_limits limits[] = {{8 * MIB, 0, EVICTION_VOLATILE_ADAPTIVE, false},
                                          {8 * MIB, 0, EVICTION_VOLATILE_LRU, false},
                                          {0, 50000, EVICTION_VOLATILE_ADAPTIVE, false}};
    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        /* Some of those to be kept are from before the policy. */
        rig_start((struct store_limits){limits[i].max_memory, limits[i].max_items, EVICTION_ADAPTIVE, false});
        rig_fill(0, 20000, 100, STORE_PLAIN);
        rig_set_limits(limits[i]);
        rig_fill(20000, 20000, 100, STORE_PLAIN);
        rig_fill(1000000, 60000, 100, rig_ttl(1000));
        cr_assert(rig_count_present(0, 40000) == 40000 && rig_count_present(1059000, 1000) == 1000);
        uint64_t items = rig_stats().items;
        if (limits[i].max_memory)
            cr_assert_eq(rig_put("large", rig_value(0, 5 * MIB), rig_ttl(1000)), STORE_FULL);
        cr_assert_eq(rig_stats().items, items);

        size_t count = fill_until_refused(100);
        struct store_stats stats = rig_stats();
        cr_assert(count >= 50000 && rig_count_present(0, count) == count && stats.bytes <= 8 * MIB);
        for (size_t key = 0; key < 1000; key++)
            cr_assert_eq(rig_put(rig_name(key), rig_value(0, 90), rig_ttl(1000)), STORE_OK);
        rig_fill(count, 200, 100, STORE_PLAIN);
        cr_assert_eq(rig_count_present(1000, count - 800), count - 800);
        rig_stop();
    }
}

static enum store_result put_many(size_t first, size_t count, size_t step, size_t value_length) {
    static struct store_key keys[40000];
    static struct store_write writes[COUNT_OF(keys)];
    static char names[COUNT_OF(keys)][16];
    for (size_t i = 0; i < count; i++) {
        keys[i] = rig_key(memcpy(names[i], rig_name(first + i * step), sizeof *names));
        writes[i] = (struct store_write){rig_value(i, value_length), STORE_PLAIN};
    }
    return store_put_all(rig.access, keys, writes, count);
}

Test(store_growth, a_group_is_measured_by_what_it_would_take_and_a_repeated_key_counts_once) {
    rig_start((struct store_limits){.max_memory = MIB});
    cr_assert_eq(put_many(0, 40000, 1, 8), STORE_TOO_LARGE);
    cr_assert_eq(put_many(0, 200, 1, 4100), STORE_TOO_LARGE);
    cr_assert_eq(put_many(0, 25000, 1, 8), STORE_OK);
    cr_assert(rig_count_present(0, 25000) == 25000 && rig_stats().bytes <= MIB);
    rig_set_limits((struct store_limits){.max_items = 25001, .eviction = EVICTION_NONE});
    cr_assert_eq(put_many(30000, 3, 0, 8), STORE_OK);
    cr_assert(bytes_equal(peek(rig_name(30000)).value, rig_value(2, 8)));
}

Test(store_growth, a_volatile_policy_evicts_nothing_for_a_write_that_it_refuses) {
    rig_start((struct store_limits){.max_memory = 8 * MIB});
    rig_fill(0, 100000, 10, STORE_PLAIN);
    rig_fill(200000, 3000, 1000, rig_ttl(1000));
    rig_set_limits((struct store_limits){8 * MIB, 103000, EVICTION_VOLATILE_ADAPTIVE, false});
    cr_assert_eq(rig_put("large", rig_value(0, 5 * MIB + 200 * KIB), STORE_PLAIN), STORE_FULL);
    cr_assert_eq(put_many(300000, 3001, 1, 8), STORE_FULL);
    cr_assert_eq(rig_stats().counters[COUNTER_EVICTIONS], 0);
    cr_assert_eq(put_many(300000, 3000, 1, 8), STORE_OK);
}

Test(store_growth, a_volatile_policy_does_not_count_on_evicting_a_key_that_is_being_written) {
    rig_start((struct store_limits){0, 3, EVICTION_VOLATILE_ADAPTIVE, false});
    rig_fill(0, 1, 10, STORE_PLAIN);
    rig_fill(1, 2, 10, rig_ttl(1000));
    cr_assert_eq(put_many(2, 3, 1, 8), STORE_FULL);
    cr_assert_eq(rig_count_present(0, 3), 3);
}

Test(store_growth, a_kept_item_that_gets_a_deadline_under_another_policy_can_be_evicted) {
    rig_start((struct store_limits){0, 100, EVICTION_VOLATILE_LRU, false});
    rig_fill(0, 100, 20, STORE_PLAIN);
    rig_set_limits((struct store_limits){0, 100, EVICTION_NONE, false});
    rig_fill(0, 100, 10, rig_ttl(1000));
    rig_set_limits((struct store_limits){0, 100, EVICTION_VOLATILE_LRU, false});
    rig_fill(100, 100, 10, STORE_PLAIN);
}

static enum store_result edit(const char *name, enum item_type type, enum edit_kind kind,
                              struct bytes member) {
    char *cell = malloc(member.length + CELL_MOST_OVERHEAD_BYTES);
    char *end = cell_write(type, cell, &(struct element){.member = member});
    struct store_key key = rig_key(name);
    store_lock(rig.access, &key);
    enum store_result result =
        store_edit(rig.access, &key, &(struct edit){type, kind, .cells = {cell, (size_t)(end - cell)}},
                   CAUSE_SADD, NULL);
    store_unlock(rig.access);
    free(cell);
    return result;
}

Test(store_growth, a_refused_collection_leaves_no_goal_that_outlasts_its_limit) {
    rig_start((struct store_limits){.max_memory = MIB});
    /* It fits in the first of a sorted set's trees, and not in both. */
    cr_assert_eq(edit("big", ITEM_SORTED_SET, EDIT_PUT, rig_value(0, 600 * KIB)), STORE_TOO_LARGE);
    struct store_access *first = rig.access;
    rig.access = store_attach(rig.store);
    rig_set_limits((struct store_limits){.max_memory = 64 * MIB});
    rig_fill(0, 4000, 1000, STORE_PLAIN);
    store_detach(rig.access);
    rig.access = first;
    cr_assert_eq(rig_put("small", rig_value(0, 10), STORE_PLAIN), STORE_OK);
    cr_assert_eq(rig_count_present(0, 4000), 4000);
}

static void hold_leaf(void *held, struct bytes cells, struct blob *leaf) {
    (void)cells;
    blob_hold(leaf);
    buffer_append(held, (const void *)&leaf, sizeof(struct blob *));
}

/* Also holds its leaves as a save does, unless `held` is NULL. */
static size_t count_members(const char *name, struct buffer *held) {
    struct store_key key = rig_key(name);
    struct collection set;
    store_lock(rig.access, &key);
    store_open_collection(rig.access, &key, ITEM_SET, STORE_PEEK, &set);
    if (held) collection_visit_cells(&set, hold_leaf, held);
    store_unlock(rig.access);
    return set.count;
}

Test(store_growth, a_removal_that_gets_no_memory_keeps_the_collection) {
    if (dlsym(RTLD_DEFAULT, "__sanitizer_print_stack_trace")) cr_skip_test("a sanitizer needs address space");
    rig_start((struct store_limits){.eviction = EVICTION_NONE});
    for (size_t i = 0; i < 1000; i++) edit("from", ITEM_SET, EDIT_PUT, bytes_of(rig_name(i)));
    for (size_t i = 1; i <= 300; i++) edit("to", ITEM_SET, EDIT_PUT, bytes_of(rig_name(i)));
    struct buffer held = {0}, pages = {0};
    count_members("from", &held);
    buffer_reserve(&pages, REGION_PAGES * sizeof(char *));
    struct rlimit usual;
    getrlimit(RLIMIT_AS, &usual);
    struct rlimit none = {0, usual.rlim_max};
    setrlimit(RLIMIT_AS, &none);
    getrlimit(RLIMIT_AS, &none);
    if (none.rlim_cur) cr_skip_test("qemu ignores a limit on address space");
    for (char *page = NULL; (page = pool_take(store_pool(rig.store), PAGE_BYTES));)
        buffer_append(&pages, (const void *)&page, sizeof page);

    enum store_result removal = edit("from", ITEM_SET, EDIT_REMOVE, bytes_of("key:0"));
    struct store_key keys[] = {rig_key("from"), rig_key("to")};
    store_lock_keys(rig.access, keys, 2);
    enum store_result move = store_move_member(rig.access, keys, keys + 1, bytes_of("\5key:0"));
    store_unlock(rig.access);

    setrlimit(RLIMIT_AS, &usual);
    for (size_t i = 0; i < pages.end / sizeof(char *); i++)
        pool_give(store_pool(rig.store), ((char **)(void *)pages.memory)[i], PAGE_BYTES);
    for (size_t i = 0; i < held.end / sizeof(struct blob *); i++)
        blob_release(((struct blob **)(void *)held.memory)[i]);
    buffer_free(&pages);
    buffer_free(&held);
    cr_assert_eq(removal, STORE_NO_MEMORY);
    cr_assert_eq(move, STORE_NO_MEMORY);
    cr_assert_eq(count_members("from", NULL), 1000);
    cr_assert_eq(count_members("to", NULL), 300);
}
