#include <stdlib.h>

#include "command/types/collection.h"

/* ---- The ends ---- */

static struct edit insertion_at_end(struct bytes cells, bool is_left) {
    return (struct edit){ITEM_LIST, EDIT_INSERT, .start = is_left ? 0 : SIZE_MAX, .cells = cells};
}

static void push(const struct call *call, bool is_left) {
    struct edit edit = insertion_at_end(bytes_of(""), is_left);
    struct edit_outcome outcome;
    if (call_make_cells(call, ITEM_LIST, 2, is_left, &edit.cells) &&
        call_edit(call, 0, &edit, is_left ? CAUSE_LPUSH : CAUSE_RPUSH, &outcome))
        reply_integer(call->reply, (int64_t)outcome.count);
}

void command_lpush(struct call *call) {
    push(call, true);
}

void command_rpush(struct call *call) {
    push(call, false);
}

static void push_if_present(const struct call *call, bool is_left) {
    struct collection list;
    if (!call_open(call, 0, ITEM_LIST, STORE_PEEK, &list)) return;
    if (list.count) {
        push(call, is_left);
    } else {
        reply_integer(call->reply, 0);
    }
}

void command_lpushx(struct call *call) {
    push_if_present(call, true);
}

void command_rpushx(struct call *call) {
    push_if_present(call, false);
}

static void pop(const struct call *call, bool is_left) {
    int64_t wanted = 1;
    bool has_count = call->count == 3;
    struct collection list;
    if ((call->count > 3 && !call_fail_arity(call)) || (has_count && !call_pop_count(call, 2, &wanted)) ||
        !call_open(call, 0, ITEM_LIST, STORE_PEEK, &list))
        return;
    if (list.count == 0) {
        (has_count ? reply_null_array : reply_null)(call->reply);
        return;
    }
    size_t count = size_min((size_t)wanted, list.count);
    struct reply_mark mark = call_reply_first(call);
    if (has_count) reply_array(call->reply, count);
    collection_pop(call, &list, count, is_left, is_left ? CAUSE_LPOP : CAUSE_RPOP, &mark, SHAPE_MEMBER);
}

void command_lpop(struct call *call) {
    pop(call, true);
}

void command_rpop(struct call *call) {
    pop(call, false);
}

/* The push comes first, for it is what can be refused. */
static void move(const struct call *call, bool from_left, bool to_left) {
    struct collection list;
    struct bytes cell;
    if (!call_open(call, 0, ITEM_LIST, STORE_PEEK, &list)) return;
    if (list.count == 0) {
        reply_null(call->reply);
        return;
    }
    size_t rank = from_left ? 0 : list.count - 1;
    size_t shift = to_left && bytes_equal(call->keys[0].name, call->keys[1].name);
    struct edit removal = {ITEM_LIST, EDIT_CUT, .start = rank + shift, .count = 1};
    if (!call_make_cell(call, ITEM_LIST, collection_at(&list, rank), &cell)) return;
    struct reply_mark mark = call_reply_first(call);
    reply_string(call->reply, cell_member(cell.data));
    if (!call_reply_has_fitted(call, &mark, false)) return;
    struct edit insertion = insertion_at_end(cell, to_left);
    enum store_result result =
        store_edit(call->access, &call->keys[1], &insertion, to_left ? CAUSE_LPUSH : CAUSE_RPUSH, NULL);
    if (result == STORE_OK)
        result = store_edit(call->access, call->keys, &removal, from_left ? CAUSE_LPOP : CAUSE_RPOP, NULL);
    call_check_stored_since(call, &mark, result);
}

/* Which of two words an argument is. */
static bool read_choice(const struct call *call, size_t index, const char *first, const char *second,
                        bool *is_first) {
    *is_first = call_has_word(call, index, first);
    return *is_first || call_has_word(call, index, second) || call_fail_syntax(call, index);
}

void command_lmove(struct call *call) {
    bool from_left = false, to_left = false;
    if (read_choice(call, 3, "left", "right", &from_left) && read_choice(call, 4, "left", "right", &to_left))
        move(call, from_left, to_left);
}

void command_rpoplpush(struct call *call) {
    move(call, false, true);
}

/* ---- By position ---- */

void command_llen(struct call *call) {
    collection_reply_count(call, ITEM_LIST);
}

/* The third word as a rank, which is past the end if there is no such element. */
static bool read_rank(const struct call *call, const struct collection *list, size_t *rank) {
    int64_t index = 0;
    if (!call_integer(call, 2, &index)) return false;
    *rank = (size_t)index + (index < 0 ? list->count : 0);
    return true;
}

void command_lindex(struct call *call) {
    struct collection list;
    size_t rank = 0;
    if (!call_open(call, 0, ITEM_LIST, STORE_READ, &list) || (list.count && !read_rank(call, &list, &rank)))
        return;
    if (rank < list.count) {
        reply_string(call->reply, collection_at(&list, rank).member);
    } else {
        reply_null(call->reply);
    }
}

void command_lset(struct call *call) {
    struct collection list;
    struct edit edit = {.type = ITEM_LIST, .kind = EDIT_REPLACE};
    if (call_open(call, 0, ITEM_LIST, STORE_PEEK, &list) &&
        call_require(call, list.count > 0, "no such key") && read_rank(call, &list, &edit.start) &&
        call_require(call, edit.start < list.count, "index out of range") &&
        call_make_cells(call, ITEM_LIST, 3, false, &edit.cells) &&
        call_edit(call, 0, &edit, CAUSE_LSET, NULL))
        reply_ok(call->reply);
}

static bool find_ranks(const struct call *call, enum store_look look, struct collection *list,
                       struct ranks *ranks) {
    int64_t first = 0, last = 0;
    if (!call_integer(call, 2, &first) || !call_integer(call, 3, &last) ||
        !call_open(call, 0, ITEM_LIST, look, list))
        return false;
    *ranks = ranks_between(first, last, list->count);
    return true;
}

void command_lrange(struct call *call) {
    struct collection list;
    struct ranks ranks;
    if (find_ranks(call, STORE_READ, &list, &ranks))
        reply_ranks(call->reply, &list, ranks, true, SHAPE_MEMBER);
}

void command_ltrim(struct call *call) {
    struct collection list;
    struct ranks ranks;
    if (find_ranks(call, STORE_PEEK, &list, &ranks) &&
        call_edit(call, 0, &(struct edit){ITEM_LIST, EDIT_KEEP, .start = ranks.start, .count = ranks.count},
                  CAUSE_LTRIM, NULL))
        reply_ok(call->reply);
}

/* ---- By value ---- */

struct search {
    struct collection_cursor cursor;
    struct bytes wanted;
    bool forwards;
    size_t seen, most_seen;
};

static void begin_search(struct search *search, const struct collection *list, struct bytes wanted,
                         bool forwards) {
    *search = (struct search){.wanted = wanted, .forwards = forwards, .most_seen = list->count};
    collection_seek(list, forwards ? 0 : list->count, &search->cursor);
}

/* The rank of the next match, or -1. */
static int64_t search_on(struct search *search) {
    while (search->seen < search->most_seen) {
        search->seen++;
        if (bytes_equal(collection_advance(&search->cursor, search->forwards).member, search->wanted))
            return (int64_t)(search->forwards ? search->seen - 1
                                              : search->cursor.collection->count - search->seen);
    }
    return -1;
}

void command_linsert(struct call *call) {
    bool is_after = false;
    struct collection list;
    if (!read_choice(call, 2, "after", "before", &is_after) ||
        !call_open(call, 0, ITEM_LIST, STORE_PEEK, &list))
        return;
    struct search search;
    begin_search(&search, &list, call->arguments[3], true);
    int64_t rank = search_on(&search);
    struct edit edit = {ITEM_LIST, EDIT_INSERT, .start = (size_t)rank + is_after};
    if (rank < 0) {
        reply_integer(call->reply, list.count ? -1 : 0);
    } else if (call_make_cells(call, ITEM_LIST, 4, false, &edit.cells) &&
               call_edit(call, 0, &edit, CAUSE_LINSERT, NULL)) {
        reply_integer(call->reply, (int64_t)list.count + 1);
    }
}

void command_lrem(struct call *call) {
    int64_t count = 0;
    if (!call_signed_count(call, 2, &count)) return;
    struct edit edit = {ITEM_LIST, count < 0 ? EDIT_REMOVE_LAST : EDIT_REMOVE_FIRST,
                        .count = count ? (size_t)llabs(count) : SIZE_MAX};
    struct edit_outcome outcome;
    if (call_make_cells(call, ITEM_LIST, 3, false, &edit.cells) &&
        call_edit(call, 0, &edit, CAUSE_LREM, &outcome))
        reply_integer(call->reply, (int64_t)outcome.removed);
}

struct position_options {
    int64_t match;     /* the first one to give, from the end if it is negative */
    int64_t count;     /* 0: all; -1: one, and not in an array */
    int64_t most_seen; /* 0: all */
};

static bool parse_position_option(const struct call *call, size_t index, struct position_options *options) {
    if (index + 1 == call->count) return call_fail_syntax(call, index);
    if (call_has_word(call, index, "count"))
        return call_at_least(call, index + 1, 0, "COUNT can't be negative", &options->count);
    if (call_has_word(call, index, "maxlen"))
        return call_at_least(call, index + 1, 0, "MAXLEN can't be negative", &options->most_seen);
    if (!call_has_word(call, index, "rank")) return call_fail_syntax(call, index);
    return call_signed_count(call, index + 1, &options->match) &&
           call_require(
               call, options->match != 0,
               "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use "
               "negative to start from the end of the list");
}

static void reply_positions(struct reply *reply, struct search *search, size_t most) {
    struct search ahead = *search;
    size_t count = 0;
    while (count < most && search_on(&ahead) >= 0) count++;
    reply_array(reply, count);
    while (count-- > 0) reply_integer(reply, search_on(search));
}

void command_lpos(struct call *call) {
    struct position_options options = {.match = 1, .count = -1};
    for (size_t i = 3; i < call->count; i += 2)
        if (!parse_position_option(call, i, &options)) return;
    struct collection list;
    if (!call_open(call, 0, ITEM_LIST, STORE_READ, &list)) return;
    struct search search;
    begin_search(&search, &list, call->arguments[2], options.match > 0);
    if (options.most_seen) search.most_seen = size_min(list.count, (size_t)options.most_seen);
    for (int64_t match = 1; match < llabs(options.match) && search_on(&search) >= 0;) match++;
    if (options.count >= 0) {
        reply_positions(call->reply, &search, options.count ? (size_t)options.count : SIZE_MAX);
        return;
    }
    int64_t rank = search_on(&search);
    if (rank >= 0) {
        reply_integer(call->reply, rank);
    } else {
        reply_null(call->reply);
    }
}
