/* Random operations on the store and on a plain array, which must agree. The array cannot know what the
 * store evicts, so it hears of that as an observer. */
#include <criterion/criterion.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/buffer.h"
#include "store/fetch.h"
#include "store/memory/pool.h"
#include "store/texts.h"

/* Criterion's assertions are too slow to run millions of times. */
#define CHECK(condition)                                                                                     \
    if (!(condition)) cr_assert_fail("seed %u, step %u: %s", model.seed, model.step, #condition)

enum { KEYS = 3000, DATABASES = 3, GROUP_KEYS = 4, STEPS_PER_TEXT_KIND = 8000, MIB = 1 << 20 };

struct entry {
    bool held;
    bool is_pinned; /* by the transaction under way */
    struct buffer value;
    struct store_metadata metadata;
    uint64_t version;
    unsigned seen;
};

static struct {
    struct entry entries[KEYS];
    struct store_observer observer;
    struct store_limits limits;
    uint64_t random;
    unsigned seed, step;
    size_t largest_value;
    const struct entry *at_work[GROUP_KEYS]; /* the keys of the operation under way */
    /* A reader who is slow, and a copy of what it was shown. */
    struct blob *held_blob;
    struct bytes held_value;
    struct buffer held_copy;
    bool is_settled;
    bool has_added_fields; /* since the limits last held */
    bool runs_transactions, is_in_transaction;
    size_t evictions, evictions_before_write;
    struct store_compressor *compressor; /* with one, the values are texts */
} model;

static size_t below(size_t limit) {
    return rig_random(&model.random) % limit;
}

static int64_t now_ms(void) {
    return store_now_ms(rig.access);
}

/* Keys of three databases share names, and some are long. */
static struct store_key key_of(size_t number, char *name) {
    size_t length = number / DATABASES % 97 == 0 ? 250 + number / DATABASES : 8;
    memset(name, '.', length);
    snprintf(name, 8, "%u", (uint16_t)(number / DATABASES));
    return store_key(rig.access, (unsigned)(number % DATABASES), (struct bytes){name, length});
}

static struct entry *entry_of(const struct store_item *item) {
    return &model.entries[strtoul(item->key.data, NULL, 10) * DATABASES + item->database];
}

static bool is_live(const struct entry *entry) {
    return entry->held && entry->metadata.deadline_ms > now_ms();
}

static bool is_gone(struct store_metadata metadata) {
    return time_add(metadata.deadline_ms, metadata.grace_ms) <= now_ms();
}

static void check_item(const struct store_item *item, const struct entry *entry) {
    CHECK(entry->held);
    struct store_item whole = *item;
    CHECK(store_decompress(rig.access, &whole) && bytes_equal(whole.value, buffer_contents(&entry->value)));
    CHECK(item->metadata.deadline_ms == entry->metadata.deadline_ms &&
          item->metadata.flags == entry->metadata.flags);
    CHECK(item->metadata.grace_ms == entry->metadata.grace_ms && item->version == entry->version);
}

static bool may_refuse(void) {
    return model.limits.eviction != EVICTION_ADAPTIVE && model.limits.eviction != EVICTION_LRU;
}

static void on_change(struct store_observer *observer, const struct store_change *change) {
    (void)observer;
    if (change->cause != CAUSE_EVICT && change->cause != CAUSE_EXPIRE) return;
    struct entry *entry = entry_of(change->item);
    check_item(change->item, entry);
    CHECK(is_gone(entry->metadata) == (change->cause == CAUSE_EXPIRE));
    CHECK(change->cause == CAUSE_EXPIRE || !may_refuse() ||
          (model.limits.eviction != EVICTION_NONE && entry->metadata.deadline_ms != STORE_NEVER));
    for (size_t i = 0; i < GROUP_KEYS; i++) CHECK(change->cause == CAUSE_EXPIRE || entry != model.at_work[i]);
    CHECK(change->cause == CAUSE_EXPIRE || !entry->is_pinned);
    model.evictions += change->cause == CAUSE_EVICT;
    entry->held = false;
}

static struct bytes random_value(void) {
    size_t kind = below(100);
    size_t limit = kind < 80 ? 100 : kind < 96 ? 2000 : kind < 99 ? 30000 : model.largest_value;
    if (!model.compressor || below(10) == 0) return rig_value(below(4000), below(limit));
    return text_value(model.step / STEPS_PER_TEXT_KIND % TEXT_KINDS, below(4000),
                      below(limit < 2000 ? 1000 : limit));
}

static struct store_metadata random_metadata(void) {
    struct store_metadata metadata = STORE_PLAIN;
    if (below(2)) metadata.deadline_ms = now_ms() + (int64_t)below(3000) - 20;
    if (below(50) == 0) metadata.deadline_ms = now_ms() + ((int64_t)1 << 55);
    if (metadata.deadline_ms != STORE_NEVER && below(5) == 0) metadata.grace_ms = (uint32_t)below(1000);
    if (below(5) == 0) metadata.flags = (uint32_t)below(UINT32_MAX);
    return metadata;
}

/* After a refusal the array stays as it is, and so must the store. */
static bool was_taken(enum store_result result) {
    CHECK(result == STORE_OK || (result == STORE_FULL && may_refuse()) ||
          (result == STORE_OVERDRAWN && model.is_in_transaction) ||
          (result == STORE_TOO_LARGE && (model.limits.max_memory <= model.largest_value * GROUP_KEYS ||
                                         model.limits.max_items < GROUP_KEYS)));
    /* In a tiny cache, slack may take more than the quota leaves; see the ceiling in budget.h. */
    bool is_foreseen = model.is_settled && model.limits.max_memory != MIB && result != STORE_OVERDRAWN;
    CHECK(result == STORE_OK || !is_foreseen || model.evictions == model.evictions_before_write);
    return result == STORE_OK;
}

static void note_put(struct entry *entry, size_t zeros, struct store_write put) {
    buffer_clear(&entry->value);
    while (zeros-- > 0) buffer_append(&entry->value, "", 1);
    buffer_append_bytes(&entry->value, put.value);
    entry->held = !is_gone(put.metadata);
    entry->metadata = put.metadata;
    entry->version = 0;
}

static void step_put(const struct store_key *key, struct entry *entry) {
    struct store_write put = {random_value(), random_metadata()};
    size_t zeros = below(20) ? 0 : below(6000);
    if (was_taken(store_put_padded(rig.access, key, zeros, put.value, put.metadata, CAUSE_SET)))
        note_put(entry, zeros, put);
}

/* As a connection does, with a header before the value. */
static void step_upload(const struct store_key *key, struct entry *entry) {
    enum { HEADER_BYTES = 40 };
    struct store_write put = {random_value(), random_metadata()};
    struct blob *blob = store_create_blob(rig.access, HEADER_BYTES + put.value.length);
    bytes_copy(blob_data(blob) + HEADER_BYTES, put.value);
    put.value.data = blob_data(blob) + HEADER_BYTES;
    store_offer_blob(rig.access, blob);
    if (was_taken(store_put(rig.access, key, put.value, put.metadata, CAUSE_SET))) note_put(entry, 0, put);
    store_offer_blob(rig.access, NULL);
    blob_release(blob);
}

static void step_put_all(const struct store_key *keys, struct entry *const *entries) {
    struct store_write puts[GROUP_KEYS];
    struct store_metadata metadata = random_metadata();
    for (size_t i = 0; i < GROUP_KEYS; i++) {
        size_t old_length = buffer_length(&entries[i]->value);
        puts[i] = (struct store_write){below(3) ? random_value() : rig_value(i, old_length), metadata};
    }
    if (!was_taken(store_put_all(rig.access, keys, puts, GROUP_KEYS))) return;
    for (size_t i = 0; i < GROUP_KEYS; i++) note_put(entries[i], 0, puts[i]);
}

static void let_go_of_held(void) {
    CHECK(!model.held_blob || bytes_equal(model.held_value, buffer_contents(&model.held_copy)));
    blob_release(model.held_blob);
    model.held_blob = NULL;
    buffer_free(&model.held_copy);
}

static void hold(const struct store_item *item) {
    let_go_of_held();
    blob_hold(model.held_blob = item->blob);
    buffer_append_bytes(&model.held_copy, model.held_value = item->value);
}

static void step_get(const struct store_key *key, const struct entry *entry) {
    struct store_item item;
    bool found = store_get(rig.access, key, below(4) ? STORE_READ : STORE_PEEK, &item);
    CHECK(found == is_live(entry));
    CHECK(!found || item.value.data);
    if (found) check_item(&item, entry);
    if (found && item.blob && below(20) == 0) hold(&item);
}

static void step_fetch(const struct store_key *key, const struct entry *entry) {
    struct fetch_answer answer;
    store_fetch(rig.access, key, (struct fetch_request){.lease_ms = 1, .early_ms = 500}, &answer);
    bool found = answer.state == FETCH_HIT || answer.state == FETCH_REFRESH || answer.state == FETCH_STALE;
    CHECK(found == entry->held && (!found || answer.item.value.data));
    if (found) check_item(&answer.item, entry);
    store_release(rig.access, key);
}

static void step_patch(const struct store_key *key, struct entry *entry) {
    struct bytes part = random_value();
    size_t offset = below(2) ? buffer_length(&entry->value) : below(buffer_length(&entry->value) + 50);
    if (offset + part.length > model.largest_value) return;
    enum store_result result = store_patch(rig.access, key, offset, part, CAUSE_APPEND);
    CHECK((result == STORE_MISSING) == !is_live(entry));
    if (result == STORE_MISSING || !was_taken(result)) return;
    while (buffer_length(&entry->value) < offset) buffer_append(&entry->value, "", 1);
    size_t overlap = size_min(buffer_length(&entry->value) - offset, part.length);
    if (overlap) memcpy(entry->value.memory + offset, part.data, overlap);
    buffer_append(&entry->value, part.data + overlap, part.length - overlap);
    entry->version = 0;
}

static void step_metadata(const struct store_key *key, struct entry *entry) {
    struct store_metadata metadata = random_metadata();
    enum store_result result = store_set_metadata(rig.access, key, metadata);
    CHECK((result == STORE_MISSING) == !is_live(entry));
    if (result == STORE_MISSING || !was_taken(result)) return;
    entry->metadata = metadata;
    model.has_added_fields = true;
    entry->held = !is_gone(metadata);
}

static void step_version(const struct store_key *key, struct entry *entry) {
    uint64_t version = 0;
    if (store_get_version(rig.access, key, 0, &version) != STORE_OK) return;
    CHECK(entry->held && version != 0 && (entry->version == 0 || entry->version == version));
    entry->version = version;
    model.has_added_fields = true;
}

static void step_rename(const struct store_key *key, struct entry *entry, const struct store_key *other_key,
                        struct entry *other) {
    if (entry == other) return;
    enum store_result result = store_rename(rig.access, key, other_key);
    CHECK((result == STORE_MISSING) == !is_live(entry));
    if (result == STORE_MISSING || !was_taken(result)) return;
    buffer_free(&other->value);
    *other = *entry;
    other->version = 0;
    *entry = (struct entry){0};
}

static void step_on_keys(void) {
    char names[GROUP_KEYS][2000];
    struct store_key keys[GROUP_KEYS];
    struct entry *entries[GROUP_KEYS];
    size_t kind = below(100);
    size_t count = kind < 4 ? GROUP_KEYS : kind < 8 ? 2 : 1;
    size_t choice = below(2) ? KEYS : below(10) ? KEYS / 20 : GROUP_KEYS;
    for (size_t i = 0; i < count; i++) {
        size_t number = below(choice);
        keys[i] = key_of(number, names[i]);
        model.at_work[i] = entries[i] = &model.entries[number];
        entries[i]->is_pinned = model.is_in_transaction;
    }
    model.evictions_before_write = model.evictions;
    store_prefetch(rig.access, keys, count);
    store_lock_keys(rig.access, keys, count);
    if (kind < 4)
        step_put_all(keys, entries);
    else if (kind < 8)
        step_rename(keys, entries[0], &keys[1], entries[1]);
    else if (kind < 38)
        step_put(keys, entries[0]);
    else if (kind < 44)
        step_upload(keys, entries[0]);
    else if (kind < 48 && model.compressor)
        step_fetch(keys, entries[0]);
    else if (kind < 76)
        step_get(keys, entries[0]);
    else if (kind < 86)
        step_patch(keys, entries[0]);
    else if (kind < 91)
        step_metadata(keys, entries[0]);
    else if (kind < 94)
        step_version(keys, entries[0]);
    else {
        bool deleted = store_delete(rig.access, keys);
        CHECK(deleted == is_live(entries[0]));
        entries[0]->held = false;
    }
    store_unlock(rig.access);
    memset((void *)model.at_work, 0, sizeof model.at_work);
}

/* A kept item is never refused a version or a deadline. If slack has used up their room, they take a few
 * pages more. */
static void check_limits(void) {
    if (rig_is_within_limits(model.runs_transactions && may_refuse())) {
        model.has_added_fields = false;
        return;
    }
    struct store_stats stats = rig_stats();
    CHECK(may_refuse() && model.has_added_fields && !model.limits.max_items);
    CHECK(stats.bytes <= model.limits.max_memory + 8 * PAGE_BYTES);
}

/* As a script does: it declares some keys, and comes to others as it runs. */
static void step_transaction(void) {
    store_lock_for_script(rig.access);
    store_begin_transaction(rig.access);
    model.is_in_transaction = true;
    for (size_t declared = below(40); declared > 0; declared--) {
        char name[2000];
        size_t number = below(KEYS);
        store_pin(rig.access, key_of(number, name).hash);
        model.entries[number].is_pinned = true;
    }
    store_lock_keys(rig.access, NULL, 0);
    bool is_admitted = store_admit_transaction(rig.access, below(40000), 0) == STORE_OK;
    store_unlock(rig.access);
    CHECK(is_admitted || may_refuse());
    for (size_t left = is_admitted ? below(below(20) ? 10 : 600) : 0; left > 0; left--) step_on_keys();
    model.is_in_transaction = false;
    for (size_t i = 0; i < KEYS; i++) model.entries[i].is_pinned = false;
    store_unlock(rig.access);
}

static enum store_visit count_visit(void *context, const struct store_item *item) {
    (void)context;
    check_item(item, entry_of(item));
    entry_of(item)->seen++;
    return STORE_KEEP;
}

static void check_everything(void) {
    struct store_scan scan = {.end = STORE_SCAN_END, .database = STORE_ALL_DATABASES, .visit = count_visit};
    while (store_scan(rig.access, &scan, 1 + below(200))) continue;
    struct store_ranking *ranking = store_ranking_create();
    while (store_ranking_next(rig.access, ranking, count_visit, NULL)) continue;
    store_ranking_destroy(ranking);

    struct store_stats stats = rig_stats();
    for (size_t number = 0; number < KEYS; number++) {
        struct entry *entry = &model.entries[number];
        CHECK(entry->seen == (is_live(entry) ? 2 : 0));
        entry->seen = 0;
        stats.database_items[number % DATABASES] -= entry->held;
        stats.database_deadlines[number % DATABASES] -=
            entry->held && entry->metadata.deadline_ms != STORE_NEVER;
    }
    for (size_t i = 0; i < DATABASES; i++)
        CHECK(stats.database_items[i] == 0 && stats.database_deadlines[i] == 0);
}

static void step_sweep(void) {
    rig_check_usage();
    for (size_t i = 0; i < KEYS; i++) CHECK(!model.entries[i].held || !is_gone(model.entries[i].metadata));
}

static void step_clear(void) {
    int database = (int)below(DATABASES + 1) - 1;
    store_clear(rig.access, database);
    for (size_t i = 0; i < KEYS; i++)
        if (database == STORE_ALL_DATABASES || (int)(i % DATABASES) == database)
            model.entries[i].held = false;
}

static void step_new_limits(void) {
    static const uint64_t memories[] = {0, MIB, 4 * MIB, 64 * MIB};
    static const uint64_t counts[] = {0, 0, 3, 500};
    model.limits = (struct store_limits){memories[below(4)], counts[below(4)],
                                         (enum eviction)below(EVICTION_COUNT), model.compressor && below(4)};
    store_set_limits(rig.access, model.limits);
    model.is_settled = false;
}

/* Where items are kept, limits that were lowered may never hold. */
static void step_settle(void) {
    if (store_settle(rig.access, below(3) ? 0 : INT64_MAX)) model.is_settled |= !may_refuse();
}

/* Loads what is held into a new store with the same limits, which must take it all and evict nothing. */
static void step_restart(void) {
    /* An overdrawn store has yet to evict its items that were given a deadline since. */
    if (model.runs_transactions) rig_tidy();
    let_go_of_held();
    store_unobserve(rig.access, &model.observer);
    int64_t now_ns = rig.now_ns;
    rig_stop();
    rig_start(model.limits);
    store_reserve_fields(rig.store, (struct store_reserved_fields){true, true});
    rig.now_ns = now_ns;
    rig_pass_ms(0);
    store_lock_all(rig.access);
    store_begin_load(rig.access);
    for (size_t number = 0; number < KEYS; number++) {
        char name[2000];
        struct store_key key = key_of(number, name);
        struct entry *entry = &model.entries[number];
        entry->version = 0;
        entry->held &= !is_gone(entry->metadata);
        CHECK(!entry->held || store_put(rig.access, &key, buffer_contents(&entry->value), entry->metadata,
                                        CAUSE_SET) == STORE_OK);
    }
    store_end_load(rig.access);
    store_unlock(rig.access);
    CHECK(rig_stats().counters[COUNTER_EVICTIONS] == 0);
    store_observe(rig.access, &model.observer);
}

static void run_model(unsigned seed, struct store_limits limits, size_t largest_value, bool limits_change) {
    model.random = model.seed = seed;
    model.limits = limits;
    model.largest_value = largest_value;
    model.observer.changed = on_change;
    model.is_settled = true;
    rig_start(limits);
    store_reserve_fields(rig.store, (struct store_reserved_fields){true, true});
    store_observe(rig.access, &model.observer);
    if (limits.compresses) model.compressor = store_compressor_create(rig.access);
    for (model.step = 1; model.step <= (model.runs_transactions ? 8000 : 25000); model.step++) {
        step_on_keys();
        if (model.runs_transactions && below(20) == 0) step_transaction();
        if (below(20) == 0) rig_pass_ms((int64_t)below(20));
        if (below(700) == 0) step_sweep();
        if (below(900) == 0) rig_tidy();
        if (below(model.compressor ? 20000 : 6000) == 0) step_clear();
        if (below(300) == 0) step_settle();
        if (model.compressor && below(10) == 0)
            store_compress(model.compressor, 0, &(struct compression_report){0});
        if (model.compressor && below(200) == 0) text_compress(model.compressor);
        if (!limits_change && !model.compressor && below(5000) == 0) step_restart();
        if (limits_change && below(1500) == 0) step_new_limits();
        if (model.step % 2000 == 0) check_everything();
        if (model.is_settled && (model.limits.max_memory || model.limits.max_items)) check_limits();
    }
    let_go_of_held();
    CHECK(!model.compressor || rig_stats().counters[COUNTER_DECOMPRESSIONS] > 0);
    store_compressor_destroy(model.compressor);
    rig_clear(STORE_ALL_DATABASES);
    cr_assert_eq(rig_stats().bytes + store_loose_bytes(rig.store), 0, "memory was leaked");
    store_unobserve(rig.access, &model.observer);
    rig_stop();
    for (size_t i = 0; i < KEYS; i++) buffer_free(&model.entries[i].value);
    memset(&model, 0, sizeof model);
}

Test(store_model, without_limits) {
    run_model(1, (struct store_limits){0}, 3 * MIB, false);
    run_model(2, (struct store_limits){.max_items = 20000}, 40000, false);
}

static void run_under_each_policy(unsigned seed, uint64_t max_memory, size_t largest_value) {
    for (enum eviction policy = 0; policy < EVICTION_COUNT; policy++)
        run_model(seed + policy, (struct store_limits){max_memory, 0, policy, false}, largest_value, false);
}

Test(store_model, in_a_tiny_cache) {
    run_under_each_policy(10, MIB, 100000);
}

Test(store_model, in_a_cache_of_a_few_shards) {
    run_under_each_policy(20, 8 * MIB, MIB);
}

Test(store_model, in_a_cache_with_slabs) {
    run_under_each_policy(50, 16 * MIB, 3 * MIB);
}

Test(store_model, with_compression) {
    run_model(60, (struct store_limits){4 * MIB, 0, EVICTION_ADAPTIVE, true}, 300000, false);
    run_model(62, (struct store_limits){16 * MIB, 0, EVICTION_LRU, true}, 2 * MIB, false);
    run_model(63, (struct store_limits){MIB, 0, EVICTION_VOLATILE_LRU, true}, 300000, true);
}

Test(store_model, under_an_item_limit) {
    for (enum eviction policy = 0; policy < EVICTION_COUNT; policy++)
        run_model(30 + policy, (struct store_limits){.max_items = 300, .eviction = policy}, 40000, false);
}

Test(store_model, with_transactions_at_the_limit) {
    static const struct store_limits all_limits[] = {
        {.max_memory = MIB}, {.max_memory = 4 * MIB, .max_items = 500}, {.max_items = 100}};
    for (unsigned i = 0; i < COUNT_OF(all_limits) * EVICTION_COUNT; i++) {
        struct store_limits limits = all_limits[i / EVICTION_COUNT];
        limits.eviction = (enum eviction)(i % EVICTION_COUNT);
        model.runs_transactions = true;
        run_model(70 + i, limits, 100000, false);
    }
    model.runs_transactions = true;
    run_model(90, (struct store_limits){MIB, 0, EVICTION_LRU, true}, 100000, true);
}

Test(store_model, while_limits_and_policy_change) {
    for (unsigned seed = 40; seed < 44; seed++) run_model(seed, (struct store_limits){0}, 600000, true);
}
