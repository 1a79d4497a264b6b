#include <math.h>

#include "command/types/collection.h"

static bool put_fields(const struct call *call, unsigned conditions, struct edit_outcome *outcome) {
    struct edit edit = {ITEM_HASH, EDIT_PUT, .conditions = conditions};
    return (call->count % 2 == 0 || call_fail_arity(call)) &&
           call_make_cells(call, ITEM_HASH, 2, false, &edit.cells) &&
           call_edit(call, 0, &edit, CAUSE_HSET, outcome);
}

static void put_and_count(const struct call *call, unsigned conditions) {
    struct edit_outcome outcome;
    if (put_fields(call, conditions, &outcome)) reply_integer(call->reply, (int64_t)outcome.added);
}

void command_hset(struct call *call) {
    put_and_count(call, 0);
}

void command_hsetnx(struct call *call) {
    put_and_count(call, PUT_ONLY_NEW);
}

void command_hmset(struct call *call) {
    if (put_fields(call, 0, NULL)) reply_ok(call->reply);
}

void command_hdel(struct call *call) {
    collection_remove_members(call, ITEM_HASH, CAUSE_HDEL);
}

static void reply_field_value(struct reply *reply, const struct element *element) {
    if (element) {
        reply_string(reply, element->value);
    } else {
        reply_null(reply);
    }
}

void command_hget(struct call *call) {
    collection_reply_each(call, ITEM_HASH, false, reply_field_value);
}

void command_hmget(struct call *call) {
    collection_reply_each(call, ITEM_HASH, true, reply_field_value);
}

void command_hexists(struct call *call) {
    collection_reply_each(call, ITEM_HASH, false, reply_presence);
}

static void reply_value_length(struct reply *reply, const struct element *element) {
    reply_integer(reply, element ? (int64_t)element->value.length : 0);
}

void command_hstrlen(struct call *call) {
    collection_reply_each(call, ITEM_HASH, false, reply_value_length);
}

void command_hlen(struct call *call) {
    collection_reply_count(call, ITEM_HASH);
}

static void reply_all(const struct call *call, enum element_shape shape) {
    struct collection hash;
    if (!call_open(call, 0, ITEM_HASH, STORE_READ, &hash)) return;
    (shape == SHAPE_FLAT ? reply_map : reply_array)(call->reply, hash.count);
    reply_elements(call->reply, &hash, (struct ranks){0, hash.count}, true, shape);
}

void command_hgetall(struct call *call) {
    reply_all(call, SHAPE_FLAT);
}

void command_hkeys(struct call *call) {
    reply_all(call, SHAPE_MEMBER);
}

void command_hvals(struct call *call) {
    reply_all(call, SHAPE_VALUE);
}

/* ---- Counting ---- */

static bool look_at_field(const struct call *call, struct bytes *value) {
    struct collection hash;
    struct element element = {.value = bytes_of("0")};
    if (!call_open(call, 0, ITEM_HASH, STORE_PEEK, &hash)) return false;
    collection_find(&hash, call->arguments[2], &element);
    *value = element.value;
    return true;
}

static bool store_field(const struct call *call, struct bytes value, enum store_cause cause) {
    struct edit edit = {.type = ITEM_HASH, .kind = EDIT_PUT};
    return call_check_value_size(call, size_max(call->arguments[2].length, value.length)) &&
           call_make_cell(call, ITEM_HASH, (struct element){call->arguments[2], value, 0}, &edit.cells) &&
           call_edit(call, 0, &edit, cause, NULL);
}

void command_hincrby(struct call *call) {
    int64_t step = 0, number = 0;
    struct bytes old;
    char digits[NUMBER_MAX_DIGITS];
    if (call_integer(call, 3, &step) && look_at_field(call, &old) &&
        call_require(call, number_parse(old, &number), "hash value is not an integer") &&
        call_require(call, !__builtin_add_overflow(number, step, &number),
                     "increment or decrement would overflow") &&
        store_field(call, (struct bytes){digits, number_format(digits, number)}, CAUSE_HINCRBY))
        reply_integer(call->reply, number);
}

void command_hincrbyfloat(struct call *call) {
    long double step = 0, number = 0;
    struct bytes old;
    if (!call_require(call, number_parse_float(call->arguments[3], &step), "value is not a valid float") ||
        !call_require(call, isfinite(step), "value is NaN or Infinity") || !look_at_field(call, &old) ||
        !call_require(call, number_parse_float(old, &number), "hash value is not a float") ||
        !call_require(call, isfinite(number + step), "increment would produce NaN or Infinity"))
        return;
    char digits[NUMBER_MAX_FLOAT_LENGTH];
    struct bytes text = {digits, number_format_float(digits, number + step)};
    if (store_field(call, text, CAUSE_HINCRBYFLOAT)) reply_string(call->reply, text);
}
