/* Commands on single members of a sorted set, and on its ends. */
#include <math.h>

#include "command/types/collection.h"

struct add_options {
    unsigned conditions;
    bool counts_changes, increments;
    size_t first; /* the first score */
};

static bool parse_add_options(const struct call *call, struct add_options *options) {
    for (size_t *index = &options->first; *index < call->count; ++*index) {
        unsigned condition = call_has_word(call, *index, "nx")   ? PUT_ONLY_NEW
                             : call_has_word(call, *index, "xx") ? PUT_ONLY_PRESENT
                             : call_has_word(call, *index, "gt") ? PUT_ONLY_GREATER
                             : call_has_word(call, *index, "lt") ? PUT_ONLY_LESS
                                                                 : 0;
        bool is_ch = call_has_word(call, *index, "ch"), is_incr = call_has_word(call, *index, "incr");
        if (!condition && !is_ch && !is_incr) break;
        options->conditions |= condition;
        options->counts_changes |= is_ch;
        options->increments |= is_incr;
    }
    size_t words = call->count - options->first;
    unsigned conditions = options->conditions;
    if (words == 0 || words % 2) return call_fail_syntax(call, call->count);
    return call_require(call, !(conditions & PUT_ONLY_NEW && conditions & PUT_ONLY_PRESENT),
                        "XX and NX options at the same time are not compatible") &&
           call_require(call, __builtin_popcount(conditions & ~(unsigned)PUT_ONLY_PRESENT) <= 1,
                        "GT, LT, and/or NX options at the same time are not compatible") &&
           call_require(call, !options->increments || words == 2,
                        "INCR option supports a single increment-element pair");
}

static void increment(const struct call *call, const struct add_options *options) {
    struct element element = {.member = call->arguments[options->first + 1]}, old = {0};
    struct collection set;
    if (!call_score(call, options->first, &element.score) ||
        !call_check_value_size(call, element.member.length) ||
        !call_open(call, 0, ITEM_SORTED_SET, STORE_PEEK, &set))
        return;
    bool found = collection_find(&set, element.member, &old);
    unsigned objections = found ? PUT_ONLY_NEW : PUT_ONLY_PRESENT;
    if (found) {
        element.score += old.score;
        objections |= (element.score <= old.score ? PUT_ONLY_GREATER : 0) |
                      (element.score >= old.score ? PUT_ONLY_LESS : 0);
    }
    struct edit edit = {.type = ITEM_SORTED_SET, .kind = EDIT_PUT};
    if (options->conditions & objections) {
        reply_null(call->reply);
    } else if (call_require(call, !isnan(element.score), "resulting score is not a number (NaN)") &&
               call_make_cell(call, ITEM_SORTED_SET, element, &edit.cells) &&
               call_edit(call, 0, &edit, CAUSE_ZINCR, NULL)) {
        reply_score(call->reply, element.score);
    }
}

static void add(const struct call *call, bool increments) {
    struct add_options options = {.increments = increments, .first = 2};
    if (!parse_add_options(call, &options)) return;
    struct edit edit = {ITEM_SORTED_SET, EDIT_PUT, .conditions = options.conditions};
    struct edit_outcome outcome;
    if (options.increments) {
        increment(call, &options);
    } else if (call_make_cells(call, ITEM_SORTED_SET, options.first, false, &edit.cells) &&
               call_edit(call, 0, &edit, CAUSE_ZADD, &outcome)) {
        reply_integer(call->reply, (int64_t)(outcome.added + (options.counts_changes ? outcome.updated : 0)));
    }
}

void command_zadd(struct call *call) {
    add(call, false);
}

void command_zincrby(struct call *call) {
    add(call, true);
}

void command_zrem(struct call *call) {
    collection_remove_members(call, ITEM_SORTED_SET, CAUSE_ZREM);
}

void command_zcard(struct call *call) {
    collection_reply_count(call, ITEM_SORTED_SET);
}

static void reply_score_or_null(struct reply *reply, const struct element *element) {
    if (element) {
        reply_score(reply, element->score);
    } else {
        reply_null(reply);
    }
}

void command_zscore(struct call *call) {
    collection_reply_each(call, ITEM_SORTED_SET, false, reply_score_or_null);
}

void command_zmscore(struct call *call) {
    collection_reply_each(call, ITEM_SORTED_SET, true, reply_score_or_null);
}

static void reply_rank(const struct call *call, bool forwards) {
    bool with_score = call->count == 4;
    struct collection set;
    struct element element;
    if ((call->count > 4 && !call_fail_arity(call)) ||
        (with_score && !call_has_word(call, 3, "withscore") && !call_fail_syntax(call, 3)) ||
        !call_open(call, 0, ITEM_SORTED_SET, STORE_READ, &set))
        return;
    if (!collection_find(&set, call->arguments[2], &element)) {
        (with_score ? reply_null_array : reply_null)(call->reply);
        return;
    }
    size_t rank = collection_rank(&set, element.score, element.member);
    if (with_score) reply_array(call->reply, 2);
    reply_integer(call->reply, (int64_t)(forwards ? rank : set.count - 1 - rank));
    if (with_score) reply_score(call->reply, element.score);
}

void command_zrank(struct call *call) {
    reply_rank(call, true);
}

void command_zrevrank(struct call *call) {
    reply_rank(call, false);
}

static void pop(const struct call *call, bool from_start, enum store_cause cause) {
    struct collection set;
    size_t count = 0;
    if (!call_open_for_pop(call, ITEM_SORTED_SET, &set, &count)) return;
    enum element_shape shape = call->count == 3 ? SHAPE_PAIR : SHAPE_FLAT;
    struct reply_mark mark = call_reply_first(call);
    reply_element_array(call->reply, count, shape);
    collection_pop(call, &set, count, from_start, cause, &mark, shape);
}

void command_zpopmin(struct call *call) {
    pop(call, true, CAUSE_ZPOPMIN);
}

void command_zpopmax(struct call *call) {
    pop(call, false, CAUSE_ZPOPMAX);
}
