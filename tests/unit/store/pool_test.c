#include <criterion/criterion.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "store/memory/heap.h"
#include "store/rig.h"

enum { MIB = 1 << 20 };

static struct heap heap;
static struct pool *const pool = &heap.pool;

static void start(void) {
    heap_init(&heap);
}

static void stop(void) {
    cr_assert_eq(pool->used_bytes + pool->loose_bytes + heap.reclaimable_bytes, 0);
    heap_destroy(&heap);
}

TestSuite(store_memory, .init = start, .fini = stop);

static size_t count_resident_bytes(char *base, size_t bytes) {
    size_t page_bytes = (size_t)sysconf(_SC_PAGESIZE), resident = 0;
    for (char *at = base; at < base + bytes; at += page_bytes) {
        unsigned char state = 0;
        resident += mincore(at - (uintptr_t)at % page_bytes, 1, &state) == 0 && state & 1 ? page_bytes : 0;
    }
    return resident;
}

Test(store_memory, runs_never_overlap_and_all_are_counted) {
    static struct {
        char *base;
        size_t bytes;
    } runs[200];
    uint64_t random = 1;
    size_t damaged = 0, taken = 0;
    for (int trial = 0; trial < 4000; trial++) {
        size_t i = rig_random(&random) % COUNT_OF(runs);
        for (size_t at = 0; at < runs[i].bytes; at += PAGE_BYTES) damaged += runs[i].base[at] != (char)i;
        size_t bytes = round_up_to_pages(1 + rig_random(&random) % (trial % 100 ? 100000 : 10 * MIB));
        if (bytes < runs[i].bytes && runs[i].bytes <= POOL_LONGEST_RUN_BYTES) {
            pool_shrink(pool, runs[i].base, bytes);
        } else {
            pool_give(pool, runs[i].base, runs[i].bytes);
            runs[i].base = pool_take(pool, bytes);
            for (size_t at = 0; at < bytes; at += PAGE_BYTES) runs[i].base[at] = (char)i;
        }
        taken += bytes - runs[i].bytes;
        runs[i].bytes = bytes;
        if (trial % 10 == 0) pool_decay(pool);
    }
    cr_assert_eq(damaged, 0);
    cr_assert_eq(pool_stored_bytes(pool), taken);
    for (size_t i = 0; i < COUNT_OF(runs); i++) pool_give(pool, runs[i].base, runs[i].bytes);
}

Test(store_memory, scattered_free_pages_go_back_to_the_kernel) {
    enum { RUN_BYTES = 256 << 10, RUNS = 160 };
    char *runs[RUNS];
    for (size_t i = 0; i < RUNS; i++) memset(runs[i] = pool_take(pool, RUN_BYTES), 1, RUN_BYTES);
    for (size_t i = 0; i < RUNS; i += 2) pool_give(pool, runs[i], RUN_BYTES);
    pool->limit_bytes = pool->used_bytes;
    while (pool_trim(pool)) continue;
    size_t resident = 0;
    for (size_t i = 0; i < RUNS; i += 2) resident += count_resident_bytes(runs[i], RUN_BYTES);
    cr_assert_leq(resident,
                  MIB + (PAGE_BYTES < pool->system_page_bytes ? RUNS * pool->system_page_bytes : 0));
    for (size_t i = 1; i < RUNS; i += 2) pool_give(pool, runs[i], RUN_BYTES);
}

Test(store_memory, decay_leaves_the_latest_huge_page_whole) {
    enum { RUN_BYTES = 256 << 10, RUNS = 40 * MIB / RUN_BYTES };
    char *runs[RUNS];
    for (size_t i = 0; i < RUNS; i++) {
        runs[i] = pool_take(pool, RUN_BYTES);
        size_t warm_pages = pool->free.pages[RUN_WARM];
        pool_decay(pool);
        cr_assert_eq(pool->free.pages[RUN_WARM], warm_pages);
    }
    for (size_t i = 0; i < RUNS; i++) pool_give(pool, runs[i], RUN_BYTES);
}

Test(store_memory, a_huge_page_is_not_made_over_pages_that_were_given_back) {
    enum { RUN_BYTES = 128 << 10, HOLE = 4, RUNS = 40 };
    char *runs[RUNS];
    for (size_t i = 0; i <= HOLE + 1; i++) memset(runs[i] = pool_take(pool, RUN_BYTES), 1, RUN_BYTES);
    /* The hole that this leaves is too short for the runs that are taken next. */
    pool_shrink(pool, runs[HOLE], PAGE_BYTES);
    pool->limit_bytes = 1;
    while (pool_trim(pool)) continue;
    pool->limit_bytes = 0;
    for (size_t i = HOLE + 2; i < RUNS; i++) memset(runs[i] = pool_take(pool, RUN_BYTES), 1, RUN_BYTES);
    if (pool->system_page_bytes == PAGE_BYTES)
        cr_assert_eq(count_resident_bytes(runs[HOLE], RUN_BYTES), PAGE_BYTES);
    for (size_t i = 0; i < RUNS; i++) pool_give(pool, runs[i], i == HOLE ? PAGE_BYTES : RUN_BYTES);
}

static size_t count_mappings_in(const struct region *region) {
    FILE *maps = fopen("/proc/self/maps", "re");
    size_t count = 0;
    for (char line[512]; fgets(line, sizeof line, maps);)
        count += strtoull(line, NULL, 16) - (uintptr_t)region < REGION_BYTES;
    fclose(maps);
    return count;
}

Test(store_memory, a_region_stays_one_mapping_however_many_huge_pages_it_has) {
    char *runs[90];
    for (size_t i = 0; i < COUNT_OF(runs); i++) *(runs[i] = pool_take(pool, MIB)) = 1;
    for (size_t i = 0; i < COUNT_OF(runs); i++) cr_assert_leq(count_mappings_in(region_of(runs[i])), 1);
    for (size_t i = 0; i < COUNT_OF(runs); i++) pool_give(pool, runs[i], MIB);
}

Test(store_memory, a_blob_of_any_size_has_its_capacity_and_wastes_little) {
    for (size_t capacity = 256; capacity < 20 * MIB; capacity += capacity / 50 + 1) {
        struct blob *blob = heap_create_loose(&heap, capacity);
        cr_assert_geq(blob_capacity(blob), capacity);
        cr_assert_eq(blob_weight(blob), heap_weight_for(&heap, capacity));
        cr_assert_leq(blob_weight(blob), capacity + capacity / 15 + sizeof *blob, "at %zu", capacity);
        blob_release(blob);
    }
}

Test(store_memory, a_blob_counts_against_the_limit_only_while_an_item_has_it) {
    struct blob *blob = heap_create_loose(&heap, MIB);
    cr_assert_eq(pool_stored_bytes(pool), 0);
    cr_assert(blob_store(blob, 1) && !blob_store(blob, 2) && blob_is_shared(blob));
    cr_assert_eq(pool_stored_bytes(pool), blob_weight(blob));
    blob_unstore(blob);
    cr_assert(pool_stored_bytes(pool) == 0 && pool->loose_bytes == blob_weight(blob) &&
              !blob_is_shared(blob));
    blob_release(blob);
}
