/* The EXPIRE and TTL families. */
#include "base/clock.h"
#include "command/ttl.h"
#include "command/types/handlers.h"

enum { IF_NONE = 1, IF_ANY = 2, IF_LATER = 4, IF_SOONER = 8 };

static bool parse_conditions(const struct call *call, unsigned *conditions) {
    for (size_t i = 3; i < call->count; i++) {
        unsigned condition = call_has_word(call, i, "nx")   ? IF_NONE
                             : call_has_word(call, i, "xx") ? IF_ANY
                             : call_has_word(call, i, "gt") ? IF_LATER
                             : call_has_word(call, i, "lt") ? IF_SOONER
                                                            : 0;
        *conditions |= condition;
        if (condition) continue;
        reply_error(call->reply, "ERR Unsupported option %.*s", SHOWN(call->arguments[i]));
        return false;
    }
    if (*conditions & IF_NONE && *conditions != IF_NONE) {
        reply_error(call->reply, "ERR NX and XX, GT or LT options at the same time are not compatible");
        return false;
    }
    if (*conditions & IF_LATER && *conditions & IF_SOONER) {
        reply_error(call->reply, "ERR GT and LT options at the same time are not compatible");
        return false;
    }
    return true;
}

static bool conditions_hold(unsigned conditions, int64_t old_ms, int64_t new_ms) {
    unsigned facts = (old_ms == STORE_NEVER ? IF_NONE : IF_ANY) | (new_ms > old_ms ? IF_LATER : 0) |
                     (new_ms < old_ms ? IF_SOONER : 0);
    return (conditions & ~facts) == 0;
}

static void change_deadline(const struct call *call, unsigned conditions, int64_t deadline_ms) {
    struct store_item item;
    enum store_result result = STORE_MISSING;
    if (store_find(call->access, call->keys, STORE_PEEK, &item) &&
        conditions_hold(conditions, item.metadata.deadline_ms, deadline_ms))
        result = store_set_metadata(
            call->access, call->keys,
            ttl_with_deadline(call->options, call_now_ms(call), item.metadata, deadline_ms));
    if (result == STORE_MISSING || call_check_stored(call, result))
        reply_integer(call->reply, result == STORE_OK);
}

static void expire(const struct call *call, enum time_kind kind) {
    unsigned conditions = 0;
    int64_t deadline_ms = 0;
    if (parse_conditions(call, &conditions) && ttl_deadline(call, 2, kind, false, &deadline_ms))
        change_deadline(call, conditions, deadline_ms);
}

void command_expire(struct call *call) {
    expire(call, TIME_SECONDS);
}

void command_pexpire(struct call *call) {
    expire(call, TIME_MILLISECONDS);
}

void command_expireat(struct call *call) {
    expire(call, TIME_UNIX_SECONDS);
}

void command_pexpireat(struct call *call) {
    expire(call, TIME_UNIX_MILLISECONDS);
}

void command_persist(struct call *call) {
    change_deadline(call, IF_ANY, STORE_NEVER);
}

/* The deadline plus `shift_ms`, rounded to `unit_ms`. */
static void reply_deadline(const struct call *call, int64_t shift_ms, int64_t unit_ms) {
    enum { NO_SUCH_KEY = -2, NO_DEADLINE = -1 };
    struct store_item item;
    if (!store_find(call->access, call->keys, STORE_PEEK, &item)) {
        reply_integer(call->reply, NO_SUCH_KEY);
    } else if (item.metadata.deadline_ms == STORE_NEVER) {
        reply_integer(call->reply, NO_DEADLINE);
    } else {
        reply_integer(call->reply, time_add(item.metadata.deadline_ms, shift_ms + unit_ms / 2) / unit_ms);
    }
}

void command_ttl(struct call *call) {
    reply_deadline(call, -call_now_ms(call), MS_PER_SECOND);
}

void command_pttl(struct call *call) {
    reply_deadline(call, -call_now_ms(call), 1);
}

void command_expiretime(struct call *call) {
    reply_deadline(call, clock_unix_offset_ms(), MS_PER_SECOND);
}

void command_pexpiretime(struct call *call) {
    reply_deadline(call, clock_unix_offset_ms(), 1);
}
