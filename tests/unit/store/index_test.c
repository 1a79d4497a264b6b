#include <criterion/criterion.h>
#include <stdlib.h>

#include "store/index/index.h"
#include "store/rig.h"

static unsigned match_plainly(const struct group *group, uint8_t first, uint8_t last) {
    unsigned lanes = 0;
    for (unsigned lane = 0; lane < GROUP_LANES; lane++)
        lanes |= (unsigned)(first <= group->tags[lane] && group->tags[lane] <= last) << lane;
    return lanes;
}

Test(store_index, the_vector_and_the_portable_match_agree_with_a_loop) {
    /* Use tags that differ in one bit: they are the likeliest to fool arithmetic on whole words. */
    static const uint8_t bytes[] = {0, 1, 2, 0x7F, 0x80, 0x81, 0xFE, 0xFF};
    uint64_t random = 1;
    size_t disagreements = 0;
    for (int trial = 0; trial < 20000; trial++) {
        struct group group;
        for (size_t i = 0; i < sizeof group; i++)
            ((uint8_t *)&group)[i] = bytes[rig_random(&random) % sizeof bytes];
        for (size_t i = 0; i < sizeof bytes; i++) {
            uint8_t tag = bytes[i], last = bytes[i + rig_random(&random) % (sizeof bytes - i)];
            disagreements += group_match(&group, tag) != match_plainly(&group, tag, tag);
            disagreements += group_lanes_portable((group_vector)(group_tags(&group) == tag)) !=
                             match_plainly(&group, tag, tag);
            disagreements += group_match_between(&group, tag, last) != match_plainly(&group, tag, last);
        }
    }
    cr_assert_eq(disagreements, 0);
}

Test(store_index, keys_of_the_last_group_wrap_around_and_leave_no_trace) {
    enum { GROUPS = 30, KEYS = 200 };
    static struct group groups[GROUPS];
    struct table table = {groups, GROUPS, 0};
    const uint64_t hash = UINT64_MAX;
    for (uint32_t location = 1; location <= KEYS; location++) table_insert(table, hash, location);
    for (uint32_t location = 1; location <= KEYS; location++) {
        const uint32_t *slot = table_slot_of(table, hash, location);
        cr_assert_not_null(slot);
        table_remove(table, hash, slot);
        cr_assert_null(table_slot_of(table, hash, location));
    }
    static const struct group empty[GROUPS];
    for (size_t i = 0; i < GROUPS; i++)
        cr_assert_arr_eq(&groups[i], &empty[i], offsetof(struct group, locations));
}

Test(store_index, a_saturated_overflow_count_hides_no_key) {
    enum { GROUPS = 40, KEYS = 400 };
    static struct group groups[GROUPS];
    struct table table = {groups, GROUPS, 0};
    for (uint32_t location = 1; location <= KEYS; location++) table_insert(table, 7, location);
    for (uint32_t location = 1; location < KEYS; location++)
        table_remove(table, 7, table_slot_of(table, 7, location));
    cr_assert_not_null(table_slot_of(table, 7, KEYS));
}

enum { SORTED_KEYS = 100000 };

static uint64_t sorted_hashes[SORTED_KEYS];
static size_t most_rehashed, rehashed;

static void look_up_hashes(const void *context, const uint32_t *locations, size_t count, uint64_t *hashes) {
    (void)context;
    for (size_t i = 0; i < count; i++) hashes[i] = sorted_hashes[locations[i]];
    most_rehashed = size_max(most_rehashed, count);
    rehashed += count;
}

static int compare_hashes(const void *one, const void *other) {
    return (*(const uint64_t *)one > *(const uint64_t *)other) -
           (*(const uint64_t *)one < *(const uint64_t *)other);
}

/* How many groups past its home a key lies. */
static size_t displacement(const struct index *index, uint64_t hash, const uint32_t *slot) {
    struct table table = index_table(index, hash);
    size_t group = (size_t)((const char *)slot - (const char *)table.groups) / sizeof(struct group);
    return (group + table.group_count - table_home(table, hash)) % table.group_count;
}

Test(store_index, keys_that_come_and_go_in_the_order_of_a_scan_do_not_pile_up) {
    uint64_t random = 1;
    for (size_t i = 0; i < SORTED_KEYS; i++)
        sorted_hashes[i] = rig_random(&random) << 33 | rig_random(&random);
    qsort(sorted_hashes, SORTED_KEYS, sizeof *sorted_hashes, compare_hashes);
    static struct pool pool;
    struct index_memory memory;
    pool_init(&pool);
    index_memory_init(&memory, &pool);
    struct index_owner owner = {&memory, look_up_hashes, NULL};
    struct index *index = index_create(&memory, 0);
    size_t displaced = 0;
    for (uint32_t location = 0; location < SORTED_KEYS && index_grow(&index, &owner, sorted_hashes[location]);
         location++)
        displaced += displacement(index, sorted_hashes[location],
                                  index_insert(index, sorted_hashes[location], location));
    cr_assert_leq(pool_stored_bytes(&pool), SORTED_KEYS * INDEX_MOST_BYTES_PER_KEY);
    for (uint32_t location = 0; location < SORTED_KEYS; location++) {
        const uint32_t *slot = index_slot_of(index, sorted_hashes[location], location);
        if (!slot) cr_assert_fail("key %u is lost", location);
        displaced += displacement(index, sorted_hashes[location], slot);
        index_remove(index, sorted_hashes[location], slot);
        while (location % 1000 == 999 && index_shrink(index, &owner, false)) continue;
    }
    cr_assert_lt(displaced, SORTED_KEYS);
    cr_assert_lt(rehashed, 8 * SORTED_KEYS);
    cr_assert_leq(most_rehashed, TABLE_MOST_KEYS);
    cr_assert_lt(pool_stored_bytes(&pool), 2 * PAGE_BYTES);
    index_destroy(&memory, index);
    index_memory_destroy(&memory);
    pool_destroy(&pool);
}
