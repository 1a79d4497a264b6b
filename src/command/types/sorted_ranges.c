/* Commands on a range of a sorted set. Each kind of range comes down to ranks. */
#include <math.h>

#include "command/types/collection.h"

enum range_kind { RANGE_UNSAID, RANGE_BY_RANK, RANGE_BY_SCORE, RANGE_BY_MEMBER };

/* A place between two elements: just before this score or member, or just after it. */
struct bound {
    int64_t rank;
    double score;
    struct bytes member;
    int infinity; /* -1 and 1 stand for the members "-" and "+" */
    bool is_after;
};

struct range {
    enum range_kind kind;
    bool forwards;
    struct bound low, high;
};

static bool parse_bound(const struct call *call, enum range_kind kind, size_t index, bool is_high,
                        struct bound *bound) {
    if (kind == RANGE_BY_RANK) return call_integer(call, index, &bound->rank);
    struct bytes text = call->arguments[index];
    bool is_open = bytes_start_with(text, bytes_of("("));
    bound->is_after = is_open != is_high;
    if (kind == RANGE_BY_SCORE) {
        if (is_open) bytes_take(&text, 1);
        while (text.length > 1 && text.data[0] == ' ') bytes_take(&text, 1);
        return call_require(call, text.length == 0 || number_parse_double(text, &bound->score),
                            "min or max is not a float");
    }
    bound->infinity = bytes_equal(text, bytes_of("+")) - bytes_equal(text, bytes_of("-"));
    if (!call_require(call, bound->infinity || is_open || bytes_start_with(text, bytes_of("[")),
                      "min or max not valid string range item"))
        return false;
    bound->member = (struct bytes){text.data + 1, text.length - 1};
    return true;
}

/* Backwards, scores and members are given with the highest first. */
static bool parse_bounds(const struct call *call, struct range *range) {
    bool is_swapped = !range->forwards && range->kind != RANGE_BY_RANK;
    return parse_bound(call, range->kind, is_swapped ? 3 : 2, false, &range->low) &&
           parse_bound(call, range->kind, is_swapped ? 2 : 3, true, &range->high);
}

/* nextafter would link libm, which costs every daemon memory. Not for infinity. */
static double next_above(double score) {
    uint64_t bits = 0;
    if (score != 0) memcpy(&bits, &score, sizeof bits);
    bits = score < 0 ? bits - 1 : bits + 1;
    memcpy(&score, &bits, sizeof score);
    return score;
}

static size_t rank_of_score(const struct collection *set, const struct bound *bound) {
    if (bound->is_after && bound->score == (double)INFINITY) return set->count;
    return collection_rank(set, bound->is_after ? next_above(bound->score) : bound->score, bytes_of(""));
}

/* It takes the members to be in order, as they are when all scores are the same. */
static size_t rank_of_member(const struct collection *set, const struct bound *bound) {
    if (bound->infinity) return bound->infinity < 0 ? 0 : set->count;
    size_t low = 0;
    for (size_t high = set->count; low < high;) {
        size_t middle = (low + high) / 2;
        bool is_before =
            bytes_compare(collection_at(set, middle).member, bound->member) < (int)bound->is_after;
        low = is_before ? middle + 1 : low;
        high = is_before ? high : middle;
    }
    return low;
}

static struct ranks ranks_of(const struct collection *set, const struct range *range) {
    if (range->kind == RANGE_BY_RANK) {
        struct ranks ranks = ranks_between(range->low.rank, range->high.rank, set->count);
        if (!range->forwards) ranks.start = set->count - ranks.start - ranks.count;
        return ranks;
    }
    size_t (*rank_of)(const struct collection *, const struct bound *) =
        range->kind == RANGE_BY_SCORE ? rank_of_score : rank_of_member;
    size_t start = rank_of(set, &range->low);
    return (struct ranks){start, size_excess(rank_of(set, &range->high), start)};
}

static bool find_range(const struct call *call, struct range range, enum store_look look,
                       struct collection *set, struct ranks *ranks) {
    if (!parse_bounds(call, &range) || !call_open(call, 0, ITEM_SORTED_SET, look, set)) return false;
    *ranks = ranks_of(set, &range);
    return true;
}

/* ---- Counting and removing ---- */

static void count_range(const struct call *call, enum range_kind kind) {
    struct collection set;
    struct ranks ranks;
    if (find_range(call, (struct range){.kind = kind, .forwards = true}, STORE_READ, &set, &ranks))
        reply_integer(call->reply, (int64_t)ranks.count);
}

void command_zcount(struct call *call) {
    count_range(call, RANGE_BY_SCORE);
}

void command_zlexcount(struct call *call) {
    count_range(call, RANGE_BY_MEMBER);
}

static void remove_range(const struct call *call, enum range_kind kind, enum store_cause cause) {
    struct collection set;
    struct ranks ranks;
    if (find_range(call, (struct range){.kind = kind, .forwards = true}, STORE_PEEK, &set, &ranks) &&
        call_edit(call, 0,
                  &(struct edit){ITEM_SORTED_SET, EDIT_CUT, .start = ranks.start, .count = ranks.count},
                  cause, NULL))
        reply_integer(call->reply, (int64_t)ranks.count);
}

void command_zremrangebyrank(struct call *call) {
    remove_range(call, RANGE_BY_RANK, CAUSE_ZREMRANGEBYRANK);
}

void command_zremrangebyscore(struct call *call) {
    remove_range(call, RANGE_BY_SCORE, CAUSE_ZREMRANGEBYSCORE);
}

void command_zremrangebylex(struct call *call) {
    remove_range(call, RANGE_BY_MEMBER, CAUSE_ZREMRANGEBYLEX);
}

/* ---- Reading ---- */

struct range_options {
    bool with_scores;
    int64_t skipped, most; /* a negative `most` is all */
};

/* Only ZRANGE itself, whose kind is unsaid, takes the kind and the direction as options. */
static bool parse_range_options(const struct call *call, struct range *range, struct range_options *options) {
    bool may_reverse = range->kind == RANGE_UNSAID;
    for (size_t i = 4; i < call->count; i++) {
        if (call_has_word(call, i, "withscores")) {
            options->with_scores = true;
        } else if (call_has_word(call, i, "limit") && i + 2 < call->count) {
            if (!call_integer(call, i + 1, &options->skipped) || !call_integer(call, i + 2, &options->most))
                return false;
            i += 2;
        } else if (may_reverse && range->forwards && call_has_word(call, i, "rev")) {
            range->forwards = false;
        } else if (range->kind == RANGE_UNSAID && call_has_word(call, i, "byscore")) {
            range->kind = RANGE_BY_SCORE;
        } else if (range->kind == RANGE_UNSAID && call_has_word(call, i, "bylex")) {
            range->kind = RANGE_BY_MEMBER;
        } else {
            return call_fail_syntax(call, i);
        }
    }
    if (range->kind == RANGE_UNSAID) range->kind = RANGE_BY_RANK;
    if (range->kind == RANGE_BY_RANK) options->skipped = 0;
    return call_require(
               call, range->kind != RANGE_BY_RANK || options->most == -1,
               "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX") &&
           call_require(call, range->kind != RANGE_BY_MEMBER || !options->with_scores,
                        "syntax error, WITHSCORES not supported in combination with BYLEX");
}

static void reply_range(const struct call *call, enum range_kind kind, bool forwards) {
    struct range range = {.kind = kind, .forwards = forwards};
    struct range_options options = {.most = -1};
    struct collection set;
    struct ranks all;
    if (!parse_range_options(call, &range, &options) || !find_range(call, range, STORE_READ, &set, &all))
        return;
    /* Negative numbers come out as huge ones: all is skipped, or there is no limit. */
    size_t skipped = size_min((size_t)options.skipped, all.count);
    size_t count = size_min((size_t)options.most, all.count - skipped);
    struct ranks ranks = {all.start + (range.forwards ? skipped : all.count - skipped - count), count};
    reply_ranks(call->reply, &set, ranks, range.forwards, options.with_scores ? SHAPE_PAIR : SHAPE_MEMBER);
}

void command_zrange(struct call *call) {
    reply_range(call, RANGE_UNSAID, true);
}

void command_zrevrange(struct call *call) {
    reply_range(call, RANGE_BY_RANK, false);
}

void command_zrangebyscore(struct call *call) {
    reply_range(call, RANGE_BY_SCORE, true);
}

void command_zrevrangebyscore(struct call *call) {
    reply_range(call, RANGE_BY_SCORE, false);
}

void command_zrangebylex(struct call *call) {
    reply_range(call, RANGE_BY_MEMBER, true);
}

void command_zrevrangebylex(struct call *call) {
    reply_range(call, RANGE_BY_MEMBER, false);
}
