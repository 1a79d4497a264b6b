/* Several threads write pairs of keys in one step, while limits change and the upkeep runs. */
#include <criterion/criterion.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>

#include "store/fetch.h"
#include "store/shard/state.h"
#include "store/texts.h"

enum { WRITERS = 3, STEPS = 30000, PAIRS = 4000, LONGEST_VALUE = 40000, MIB = 1 << 20 };

static _Atomic unsigned writers_left = WRITERS, torn_pairs, whole_pairs;

static void check_pair(struct store_access *access, const struct store_key keys[2]) {
    struct store_item item;
    if (!store_get(access, &keys[0], STORE_READ, &item)) return;
    struct bytes expected = rig_value(item.metadata.flags, item.value.length);
    if (!bytes_equal(item.value, expected)) torn_pairs++;
    if (!store_get(access, &keys[1], STORE_READ, &item)) return;
    if (bytes_equal(item.value, expected))
        whole_pairs++;
    else
        torn_pairs++;
}

static void *write_and_check(void *seed) {
    uint64_t *random = seed;
    struct store_access *access = store_attach(rig.store);
    for (int step = 0; step < STEPS; step++) {
        char names[2][16];
        struct store_key keys[2];
        struct store_key_set set = {0};
        unsigned pair = (unsigned)(rig_random(random) % PAIRS);
        for (unsigned i = 0; i < 2; i++) {
            snprintf(names[i], sizeof names[i], "%u:%u", pair, i);
            keys[i] = store_key(access, 0, bytes_of(names[i]));
            store_key_set_add(&set, &keys[i]);
        }
        struct store_metadata metadata = {.deadline_ms = STORE_NEVER, .flags = (uint32_t)rig_random(random)};
        struct bytes value =
            rig_value(metadata.flags, rig_random(random) % (step % 32 ? 500 : LONGEST_VALUE));
        store_prefetch(access, keys, 2);
        store_lock_set(access, &set);
        check_pair(access, keys);
        for (unsigned i = 0; i < 2 && step % 2 == 0; i++)
            store_put(access, &keys[i], value, metadata, CAUSE_SET);
        store_unlock(access);
    }
    store_detach(access);
    writers_left--;
    return NULL;
}

Test(store_threads, no_step_is_seen_in_part_while_shards_are_evicted_and_rearranged, .fini = rig_stop) {
    rig_start((struct store_limits){.max_memory = 4 * MIB});
    rig_value(0, LONGEST_VALUE);
    pthread_t threads[WRITERS];
    uint64_t seeds[WRITERS] = {1, 2, 3};
    for (size_t i = 0; i < WRITERS; i++)
        cr_assert_eq(pthread_create(&threads[i], NULL, write_and_check, &seeds[i]), 0);
    for (unsigned round = 0; writers_left > 0; round++) {
        uint64_t memories[] = {4 * MIB, 0, MIB, 16 * MIB};
        rig_set_limits((struct store_limits){memories[round % 4], round % 5 ? 0 : 2000,
                                             (enum eviction)(round % 3 % 2), false});
        if (round % 7 == 6) store_clear(rig.access, 0);
        rig_tidy();
        nanosleep(&(struct timespec){.tv_nsec = 20000000}, NULL);
    }
    for (size_t i = 0; i < WRITERS; i++) pthread_join(threads[i], NULL);
    cr_assert_eq(torn_pairs, 0);
    cr_assert_gt(whole_pairs, 0);
    cr_assert_gt(rig_stats().counters[COUNTER_EVICTIONS], 0);
}

enum { TEXT_KEYS = 6000, TEXT_STEPS = 20000, LONGEST_PATCHED = 8000 };

static _Atomic unsigned wrong_texts;

/* An item's flags say which text it is the start of. */
static struct bytes text_of(uint32_t flags, size_t length) {
    return text_value(flags % TEXT_KINDS, flags, length);
}

static void check_and_amend(struct store_access *access, const struct store_key *key, uint64_t *random) {
    struct fetch_answer answer;
    store_fetch(access, key, (struct fetch_request){.look = STORE_READ, .only_if_found = true}, &answer);
    if (answer.state != FETCH_HIT) return;
    size_t length = answer.item.value.length, offset = rig_random(random) % 2 ? length : length / 2;
    struct bytes text = text_of(answer.item.metadata.flags, length);
    wrong_texts += !bytes_equal(answer.item.value, text);
    uint64_t choice = rig_random(random) % 8, version = 0;
    if (choice == 0 && length < LONGEST_PATCHED)
        store_patch(access, key, offset, (struct bytes){text.data + offset, 50}, CAUSE_APPEND);
    if (choice == 1) store_get_version(access, key, 0, &version);
}

static void *work_on_texts(void *seed) {
    struct store_access *access = store_attach(rig.store);
    for (unsigned step = 0; step < TEXT_STEPS; step++) {
        unsigned number = (unsigned)(rig_random(seed) % (step % 4 ? TEXT_KEYS : 20));
        struct store_key key = store_key(access, 0, (struct bytes){(const char *)&number, sizeof number});
        uint32_t flags = (uint32_t)rig_random(seed) % 100000 * TEXT_KINDS + step * TEXT_KINDS / TEXT_STEPS;
        store_lock(access, &key);
        check_and_amend(access, &key, seed);
        if (rig_random(seed) % 3 == 0)
            store_put(access, &key, text_of(flags, rig_random(seed) % LONGEST_PATCHED),
                      (struct store_metadata){.deadline_ms = STORE_NEVER, .flags = flags}, CAUSE_SET);
        store_unlock(access);
    }
    store_detach(access);
    writers_left--;
    return NULL;
}

static void *compress_meanwhile(void *unused) {
    struct store_access *access = store_attach(rig.store);
    struct store_compressor *compressor = store_compressor_create(access);
    while (writers_left > 0) text_compress(compressor);
    store_compressor_destroy(compressor);
    store_detach(access);
    return unused;
}

Test(store_threads, values_stay_right_while_they_are_compressed, .fini = rig_stop) {
    rig_start((struct store_limits){.max_memory = 4 * MIB, .compresses = true});
    for (unsigned kind = 0; kind < TEXT_KINDS; kind++) text_value(kind, 0, 2 * LONGEST_PATCHED);
    pthread_t threads[WRITERS + 1];
    uint64_t seeds[WRITERS + 1] = {1, 2, 3};
    for (size_t i = 0; i <= WRITERS; i++)
        cr_assert_eq(
            pthread_create(&threads[i], NULL, i < WRITERS ? work_on_texts : compress_meanwhile, &seeds[i]),
            0);
    for (unsigned round = 1; writers_left > 0; round++) {
        rig_set_limits(
            (struct store_limits){(round % 8 ? 4 : 8) * MIB, 0, (enum eviction)(round / 4 % 2), true});
        if (round % 16 == 0) store_clear(rig.access, STORE_ALL_DATABASES);
        rig_tidy();
        nanosleep(&(struct timespec){.tv_nsec = 20000000}, NULL);
    }
    for (size_t i = 0; i <= WRITERS; i++) pthread_join(threads[i], NULL);
    cr_assert_eq(wrong_texts, 0);
    cr_assert_gt(rig_stats().counters[COUNTER_COMPRESSIONS], 0);
}

enum { ACCOUNTS = 64, TRANSFERS = 20000 };

static struct store_key account_key(struct store_access *access, const unsigned *number) {
    return store_key(access, 0, (struct bytes){(const char *)number, sizeof *number});
}

static uint32_t add_to_account(struct store_access *access, unsigned number, uint32_t amount) {
    struct store_key key = account_key(access, &number);
    struct store_item item = {0};
    store_lock(access, &key);
    store_get(access, &key, STORE_PEEK, &item);
    struct store_metadata metadata = {.deadline_ms = STORE_NEVER, .flags = item.metadata.flags + amount};
    store_put(access, &key, bytes_of(""), metadata, CAUSE_SET);
    store_unlock(access);
    return metadata.flags;
}

static void *transfer(void *seed) {
    struct store_access *access = store_attach(rig.store);
    for (int step = 0; step < TRANSFERS; step++) {
        store_lock_for_script(access);
        for (uint32_t amount = 0; amount < 3; amount++)
            add_to_account(access, (unsigned)(rig_random(seed) % ACCOUNTS), amount - 1);
        store_unlock(access);
    }
    store_detach(access);
    writers_left--;
    return NULL;
}

Test(store_threads, open_steps_lock_in_any_order_and_are_never_seen_in_part, .fini = rig_stop,
     .timeout = 120) {
    rig_start((struct store_limits){0});
    unsigned numbers[ACCOUNTS];
    struct store_key keys[ACCOUNTS];
    for (unsigned i = 0; i < ACCOUNTS; i++) numbers[i] = i, keys[i] = account_key(rig.access, &numbers[i]);
    pthread_t threads[WRITERS];
    uint64_t seeds[WRITERS] = {1, 2, 3};
    for (size_t i = 0; i < WRITERS; i++)
        cr_assert_eq(pthread_create(&threads[i], NULL, transfer, &seeds[i]), 0);
    size_t unbalanced = 0;
    for (unsigned round = 0; writers_left > 0; round++) {
        uint32_t sum = 0;
        round % 2 ? store_lock_all(rig.access) : store_lock_keys(rig.access, keys, ACCOUNTS);
        for (unsigned i = 0; i < ACCOUNTS; i++) sum += add_to_account(rig.access, i, 0);
        store_unlock(rig.access);
        unbalanced += sum != 0;
        if (round % 64 == 0) rig_set_limits((struct store_limits){.max_memory = round % 128 ? 0 : 16 * MIB});
    }
    for (size_t i = 0; i < WRITERS; i++) pthread_join(threads[i], NULL);
    cr_assert_eq(unbalanced, 0);
}

static void *delete_contested(void *unused) {
    struct store_access *access = store_attach(rig.store);
    struct store_key key = store_key(access, 0, bytes_of("contested"));
    store_lock(access, &key);
    store_delete(access, &key);
    store_unlock(access);
    store_detach(access);
    return unused;
}

static enum store_visit count_visit(void *count, const struct store_item *item) {
    (void)item;
    ++*(unsigned *)count;
    return STORE_KEEP;
}

/* On one core, the waiter comes first only if the scan leaves the core to it. */
Test(store_threads, a_scan_lets_in_a_thread_that_waits_for_its_shard, .fini = rig_stop, .timeout = 120) {
    enum { ROUNDS = 100 };
    cpu_set_t one_core;
    CPU_ZERO(&one_core);
    CPU_SET((size_t)sched_getcpu(), &one_core);
    cr_assert_eq(sched_setaffinity(0, sizeof one_core, &one_core), 0);
    rig_start((struct store_limits){.max_memory = MIB});
    const struct shard *only_shard = &rig.store->shards[0];
    struct store_key key = rig_key("contested");
    unsigned scans_first = 0;
    for (int round = 0; round < ROUNDS; round++) {
        cr_assert_eq(rig_put("contested", bytes_of("v"), rig_ttl(1000)), STORE_OK);
        store_lock(rig.access, &key);
        pthread_t waiter;
        cr_assert_eq(pthread_create(&waiter, NULL, delete_contested, NULL), 0);
        while (only_shard->waiter_count == 0) sched_yield();
        store_unlock(rig.access);
        struct store_scan scan = {.end = STORE_SCAN_END, .visit = count_visit, .context = &scans_first};
        cr_assert_not(store_scan(rig.access, &scan, SIZE_MAX));
        pthread_join(waiter, NULL);
        cr_assert_eq(only_shard->waiter_count, 0);
    }
    cr_assert_lt(scans_first, ROUNDS / 2);
}
