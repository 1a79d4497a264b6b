/* Random transactions on strings and collections in a full store, also while it is being saved. After each
 * restart with the same limits, exactly what was held is back, but for what expired while it was down. */
#include <criterion/criterion.h>
#include <inttypes.h>
#include <xxhash.h>

#include "base/arithmetic.h"
#include "persist/site.h"
#include "store/fetch.h"

enum {
    MAX_MEMORY = 4 << 20,
    MAX_ITEMS = 1500,
    KEYS = 12000,
    STEP_KEYS = 4,
    LONGEST_VALUE_BYTES = 60000,
    RUNS = 2,
    HOUR_MS = 3600000,
    /* Far fewer than a snapshot takes, so its walk is not over when the commands end. */
    WRITES_DURING_CHURN = 12,
    /* The bulk is half of the memory, which is more than the store gives a load unasked. */
    BULK_ELEMENTS = 144,
    BULK_ELEMENT_BYTES = 15000,
};

TestSuite(restart_model, .init = site_set_up, .fini = site_tear_down);

static uint64_t draws, expired_while_down;
static unsigned refusals;
static int64_t run_start_ms;
static char noise[2 * LONGEST_VALUE_BYTES];

static size_t draw_below(size_t limit) {
    draws++;
    return XXH3_64bits(&draws, sizeof draws) % limit;
}

static struct bytes draw_bytes(size_t length) {
    return (struct bytes){noise + draw_below(LONGEST_VALUE_BYTES), length};
}

static struct bytes draw_value(void) {
    size_t class = draw_below(100);
    return draw_bytes(draw_below(class < 75 ? 100 : class < 97 ? 2000 : LONGEST_VALUE_BYTES));
}

/* An hour passes between runs, and deadlines fall midway, so the test's own speed does not matter. */
static struct store_metadata draw_metadata(void) {
    struct store_metadata metadata = STORE_PLAIN;
    if (draw_below(2))
        metadata.deadline_ms = run_start_ms + HOUR_MS / 2 + (int64_t)draw_below(RUNS + 1) * HOUR_MS;
    if (metadata.deadline_ms != STORE_NEVER && draw_below(4) == 0) metadata.grace_ms = HOUR_MS;
    if (draw_below(8) == 0) metadata.flags = 7;
    return metadata;
}

/* ---- Commands ---- */

static enum store_result put_all(const struct store_key *keys) {
    struct store_write writes[2];
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        writes[i] = (struct store_write){.value = draw_value(), .metadata = draw_metadata()};
    return store_put_all(site.access, keys, writes, COUNT_OF(writes));
}

static enum store_result add_element(const struct store_key *key, enum item_type type, struct bytes value) {
    static char cell[2 * LONGEST_VALUE_BYTES];
    struct element element = {type == ITEM_HASH ? draw_bytes(1) : value, value, (double)draw_below(1000) / 4};
    struct edit edit = {type, type == ITEM_LIST ? EDIT_INSERT : EDIT_PUT, .start = draw_below(10),
                        .cells = {cell, (size_t)(cell_write(type, cell, &element) - cell)}};
    return store_edit(site.access, key, &edit, CAUSE_SET, NULL);
}

static size_t count_elements(const struct store_key *key, enum item_type type) {
    struct collection collection;
    cr_assert(store_open_collection(site.access, key, type, STORE_PEEK, &collection));
    return collection.count;
}

static enum store_result remove_element(const struct store_key *key, enum item_type type) {
    static char cell[2 * LONGEST_VALUE_BYTES];
    struct collection collection;
    store_open_collection(site.access, key, type, STORE_PEEK, &collection);
    struct edit edit = {type, EDIT_CUT, .start = draw_below(collection.count), .count = 1};
    if (type != ITEM_LIST) {
        struct element element = collection_at(&collection, edit.start);
        edit.kind = EDIT_REMOVE;
        edit.cells = (struct bytes){cell, (size_t)(cell_write(ITEM_SET, cell, &element) - cell)};
    }
    return store_edit(site.access, key, &edit, CAUSE_SET, NULL);
}

static enum store_result create(const struct store_key keys[2]) {
    size_t choice = draw_below(4);
    if (choice == 0) return store_put(site.access, keys, draw_value(), draw_metadata(), CAUSE_SET);
    if (choice == 1) return put_all(keys);
    enum store_result result = add_element(keys, (enum item_type)(ITEM_HASH + draw_below(4)), draw_value());
    return result == STORE_OK ? store_set_metadata(site.access, keys, draw_metadata()) : result;
}

static enum store_result change(const struct store_key keys[2]) {
    struct store_access *access = site.access;
    struct store_item item;
    if (!store_get_any(access, keys, STORE_READ, &item)) return create(keys);
    bool is_string = item.type == ITEM_STRING;
    switch (draw_below(8)) {
    case 0:
        return store_put(access, keys, draw_value(), draw_metadata(), CAUSE_SET);
    case 1:
    case 2:
        return is_string ? store_patch(access, keys, item.value.length, draw_value(), CAUSE_APPEND)
                         : add_element(keys, item.type, draw_value());
    case 3:
        return is_string ? store_patch(access, keys, draw_below(item.value.length + 20), bytes_of("patch"),
                                       CAUSE_SETRANGE)
                         : remove_element(keys, item.type);
    case 4:
        return store_set_metadata(access, keys, draw_metadata());
    case 5:
        return store_rename(access, keys, &keys[1]);
    case 6:
        return is_string ? store_invalidate(access, keys) : STORE_OK;
    default:
        store_delete(access, keys);
        return STORE_OK;
    }
}

/* An assertion that failed here, with keys locked, would hang the save in the teardown. */
static void check_result(enum store_result result) {
    bool is_refused = result == STORE_FULL || result == STORE_OVERDRAWN || result == STORE_TOO_LARGE;
    refusals += is_refused;
    if (result != STORE_OK && !is_refused) cr_expect_fail("the store answered %d", result);
}

/* A step is one command, or a transaction of several on keys that overlap. */
static void run_steps(unsigned count) {
    while (count-- > 0) {
        char names[STEP_KEYS][24];
        struct store_key keys[STEP_KEYS];
        size_t number = draw_below(KEYS), commands = draw_below(4) ? 1 : STEP_KEYS - 1;
        for (size_t i = 0; i <= commands; i++, number = (number + 1 + draw_below(100)) % KEYS) {
            snprintf(names[i], sizeof names[i], "%zu:key %zu", number % 3, number);
            keys[i] = site_key(site.access, names[i]);
        }
        store_tick(site.access);
        store_lock_keys(site.access, keys, commands + 1);
        if (commands > 1) store_begin_transaction(site.access);
        for (size_t i = 0; i < commands; i++) check_result(change(&keys[i]));
        store_unlock(site.access);
    }
    store_settle(site.access, INT64_MAX); /* as the daemon's timer does, and a load at its end */
}

/* Two collections, of which a save's walk reaches one first and the other last. */
static struct {
    char names[2][24];
    struct store_key keys[2];
    enum item_type type;
} bulk;

static void name_bulk(enum item_type type) {
    bulk.type = type;
    for (unsigned i = 0, number = 0; i < 2; number++) {
        snprintf(bulk.names[i], sizeof bulk.names[i], "1:bulk %u", number);
        bulk.keys[i] = site_key(site.access, bulk.names[i]);
        i += bulk.keys[i].hash >> 56 == (i ? UINT8_MAX : 0);
    }
}

/* The second must exist before the save, or a load would build it from the changes alone. */
static void grow_bulk(void) {
    store_lock_keys(site.access, bulk.keys, 2);
    check_result(add_element(&bulk.keys[1], bulk.type, draw_bytes(1)));
    for (size_t count = count_elements(bulk.keys, bulk.type); count < BULK_ELEMENTS; count++)
        check_result(add_element(bulk.keys, bulk.type, draw_bytes(BULK_ELEMENT_BYTES)));
    store_unlock(site.access);
}

/* One transaction moves a part of the bulk ahead of the walk, so the snapshot gets that part twice. */
static void move_bulk(void) {
    store_lock_keys(site.access, bulk.keys, 2);
    store_begin_transaction(site.access);
    for (int i = 0; i < BULK_ELEMENTS / WRITES_DURING_CHURN && count_elements(bulk.keys, bulk.type) > 1;
         i++) {
        check_result(remove_element(&bulk.keys[0], bulk.type));
        check_result(add_element(&bulk.keys[1], bulk.type, draw_bytes(BULK_ELEMENT_BYTES)));
    }
    store_unlock(site.access);
}

static void save_during_churn(void) {
    site_set_disk(SNAPSHOT_WRITES_HANG);
    struct persist_job *job = persist_submit(site.persist, PERSIST_SAVE, NULL, NULL);
    for (int i = 0; i < WRITES_DURING_CHURN; i++) {
        SITE_AWAIT(site_disk_is_awaited());
        move_bulk();
        run_steps(30);
        site_allow_one_write();
    }
    site_set_disk(DISK_WORKS);
    cr_assert(site_finish(job), "%s", site.failure.text);
}

/* ---- What the store holds ---- */

struct digest {
    int64_t at_ms;
    uint64_t items, sum, expired;
};

/* A hash or a set may list its elements in another order after a restart. */
static uint64_t digest_elements(const struct store_item *item) {
    struct collection collection;
    struct collection_cursor cursor;
    store_open_item(site.access, item, &collection);
    collection_seek(&collection, 0, &cursor);
    bool is_ordered = item->type == ITEM_LIST || item->type == ITEM_SORTED_SET;
    uint64_t sum = 0;
    for (size_t rank = 0; rank < collection.count; rank++) {
        struct bytes cell = cell_at(item->type, collection_next_cell(&cursor));
        sum += XXH3_64bits_withSeed(cell.data, cell.length, is_ordered ? rank : 0);
    }
    return sum;
}

static enum store_visit add_to_digest(void *context, const struct store_item *item) {
    struct digest *digest = context;
    struct store_metadata metadata = item->metadata;
    bool is_string = item->type == ITEM_STRING, is_live = metadata.deadline_ms > digest->at_ms;
    int64_t gone_ms = time_add(metadata.deadline_ms, metadata.grace_ms);
    if (!is_live && (!is_string || gone_ms <= digest->at_ms)) {
        digest->expired++;
        return STORE_KEEP;
    }
    uint64_t fields[] = {item->database,
                         item->type,
                         item->stale,
                         metadata.flags,
                         (uint64_t)gone_ms,
                         is_live ? (uint64_t)metadata.deadline_ms : 0,
                         XXH3_64bits(item->key.data, item->key.length),
                         is_string ? XXH3_64bits(item->value.data, item->value.length)
                                   : digest_elements(item)};
    digest->sum += XXH3_64bits(fields, sizeof fields);
    digest->items++;
    return STORE_KEEP;
}

static struct digest digest_store(int64_t in_ms) {
    struct digest digest = {.at_ms = store_tick(site.access) + in_ms};
    struct store_scan scan = {0, STORE_SCAN_END, STORE_ALL_DATABASES, true, add_to_digest, &digest};
    while (store_scan(site.access, &scan, 1000)) continue;
    return digest;
}

/* ---- The runs ---- */

static void fill(void) {
    struct store_stats stats = {0};
    store_reset_counters(site.store);
    for (refusals = 0; refusals + stats.counters[COUNTER_EVICTIONS] < 200;
         store_get_stats(site.access, &stats))
        run_steps(100);
}

static void restart_after(int64_t down_ms, enum sync_mode sync, int run) {
    struct digest held = digest_store(down_ms);
    cr_assert_gt(held.items, 0);
    expired_while_down += held.expired;
    site_stop();
    site.clock_ahead_ms += down_ms;
    site_start(sync);
    struct digest back = digest_store(0);
    cr_assert(back.items == held.items && back.sum == held.sum,
              "sync %d, run %d, %" PRId64 " ms down: %" PRIu64 " items were held, and %" PRIu64 " are back",
              sync, run, down_ms, held.items, back.items);
    cr_assert_not(site_logged("warning"));
}

/* With a journal, only the first run saves, so the files keep all that expires between the runs. */
static void run_and_restart(enum sync_mode sync, int run) {
    run_start_ms = store_tick(site.access);
    store_clear(site.access, 1);
    name_bulk((enum item_type)(ITEM_HASH + draw_below(4)));
    grow_bulk();
    fill();
    grow_bulk(); /* it may have been evicted */
    if (sync != SYNC_IMMEDIATE || run == 0) save_during_churn();
    if (sync != SYNC_NONE) run_steps(300); /* for the journal, or the save at the stop */
    restart_after(0, sync, run);
    restart_after(HOUR_MS, sync, run);
}

static void run_model(struct store_limits limits) {
    for (size_t i = 0; i < sizeof noise; i++) noise[i] = (char)draw_below(256);
    site.limits = limits;
    for (enum sync_mode sync = SYNC_NONE; sync <= SYNC_IMMEDIATE; sync++) {
        site_start(sync);
        for (int run = 0; run < RUNS; run++) run_and_restart(sync, run);
        site_stop();
        site_remove_files();
    }
    cr_assert_gt(expired_while_down, 0);
}

#define MODEL_TESTS(name, policy)                                                                            \
    Test(restart_model, at_max_memory_##name) {                                                              \
        run_model((struct store_limits){.max_memory = MAX_MEMORY, .eviction = (policy)});                    \
    }                                                                                                        \
    Test(restart_model, at_max_items_##name) {                                                               \
        run_model((struct store_limits){.max_items = MAX_ITEMS, .eviction = (policy)});                      \
    }

MODEL_TESTS(without_eviction, EVICTION_NONE)
MODEL_TESTS(under_adaptive, EVICTION_ADAPTIVE)
MODEL_TESTS(under_lru, EVICTION_LRU)
MODEL_TESTS(under_volatile_adaptive, EVICTION_VOLATILE_ADAPTIVE)
MODEL_TESTS(under_volatile_lru, EVICTION_VOLATILE_LRU)
