/* Random edits of collections against plain arrays, under limits that refuse and evict. */
#include <criterion/criterion.h>
#include <stdio.h>
#include <stdlib.h>

#include "store/collections.h"
#include "store/rig.h"

enum { KEYS = 8, MEMBERS = 6000, MOST_ELEMENTS = 4 * MEMBERS, MOST_BATCH = 600, NAME_BYTES = 24 };

/* A member is a number, and so is a hash's value or a score. */
struct pair {
    uint32_t member, value;
};

static struct model {
    size_t count;
    struct pair pairs[MOST_ELEMENTS + MOST_BATCH]; /* a list's by rank, and the others by member */
    bool has[MEMBERS];
} models[KEYS], before;

static uint64_t state;
static size_t refusals, evictions, large_checks, packed_checks;

static size_t below(size_t bound) {
    return rig_random(&state) % bound;
}

static enum item_type type_of(size_t key) {
    return (enum item_type)(ITEM_HASH + key % 4);
}

/* Mostly short; a few are longer than a page, or than any leaf that is shared. */
static size_t length_for(uint32_t number) {
    return number % 997 == 0 ? 40000 : number % 211 == 0 ? 3000 + number % 3000 : number % 53;
}

static struct element element_of(struct pair pair) {
    static char member[NAME_BYTES + 40000];
    size_t length = (size_t)snprintf(member, NAME_BYTES, "%u:", pair.member);
    bytes_copy(member + length, rig_value(pair.member, length_for(pair.member)));
    return (struct element){{member, length + length_for(pair.member)},
                            rig_value(pair.value, length_for(pair.value)),
                            pair.value % 40 * 0.5 - 5};
}

static struct bytes cells_of(enum item_type type, const struct pair *pairs, size_t count) {
    static char cells[MOST_BATCH * 90000];
    char *end = cells;
    for (size_t i = 0; i < count; i++) {
        struct element element = element_of(pairs[i]);
        end = cell_write(type, end, &element);
    }
    return (struct bytes){cells, (size_t)(end - cells)};
}

static uint32_t number_of(struct bytes member) {
    return (uint32_t)strtoul(member.data, NULL, 10);
}

static void check_element(size_t key, const struct collection *collection, size_t rank,
                          struct element element) {
    const struct model *model = &models[key];
    enum item_type type = type_of(key);
    struct element wanted = element_of(model->pairs[type == ITEM_LIST ? rank : number_of(element.member)]);
    bool is_right =
        bytes_equal(element.member, wanted.member) &&
        (type == ITEM_LIST ||
         (model->has[number_of(element.member)] && collection_find(collection, wanted.member, &element))) &&
        (type != ITEM_HASH || bytes_equal(element.value, wanted.value)) &&
        (type != ITEM_SORTED_SET ||
         (element.score == wanted.score && collection_rank(collection, wanted.score, wanted.member) == rank));
    if (!is_right) cr_assert_fail("rank %zu of key %zu is wrong", rank, key);
}

static void count_visit(void *count, const struct element *element) {
    (void)element;
    ++*(size_t *)count;
}

static void check_whole(size_t key, const struct collection *collection) {
    bool forwards = below(2);
    size_t count = collection->count, scanned = 0;
    struct collection_cursor cursor;
    struct element last = {0};
    collection_seek(collection, forwards ? 0 : count, &cursor);
    for (size_t i = 0; i < count; i++) {
        struct element element = collection_advance(&cursor, forwards);
        check_element(key, collection, forwards ? i : count - 1 - i, element);
        if (i > 0 && (forwards ? element.score < last.score : element.score > last.score))
            cr_assert_fail("the scores of key %zu are out of order", key);
        last = element;
    }
    ++*(collection->is_large ? &large_checks : &packed_checks);
    if (type_of(key) == ITEM_LIST) return;
    for (uint64_t position = 0; (position = collection_scan(collection, position, 7, count_visit, &scanned));)
        continue;
    cr_assert_eq(scanned, count);
}

/* With the key locked. Notices an eviction. */
static void open_checked(size_t key, const struct store_key *name, struct collection *collection) {
    cr_assert(store_open_collection(rig.access, name, type_of(key), STORE_READ, collection));
    if (collection->count == 0 && models[key].count > 0) {
        memset(&models[key], 0, sizeof *models);
        evictions++;
    }
    cr_assert_eq(collection->count, models[key].count);
}

static void splice_list(struct model *model, size_t start, size_t removed, const struct pair *pairs,
                        size_t added) {
    memmove(model->pairs + start + added, model->pairs + start + removed,
            (model->count - start - removed) * sizeof *pairs);
    if (added) memcpy(model->pairs + start, pairs, added * sizeof *pairs);
    model->count += added - removed;
}

static void set_member(struct model *model, struct pair pair, bool has) {
    model->count += (size_t)has - model->has[pair.member];
    model->has[pair.member] = has;
    model->pairs[pair.member] = pair;
}

static struct edit plan_list_edit(struct model *model, const struct pair *pairs, size_t count, bool grows) {
    size_t start = (size_t[]){0, model->count, below(model->count + 1)}[below(3)];
    if (grows && model->count < MOST_ELEMENTS) {
        bool replaces = start < model->count && below(4) == 0;
        splice_list(model, start, replaces, pairs, count = replaces ? 1 : count);
        return (struct edit){ITEM_LIST, replaces ? EDIT_REPLACE : EDIT_INSERT, 0, start,
                             0,         cells_of(ITEM_LIST, pairs, count)};
    }
    size_t removed = size_min(count, model->count - start);
    splice_list(model, start, removed, NULL, 0);
    return (struct edit){ITEM_LIST, EDIT_CUT, .start = start, .count = count};
}

/* Changes the model, and returns the edit that should do the same. */
static struct edit plan_edit(size_t key, const struct collection *collection, bool grows) {
    static struct pair pairs[MOST_BATCH];
    struct model *model = &models[key];
    enum item_type type = type_of(key);
    size_t count = 1 + below((size_t[]){1, 1, 4, 30, MOST_BATCH}[below(5)]), start = below(model->count + 1);
    for (size_t i = 0; i < count; i++)
        pairs[i] = (struct pair){(uint32_t)below(MEMBERS), (uint32_t)below(100000)};
    if (type == ITEM_LIST) return plan_list_edit(model, pairs, count, grows);
    for (size_t i = 0; !grows && i < count && start + i < model->count; i++)
        pairs[i].member = number_of(collection_at(collection, start + i).member);
    bool cuts = !grows && type == ITEM_SORTED_SET && below(2);
    for (size_t i = 0; i < (cuts ? size_min(count, collection->count - start) : count); i++)
        set_member(model, pairs[i], grows);
    if (cuts) return (struct edit){type, EDIT_CUT, .start = start, .count = count};
    return (struct edit){type, grows ? EDIT_PUT : EDIT_REMOVE,
                         .cells = cells_of(grows ? type : ITEM_SET, pairs, count)};
}

/* Holds leaves as a save does, and checks on letting go that they have not changed. */
static struct held {
    struct blob *blob;
    struct bytes cells;
    uint64_t checksum;
} held[4096];
static size_t held_count;

static void hold(void *context, struct bytes cells, struct blob *blob) {
    (void)context;
    if (!blob || held_count == COUNT_OF(held)) return;
    blob_hold(blob);
    held[held_count++] = (struct held){blob, cells, XXH3_64bits(cells.data, cells.length)};
}

static void let_go(void) {
    for (; held_count > 0; blob_release(held[--held_count].blob)) {
        const struct held *last = &held[held_count - 1];
        if (XXH3_64bits(last->cells.data, last->cells.length) != last->checksum)
            cr_assert_fail("a held leaf changed");
    }
}

static void take_step(size_t key, bool grows) {
    struct store_key name = rig_key(rig_name(key));
    struct collection collection;
    store_lock(rig.access, &name);
    open_checked(key, &name, &collection);
    if (below(40) == 0) collection_visit_cells(&collection, hold, NULL);
    before = models[key];
    struct edit edit = plan_edit(key, &collection, grows);
    enum store_result result = store_edit(rig.access, &name, &edit, CAUSE_SADD, NULL);
    if (result != STORE_OK) {
        cr_assert(edit.kind != EDIT_CUT && edit.kind != EDIT_REMOVE, "a removal was refused");
        models[key] = before;
        refusals++;
    }
    size_t evictions_before = evictions;
    open_checked(key, &name, &collection);
    cr_assert_eq(evictions, evictions_before, "an edit evicted its own key");
    if (below(result == STORE_OK ? 40 : 4) == 0) check_whole(key, &collection);
    if (below(20) == 0) store_set_metadata(rig.access, &name, below(2) ? STORE_PLAIN : rig_ttl(1000000));
    store_unlock(rig.access);
}

static void check_keys(const size_t *keys, size_t count) {
    for (size_t i = 0; i < count; i++) {
        struct store_key name = rig_key(rig_name(keys[i]));
        struct collection collection;
        store_lock(rig.access, &name);
        open_checked(keys[i], &name, &collection);
        store_unlock(rig.access);
    }
}

/* Edits a few keys, and only reads one more. None of them may be evicted before the transaction ends. */
static void run_transaction(bool grows) {
    size_t keys[] = {below(KEYS), below(KEYS), below(KEYS), below(KEYS)};
    store_lock_for_script(rig.access);
    store_begin_transaction(rig.access);
    check_keys(keys, COUNT_OF(keys));
    size_t evictions_before = evictions;
    for (size_t i = 1; i < COUNT_OF(keys); i++) take_step(keys[i], grows);
    check_keys(keys, COUNT_OF(keys));
    cr_assert_eq(evictions, evictions_before, "a transaction evicted one of its keys");
    store_unlock(rig.access);
}

static void run(struct store_limits limits, size_t steps, bool runs_transactions) {
    rig_start(limits);
    state = limits.max_memory + limits.eviction;
    for (size_t step = 0; step < steps; step++) {
        bool is_growing = step < steps / 2;
        take_step(below(KEYS), below(10) < (is_growing ? 8U : 2U));
        if (step % 100 == 99) let_go();
        if (runs_transactions && step % 4 == 0) run_transaction(below(10) < (is_growing ? 8U : 2U));
        if (step % 20 == 0) rig_check_usage();
        if (!rig_is_within_limits(runs_transactions && limits.eviction >= EVICTION_NONE))
            cr_assert_fail("over the limit at step %zu", step);
    }
    let_go();
    cr_assert(large_checks > 0 && packed_checks > 0);
    for (size_t key = 0; key < KEYS / 2; key++) rig_delete(rig_name(key));
    rig_clear(STORE_ALL_DATABASES);
    rig_tidy();
    cr_assert_eq(rig_stats().bytes, 0);
    cr_assert_eq(store_loose_bytes(rig.store), 0);
}

TestSuite(collection_model, .fini = rig_stop);

Test(collection_model, with_no_limit) {
    run((struct store_limits){0}, 5000, false);
    cr_assert_eq(refusals + evictions, 0);
}

Test(collection_model, a_refused_edit_changes_nothing) {
    run((struct store_limits){.max_memory = 3 << 20, .eviction = EVICTION_NONE}, 2500, false);
    cr_assert(refusals > 0 && evictions == 0);
}

Test(collection_model, collections_are_evicted_whole) {
    run((struct store_limits){.max_memory = 1 << 20, .eviction = EVICTION_ADAPTIVE}, 2500, false);
    cr_assert_gt(evictions, 0);
}

Test(collection_model, under_lru) {
    run((struct store_limits){.max_memory = 2 << 20, .eviction = EVICTION_LRU}, 2500, false);
    cr_assert_gt(evictions, 0);
}

Test(collection_model, with_only_some_to_evict) {
    run((struct store_limits){.max_memory = 1 << 20, .eviction = EVICTION_VOLATILE_ADAPTIVE}, 2500, false);
    cr_assert(refusals > 0 && evictions > 0);
}

Test(collection_model, in_transactions_that_evict) {
    run((struct store_limits){.max_memory = 1 << 20, .eviction = EVICTION_ADAPTIVE}, 1200, true);
    cr_assert_gt(evictions, 0);
}

Test(collection_model, in_transactions_with_only_some_to_evict) {
    run((struct store_limits){.max_memory = 1 << 20, .eviction = EVICTION_VOLATILE_LRU}, 1200, true);
    cr_assert(refusals > 0 && evictions > 0);
}
