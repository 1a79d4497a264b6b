#include <stdlib.h>

#include "command/types/collection.h"

void command_sadd(struct call *call) {
    struct edit edit = {.type = ITEM_SET, .kind = EDIT_PUT};
    struct edit_outcome outcome;
    if (call_make_cells(call, ITEM_SET, 2, false, &edit.cells) &&
        call_edit(call, 0, &edit, CAUSE_SADD, &outcome))
        reply_integer(call->reply, (int64_t)outcome.added);
}

void command_srem(struct call *call) {
    collection_remove_members(call, ITEM_SET, CAUSE_SREM);
}

void command_scard(struct call *call) {
    collection_reply_count(call, ITEM_SET);
}

void command_sismember(struct call *call) {
    collection_reply_each(call, ITEM_SET, false, reply_presence);
}

void command_smismember(struct call *call) {
    collection_reply_each(call, ITEM_SET, true, reply_presence);
}

void command_smembers(struct call *call) {
    struct collection set;
    if (!call_open(call, 0, ITEM_SET, STORE_READ, &set)) return;
    reply_set(call->reply, set.count);
    reply_elements(call->reply, &set, (struct ranks){0, set.count}, true, SHAPE_MEMBER);
}

void command_smove(struct call *call) {
    struct collection from, to;
    struct bytes cell;
    if (!call_open(call, 0, ITEM_SET, STORE_PEEK, &from) ||
        (from.count > 0 && !call_open(call, 1, ITEM_SET, STORE_PEEK, &to)))
        return;
    bool found = collection_find(&from, call->arguments[3], NULL);
    if (!found || bytes_equal(call->keys[0].name, call->keys[1].name) ||
        (call_make_cell(call, ITEM_SET, (struct element){.member = call->arguments[3]}, &cell) &&
         call_check_stored(call, store_move_member(call->access, &call->keys[0], &call->keys[1], cell))))
        reply_integer(call->reply, found);
}

/* ---- Unions, intersections and differences ---- */

struct combination {
    const struct call *call;
    struct collection *sets;
    size_t set_count;
    size_t most; /* an intersection stops at this many */
    bool only_counts;
    size_t count;
    struct buffer cells;
};

static void keep(struct combination *combination, const char *cell) {
    combination->count++;
    if (!combination->only_counts) buffer_append_bytes(&combination->cells, cell_at(ITEM_SET, cell));
}

/* Keeps the members of the first set that all the others have, or that none has. */
static void filter_first(struct combination *combination, bool others_have_it) {
    struct collection_cursor cursor;
    collection_seek(combination->sets, 0, &cursor);
    for (size_t left = combination->sets->count; left > 0 && combination->count < combination->most; left--) {
        const char *cell = collection_next_cell(&cursor);
        size_t other = 1;
        while (other < combination->set_count &&
               collection_find(&combination->sets[other], cell_member(cell), NULL) == others_have_it)
            other++;
        if (other == combination->set_count) keep(combination, cell);
    }
}

static size_t count_members(const struct combination *combination) {
    size_t total = 0;
    for (size_t i = 0; i < combination->set_count; i++) total += combination->sets[i].count;
    return total;
}

/* Goes through the sets from the last to the first, and keeps the members that it has not met before, but
 * only from the first `kept_sets`. */
static void keep_unseen(struct combination *combination, size_t kept_sets) {
    size_t total = count_members(combination), mask = ((size_t)2 << floor_log2(total + total / 2 + 1)) - 1;
    const char **seen = (const char **)calloc(mask + 1, sizeof *seen);
    combination->cells.failed = !seen;
    for (size_t set = combination->set_count; seen && set-- > 0;) {
        struct collection_cursor cursor;
        collection_seek(&combination->sets[set], 0, &cursor);
        for (size_t left = combination->sets[set].count; left > 0; left--) {
            const char *cell = collection_next_cell(&cursor);
            size_t slot = store_key(combination->call->access, 0, cell_member(cell)).hash >> 8 & mask;
            while (seen[slot] && !bytes_equal(cell_member(seen[slot]), cell_member(cell)))
                slot = (slot + 1) & mask;
            if (!seen[slot] && set < kept_sets) keep(combination, cell);
            seen[slot] = cell;
        }
    }
    free((void *)seen);
}

static void unite(struct combination *combination) {
    keep_unseen(combination, combination->set_count);
}

static int by_count(const void *one, const void *other) {
    size_t first = ((const struct collection *)one)->count,
           second = ((const struct collection *)other)->count;
    return (first > second) - (first < second);
}

static void intersect(struct combination *combination) {
    qsort(combination->sets, combination->set_count, sizeof *combination->sets, by_count);
    filter_first(combination, true);
}

static void subtract(struct combination *combination) {
    if (combination->sets->count * (combination->set_count - 1) <= count_members(combination)) {
        filter_first(combination, false);
    } else {
        keep_unseen(combination, 1);
    }
}

typedef void set_operation(struct combination *combination);

/* Of the keys from `first_key` on. The caller frees the cells, whatever it returns. */
static bool combine(struct combination *combination, size_t first_key, set_operation *operate) {
    const struct call *call = combination->call;
    combination->set_count = call->key_count - first_key;
    struct collection *sets = malloc(combination->set_count * sizeof *sets);
    if (!sets) return call_fail_memory(call);
    bool is_open = true;
    /* A read may move items, so the views come from a second look. */
    for (size_t i = first_key; is_open && i < call->key_count; i++)
        is_open = call_open(call, i, ITEM_SET, STORE_READ, sets);
    for (size_t i = first_key; is_open && i < call->key_count; i++)
        is_open = call_open(call, i, ITEM_SET, STORE_PEEK, &sets[i - first_key]);
    combination->sets = sets;
    if (is_open) operate(combination);
    free(sets);
    return is_open && (!combination->cells.failed || call_fail_memory(call));
}

static void reply_combination(const struct call *call, set_operation *operate) {
    struct combination combination = {.call = call, .most = SIZE_MAX};
    if (combine(&combination, 0, operate)) {
        reply_set(call->reply, combination.count);
        for (struct bytes cells = buffer_contents(&combination.cells); cells.length > 0;)
            reply_string(call->reply, cell_member(cells_take(ITEM_SET, &cells).data));
    }
    buffer_free(&combination.cells);
}

static void store_combination(const struct call *call, set_operation *operate, enum store_cause cause) {
    struct combination combination = {.call = call, .most = SIZE_MAX};
    if (combine(&combination, 1, operate)) {
        struct whole_collection set = {ITEM_SET, buffer_contents(&combination.cells), STORE_PLAIN, 0};
        if (call_check_stored(call, store_put_collection(call->access, call->keys, &set, cause)))
            reply_integer(call->reply, (int64_t)combination.count);
    }
    buffer_free(&combination.cells);
}

void command_sunion(struct call *call) {
    reply_combination(call, unite);
}

void command_sinter(struct call *call) {
    reply_combination(call, intersect);
}

void command_sdiff(struct call *call) {
    reply_combination(call, subtract);
}

void command_sunionstore(struct call *call) {
    store_combination(call, unite, CAUSE_SUNIONSTORE);
}

void command_sinterstore(struct call *call) {
    store_combination(call, intersect, CAUSE_SINTERSTORE);
}

void command_sdiffstore(struct call *call) {
    store_combination(call, subtract, CAUSE_SDIFFSTORE);
}

void command_sintercard(struct call *call) {
    int64_t keys = 0, limit = 0;
    if (!call_at_least(call, 1, 1, "numkeys should be greater than 0", &keys) ||
        !call_require(call, (size_t)keys <= call->count - 2,
                      "Number of keys can't be greater than number of args"))
        return;
    for (size_t i = 2 + (size_t)keys; i < call->count; i += 2) {
        bool is_limit = call_has_word(call, i, "limit") && i + 1 < call->count;
        if (!(is_limit ? call_at_least(call, i + 1, 0, "LIMIT can't be negative", &limit)
                       : call_fail_syntax(call, i)))
            return;
    }
    struct combination combination = {
        .call = call, .most = limit ? (size_t)limit : SIZE_MAX, .only_counts = true};
    if (combine(&combination, 0, intersect)) reply_integer(call->reply, (int64_t)combination.count);
}
