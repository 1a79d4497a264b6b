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

/* ---- Unions, intersections and differences ----
 *
 * The sets may fill the cache, and a request may name a million of them, so nothing here takes memory in
 * proportion to either. Members go straight into the reply, or into the cells of the set that is to be
 * stored. A set is opened when it is needed and then forgotten, which is safe because a look with STORE_PEEK
 * moves no item. */

enum {
    BLOCK_MEMBERS = 1024,
    LEAST_PASS_MEMBERS = 16 << 10,
    MOST_TABLE_SHARE_OF_BUDGET = 8,
    MEMBERS_LIKE_ONE_OPENING = 8, /* opening a set costs about as much as visiting so many members */
};

struct combination {
    const struct call *call;
    size_t first_key;
    size_t most; /* an intersection stops at this many members */
    /* Where members go. With neither, they are only counted. */
    struct reply *reply;
    struct buffer *cells;
    size_t count;
    /* Of the sets. */
    size_t members, packed_members, smallest_key;
};

static void open_set(const struct combination *combination, size_t key, struct collection *set) {
    store_open_collection(combination->call->access, &combination->call->keys[key], ITEM_SET, STORE_PEEK,
                          set);
}

static void keep(struct combination *combination, const char *cell) {
    combination->count++;
    if (combination->reply) reply_string(combination->reply, cell_member(cell));
    if (combination->cells) buffer_append_bytes(combination->cells, cell_at(ITEM_SET, cell));
}

static bool wants_more(const struct combination *combination) {
    const struct buffer *result = combination->reply ? combination->reply->out : combination->cells;
    return combination->count < combination->most && !(result && result->failed);
}

/* ---- Filtering one set by the others ---- */

/* Returns how many of the cells are left, which are moved to the front. */
static size_t filter_block(const struct combination *combination, size_t own_key, bool others_have_it,
                           const char **cells, size_t count) {
    for (size_t key = combination->first_key; key < combination->call->key_count && count > 0; key++) {
        if (key == own_key) continue;
        struct collection other;
        open_set(combination, key, &other);
        size_t left = 0;
        for (size_t i = 0; i < count; i++)
            if (collection_find(&other, cell_member(cells[i]), NULL) == others_have_it)
                cells[left++] = cells[i];
        count = left;
    }
    return count;
}

/* Keeps those members of one set that all the others have, or that none of them has. */
static void filter(struct combination *combination, size_t key, bool others_have_it) {
    struct collection set;
    struct collection_cursor cursor;
    open_set(combination, key, &set);
    collection_seek(&set, 0, &cursor);
    for (size_t unseen = set.count; unseen > 0 && wants_more(combination);) {
        const char *cells[BLOCK_MEMBERS];
        size_t count = size_min(unseen, BLOCK_MEMBERS);
        unseen -= count;
        for (size_t i = 0; i < count; i++) cells[i] = collection_next_cell(&cursor);
        count = filter_block(combination, key, others_have_it, cells, count);
        for (size_t i = 0; i < count && wants_more(combination); i++) keep(combination, cells[i]);
    }
}

/* ---- Going through all sets ----
 *
 * A hash table of the members that have been seen tells which are new. To keep the table small, the work is
 * done in passes, each for the members whose hash lies in one range. A large set is ordered by that hash, so
 * a pass reads only its own stretch of it. A packed set is read whole in every pass, so the more of those
 * there are, the larger the table and the fewer the passes. */

struct pass {
    uint64_t first_hash, last_hash;
    const char **seen;
    size_t mask;
};

/* False if the member has been seen before. */
static bool note_member(const struct pass *pass, const char *cell, uint64_t hash) {
    size_t slot = hash & pass->mask;
    while (pass->seen[slot] && !bytes_equal(cell_member(pass->seen[slot]), cell_member(cell)))
        slot = (slot + 1) & pass->mask;
    bool is_new = !pass->seen[slot];
    pass->seen[slot] = cell;
    return is_new;
}

static void visit_set(struct combination *combination, const struct pass *pass, size_t key, bool keeps) {
    struct collection set;
    struct collection_cursor cursor;
    size_t rank = 0;
    open_set(combination, key, &set);
    if (set.is_large) {
        tree_seek(&set.trees[0], pass->first_hash, bytes_of(""), &cursor.in_tree);
        rank = tree_rank(&set.trees[0], &cursor.in_tree);
    }
    collection_seek(&set, rank, &cursor);
    for (; rank < set.count; rank++) {
        const char *cell = collection_next_cell(&cursor);
        /* The hash of a key in database 0 is the one by which a tree orders its members. */
        uint64_t hash = store_key(combination->call->access, 0, cell_member(cell)).hash;
        if (hash > pass->last_hash && set.is_large) break;
        if (hash >= pass->first_hash && hash <= pass->last_hash && note_member(pass, cell, hash) && keeps)
            keep(combination, cell);
    }
}

/* Goes through the sets from the last to the first, and keeps each member that it has not seen before, if
 * that is in one of the keys before `kept_keys_end`. False if memory is short. */
static bool keep_unseen(struct combination *combination, size_t kept_keys_end) {
    const struct call *call = combination->call;
    size_t reread = combination->packed_members + call->key_count * MEMBERS_LIKE_ONE_OPENING;
    size_t affordable = call->options->max_client_buffers / MOST_TABLE_SHARE_OF_BUDGET / (4 * sizeof(char *));
    size_t per_pass = size_max(LEAST_PASS_MEMBERS, size_min(reread / 4, affordable));
    size_t passes = combination->members / per_pass + 1;
    /* The hash has a secret, so the members spread evenly and no pass comes near twice its share. */
    size_t slots = (size_t)4 << floor_log2(combination->members / passes + 1);
    struct pass pass = {.seen = (const char **)request_arena_allocate(&call->session->executor->arena,
                                                                      slots * sizeof *pass.seen),
                        .mask = slots - 1};
    if (!pass.seen) return false;
    for (size_t number = 1; number <= passes && wants_more(combination); number++) {
        pass.last_hash = number == passes ? UINT64_MAX : UINT64_MAX / passes * number;
        memset((void *)pass.seen, 0, slots * sizeof *pass.seen);
        for (size_t key = call->key_count; key-- > combination->first_key;)
            visit_set(combination, &pass, key, key < kept_keys_end);
        pass.first_hash = pass.last_hash + 1;
    }
    return true;
}

/* ---- The three operations ---- */

/* False if memory is short. */
typedef bool set_operation(struct combination *combination);

static bool unite(struct combination *combination) {
    return keep_unseen(combination, combination->call->key_count);
}

static bool intersect(struct combination *combination) {
    filter(combination, combination->smallest_key, true);
    return true;
}

static bool subtract(struct combination *combination) {
    struct collection first;
    open_set(combination, combination->first_key, &first);
    size_t others = combination->call->key_count - combination->first_key - 1;
    if (first.count * others > combination->members)
        return keep_unseen(combination, combination->first_key + 1);
    filter(combination, combination->first_key, false);
    return true;
}

/* Reads each key, which may move items, and sizes the sets up. False after an error. */
static bool survey(struct combination *combination) {
    size_t least = SIZE_MAX;
    for (size_t key = combination->first_key; key < combination->call->key_count; key++) {
        struct collection set;
        if (!call_open(combination->call, key, ITEM_SET, STORE_READ, &set)) return false;
        combination->members += set.count;
        if (!set.is_large) combination->packed_members += set.count;
        if (set.count < least) combination->smallest_key = key;
        least = size_min(least, set.count);
    }
    return true;
}

static void reply_combination(const struct call *call, set_operation *operate) {
    struct combination combination = {.call = call, .most = SIZE_MAX, .reply = call->reply};
    if (!survey(&combination)) return;
    struct reply_mark mark = reply_begin_set(call->reply);
    if (operate(&combination)) {
        reply_end_set(call->reply, &mark, combination.count);
    } else {
        call_check_stored_since(call, &mark, STORE_NO_MEMORY);
    }
}

static void store_combination(const struct call *call, set_operation *operate, enum store_cause cause) {
    struct buffer cells = {.payer = &call_claim(call)->for_scratch};
    struct combination combination = {.call = call, .first_key = 1, .most = SIZE_MAX, .cells = &cells};
    if (!survey(&combination)) return;
    bool is_whole = operate(&combination) && !cells.failed;
    struct whole_collection set = {ITEM_SET, buffer_contents(&cells), STORE_PLAIN, 0};
    if (call_check_stored(call, is_whole ? store_put_collection(call->access, call->keys, &set, cause)
                                         : STORE_NO_MEMORY))
        reply_integer(call->reply, (int64_t)combination.count);
    buffer_free(&cells);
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
    struct combination combination = {.call = call, .most = limit ? (size_t)limit : SIZE_MAX};
    if (survey(&combination) && intersect(&combination))
        reply_integer(call->reply, (int64_t)combination.count);
}
