/* Random commands on a full store, also while it is being saved. After a restart with the same limits,
 * exactly what was held is back. */
#include <criterion/criterion.h>
#include <inttypes.h>
#include <xxhash.h>

#include "persist/site.h"
#include "store/fetch.h"

enum {
    MAX_MEMORY = 4 << 20,
    KEYS = 12000,
    LONGEST_VALUE_BYTES = 60000,
    ROUNDS = 2,
    HOUR_MS = 3600000,
    /* Far fewer than a snapshot takes, so its walk is not over when the commands end. */
    WRITES_DURING_CHURN = 16,
};

TestSuite(restart_model, .init = site_set_up, .fini = site_tear_down);

static uint64_t draws;
static unsigned refusals;
static char noise[2 * LONGEST_VALUE_BYTES];

static size_t draw_below(size_t limit) {
    draws++;
    return XXH3_64bits(&draws, sizeof draws) % limit;
}

static struct bytes draw_value(void) {
    size_t class = draw_below(100);
    size_t most = class < 75 ? 100 : class < 97 ? 2000 : LONGEST_VALUE_BYTES;
    return (struct bytes){noise + draw_below(LONGEST_VALUE_BYTES), draw_below(most)};
}

static struct store_metadata draw_metadata(void) {
    struct store_metadata metadata = STORE_PLAIN;
    if (draw_below(2))
        metadata.deadline_ms = store_now_ms(site.access) + HOUR_MS + (int64_t)draw_below(HOUR_MS);
    if (metadata.deadline_ms != STORE_NEVER && draw_below(4) == 0) metadata.grace_ms = 5000;
    if (draw_below(8) == 0) metadata.flags = 7;
    return metadata;
}

static enum store_result put_all(const struct store_key *keys, size_t count) {
    struct store_write writes[3];
    for (size_t i = 0; i < count; i++)
        writes[i] = (struct store_write){.value = draw_value(), .metadata = draw_metadata()};
    return store_put_all(site.access, keys, writes, count);
}

static enum store_result change(const struct store_key keys[3]) {
    struct store_access *access = site.access;
    struct store_item item;
    bool found = store_get(access, keys, STORE_READ, &item);
    switch (found ? draw_below(8) : draw_below(2)) {
    case 0:
        return store_put(access, keys, draw_value(), draw_metadata(), CAUSE_SET);
    case 1:
        return put_all(keys, 3);
    case 2:
        return store_patch(access, keys, item.value.length, draw_value(), CAUSE_APPEND);
    case 3:
        return store_patch(access, keys, draw_below(item.value.length + 20), bytes_of("patch"),
                           CAUSE_SETRANGE);
    case 4:
        return store_set_metadata(access, keys, draw_metadata());
    case 5:
        return store_rename(access, keys, &keys[1]);
    case 6:
        return store_invalidate(access, keys);
    default:
        store_delete(access, keys);
        return STORE_OK;
    }
}

static void run_commands(unsigned count) {
    while (count-- > 0) {
        char names[3][24];
        struct store_key keys[3];
        size_t number = draw_below(KEYS);
        for (size_t i = 0; i < COUNT_OF(keys); i++, number = (number + 1 + draw_below(100)) % KEYS) {
            snprintf(names[i], sizeof names[i], "%zu:key %zu", number % 3, number);
            keys[i] = site_key(site.access, names[i]);
        }
        store_tick(site.access);
        store_lock_keys(site.access, keys, COUNT_OF(keys));
        enum store_result result = change(keys);
        store_unlock(site.access);
        refusals += result == STORE_FULL;
        if (result != STORE_OK && result != STORE_FULL) cr_assert_fail("the store answered %d", result);
    }
}

static void save_during_churn(void) {
    site_set_disk(SNAPSHOT_WRITES_HANG);
    struct persist_job *job = persist_submit(site.persist, PERSIST_SAVE, NULL, NULL);
    for (int i = 0; i < WRITES_DURING_CHURN; i++) {
        SITE_AWAIT(site_disk_is_awaited());
        run_commands(50);
        site_allow_one_write();
    }
    site_set_disk(DISK_WORKS);
    cr_assert(site_finish(job), "%s", site.failure.text);
}

struct digest {
    uint64_t items, sum;
};

static enum store_visit add_to_digest(void *context, const struct store_item *item) {
    struct digest *digest = context;
    uint64_t fields[] = {item->database,
                         item->stale,
                         item->metadata.flags,
                         item->metadata.grace_ms,
                         (uint64_t)item->metadata.deadline_ms,
                         XXH3_64bits(item->key.data, item->key.length),
                         XXH3_64bits(item->value.data, item->value.length)};
    digest->sum += XXH3_64bits(fields, sizeof fields);
    digest->items++;
    return STORE_KEEP;
}

static struct digest digest_store(void) {
    struct digest digest = {0};
    struct store_scan scan = {0, STORE_SCAN_END, STORE_ALL_DATABASES, true, add_to_digest, &digest};
    while (store_scan(site.access, &scan, 1000)) continue;
    return digest;
}

static void assert_was_full(void) {
    struct store_stats stats;
    store_get_stats(site.access, &stats);
    cr_assert_gt(site.limits.eviction == EVICTION_NONE ? refusals : stats.counters[COUNTER_EVICTIONS], 0);
    refusals = 0;
}

static void run_round(enum sync_mode sync, int round) {
    run_commands(round == 0 ? 4000 : 1500);
    save_during_churn();
    if (sync != SYNC_NONE) run_commands(1500); /* for the journal, or the save at the stop */
    assert_was_full();
    struct digest held = digest_store();
    site_restart(sync);
    struct digest back = digest_store();
    cr_assert(back.items == held.items && back.sum == held.sum,
              "sync %d, round %d: %" PRIu64 " items were held, and %" PRIu64 " are back", sync, round,
              held.items, back.items);
    cr_assert_not(site_logged("warning"));
}

static void run_model(struct store_limits limits) {
    for (size_t i = 0; i < sizeof noise; i++) noise[i] = (char)draw_below(256);
    site.limits = limits;
    for (enum sync_mode sync = SYNC_NONE; sync <= SYNC_IMMEDIATE; sync++) {
        site_start(sync);
        for (int round = 0; round < ROUNDS; round++) run_round(sync, round);
        site_stop();
        site_remove_files();
    }
}

Test(restart_model, without_eviction) {
    run_model((struct store_limits){.max_memory = MAX_MEMORY, .eviction = EVICTION_NONE});
}

Test(restart_model, under_adaptive) {
    run_model((struct store_limits){.max_memory = MAX_MEMORY, .eviction = EVICTION_ADAPTIVE});
}

Test(restart_model, under_lru) {
    run_model((struct store_limits){.max_memory = MAX_MEMORY, .eviction = EVICTION_LRU});
}

Test(restart_model, at_max_items_without_eviction) {
    run_model((struct store_limits){.max_items = 3000, .eviction = EVICTION_NONE});
}

Test(restart_model, at_max_items_under_adaptive) {
    run_model((struct store_limits){.max_items = 3000, .eviction = EVICTION_ADAPTIVE});
}
