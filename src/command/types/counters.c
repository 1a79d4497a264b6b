/* A counter is its decimal text. It starts from 0, with no deadline, and keeps the one that it is given. */
#include <float.h>
#include <math.h>

#include "command/ttl.h"
#include "command/types/handlers.h"

static bool look_at_counter(const struct call *call, struct store_item *item) {
    bool found = false;
    if (!call_get_string(call, STORE_PEEK, item, &found)) return false;
    if (!found) *item = (struct store_item){.value = bytes_of("0"), .metadata = STORE_PLAIN};
    return true;
}

static bool store_counter(const struct call *call, struct bytes text, struct store_metadata metadata,
                          enum store_cause cause) {
    return call_check_value_size(call, text.length) &&
           call_check_stored(call, store_put(call->access, call->keys, text, metadata, cause));
}

static void add(const struct call *call, int64_t step) {
    struct store_item item;
    if (!look_at_counter(call, &item)) return;
    int64_t number = 0;
    char text[NUMBER_MAX_DIGITS];
    if (!number_parse(item.value, &number)) {
        reply_error(call->reply, "ERR value is not an integer or out of range");
    } else if (__builtin_add_overflow(number, step, &number)) {
        reply_error(call->reply, "ERR increment or decrement would overflow");
    } else if (store_counter(call, (struct bytes){text, number_format(text, number)}, item.metadata,
                             CAUSE_INCREMENT)) {
        reply_integer(call->reply, number);
    }
}

void command_incr(struct call *call) {
    add(call, 1);
}

void command_decr(struct call *call) {
    add(call, -1);
}

void command_incrby(struct call *call) {
    int64_t step = 0;
    if (call_integer(call, 2, &step)) add(call, step);
}

void command_decrby(struct call *call) {
    int64_t step = 0;
    if (!call_integer(call, 2, &step)) return;
    if (step == INT64_MIN) {
        reply_error(call->reply, "ERR decrement would overflow");
    } else {
        add(call, -step);
    }
}

void command_incrbyfloat(struct call *call) {
    struct store_item item;
    if (!look_at_counter(call, &item)) return;
    long double number = 0;
    long double step = 0;
    if (!number_parse_float(item.value, &number) || !number_parse_float(call->arguments[2], &step)) {
        reply_error(call->reply, "ERR value is not a valid float");
        return;
    }
    if (!isfinite(number + step)) {
        reply_error(call->reply, "ERR increment would produce NaN or Infinity");
        return;
    }
    char digits[NUMBER_MAX_FLOAT_LENGTH];
    struct bytes text = {digits, number_format_float(digits, number + step)};
    if (store_counter(call, text, item.metadata, CAUSE_INCREMENT_FLOAT)) reply_string(call->reply, text);
}

/* ---- INCREX ---- */

_Static_assert(LDBL_MANT_DIG >= 64, "a long double holds the sum of two int64_t exactly");

struct bounded_count {
    size_t step_index, least_index, most_index; /* of their arguments; 0: none */
    bool is_float, saturates, keeps_any_deadline;
    struct ttl_options ttl;
    long double step, least, most;
};

static bool take_option(const struct call *call, size_t *index, const char *word, size_t *value_index) {
    if (*value_index || *index + 1 == call->count || !call_has_word(call, *index, word)) return false;
    *value_index = ++*index;
    return true;
}

static bool take_switch(const struct call *call, size_t index, const char *word, bool *is_on) {
    if (*is_on || !call_has_word(call, index, word)) return false;
    return *is_on = true;
}

static bool parse_count_options(const struct call *call, struct bounded_count *count) {
    for (size_t i = 2; i < call->count; i++) {
        if (take_option(call, &i, "byfloat", &count->step_index)) {
            count->is_float = true;
            continue;
        }
        bool is_taken =
            take_option(call, &i, "byint", &count->step_index) ||
            take_option(call, &i, "lbound", &count->least_index) ||
            take_option(call, &i, "ubound", &count->most_index) ||
            take_switch(call, i, "saturate", &count->saturates) ||
            take_switch(call, i, "enx", &count->keeps_any_deadline) ||
            (count->ttl.kind == TTL_DEFAULT && (ttl_take_redis_time(call, &i, &count->ttl) ||
                                                ttl_take_word(call, i, "persist", TTL_FOREVER, &count->ttl)));
        if (!is_taken || (count->keeps_any_deadline && count->ttl.kind == TTL_FOREVER))
            return call_fail_syntax(call, i);
    }
    return true;
}

static bool read_number(const struct call *call, struct bytes text, bool is_float, const char *what,
                        long double *number) {
    int64_t whole = 0;
    if (is_float ? number_parse_float(text, number) : number_parse(text, &whole)) {
        if (!is_float) *number = (long double)whole;
        return true;
    }
    reply_error(call->reply, "ERR %s is not %s", what,
                is_float ? "a valid float" : "an integer or out of range");
    return false;
}

static bool read_count_numbers(const struct call *call, struct bounded_count *count) {
    const struct bytes *words = call->arguments;
    bool is_float = count->is_float;
    count->step = 1;
    count->least = is_float ? -LDBL_MAX : (long double)INT64_MIN;
    count->most = is_float ? LDBL_MAX : (long double)INT64_MAX;
    return (!count->step_index ||
            read_number(call, words[count->step_index], is_float, "Increment", &count->step)) &&
           call_require(call, isfinite(count->step), "BYFLOAT increment cannot be Infinity") &&
           (!count->least_index ||
            read_number(call, words[count->least_index], is_float, "LBOUND", &count->least)) &&
           (!count->most_index ||
            read_number(call, words[count->most_index], is_float, "UBOUND", &count->most)) &&
           call_require(call, count->least <= count->most, "LBOUND can't be greater than UBOUND") &&
           call_require(call, !count->keeps_any_deadline || count->ttl.kind == TTL_REDIS_TIME,
                        "ENX flag requires an expiration");
}

static void reply_count(const struct call *call, bool is_float, long double number, long double step) {
    const long double numbers[] = {number, step};
    char digits[NUMBER_MAX_FLOAT_LENGTH];
    reply_array(call->reply, COUNT_OF(numbers));
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        if (is_float) {
            reply_double(call->reply, (struct bytes){digits, number_format_float(digits, numbers[i])});
        } else {
            reply_integer(call->reply, (int64_t)numbers[i]);
        }
    }
}

static bool store_count(const struct call *call, bool is_float, long double number,
                        struct store_metadata metadata) {
    char digits[NUMBER_MAX_FLOAT_LENGTH];
    size_t length = is_float ? number_format_float(digits, number) : number_format(digits, (int64_t)number);
    return store_counter(call, (struct bytes){digits, length}, metadata,
                         is_float ? CAUSE_INCREMENT_FLOAT : CAUSE_INCREMENT);
}

void command_increx(struct call *call) {
    struct bounded_count count = {0};
    struct store_metadata named;
    if (!parse_count_options(call, &count) || !read_count_numbers(call, &count) ||
        !ttl_metadata(call, &count.ttl, &named))
        return;
    struct store_item item;
    if (!look_at_counter(call, &item)) return;
    long double old = 0;
    if (!read_number(call, item.value, count.is_float, "value", &old) ||
        !call_require(call, isfinite(old), "value cannot be Infinity"))
        return;
    long double sum = old + count.step;
    if (!isfinite(sum) || sum < count.least || sum > count.most) {
        if (!count.saturates) {
            reply_count(call, count.is_float, old, 0);
            return;
        }
        sum = sum < count.least ? count.least : count.most;
    }
    long double step = sum - old;
    bool fits = count.is_float ? isfinite(step) : step >= INT64_MIN && step <= INT64_MAX;
    if (!call_require(call, fits,
                      count.is_float ? "applied increment would be Infinity"
                                     : "applied increment would overflow"))
        return;
    if (count.ttl.kind != TTL_DEFAULT &&
        (!count.keeps_any_deadline || item.metadata.deadline_ms == STORE_NEVER))
        item.metadata = ttl_with_deadline(call->options, call_now_ms(call), item.metadata, named.deadline_ms);
    if (store_count(call, count.is_float, sum, item.metadata)) reply_count(call, count.is_float, sum, step);
}
