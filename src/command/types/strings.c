/* Commands on strings: whole values, several at once, and parts of one. */
#include "command/ttl.h"
#include "command/types/handlers.h"

struct set_options {
    enum set_condition condition;
    struct bytes expected;
    struct ttl_options ttl;
    bool returns_old;
};

static void reply_value(const struct call *call, bool found, const struct store_item *item) {
    if (found) {
        reply_stored(call->reply, item->value, item->blob);
    } else {
        reply_null(call->reply);
    }
}

/* False after an error. */
static bool read_and_reply(const struct call *call, struct store_item *item, bool *found) {
    if (!call_get_string(call, STORE_READ, item, found)) return false;
    reply_value(call, *found, item);
    return true;
}

HOT_PATH void command_get(struct call *call) {
    struct store_item item;
    bool found = false;
    read_and_reply(call, &item, &found);
}

HOT_PATH void command_mget(struct call *call) {
    struct store_item item;
    reply_array(call->reply, call->key_count);
    size_t i = 0;
    for (; i < call->key_count && !call->reply->out->failed; i++)
        reply_value(call, store_get(call->access, &call->keys[i], STORE_READ, &item), &item);
    /* The reply has found no room. The other keys still count as read, but are not decompressed. */
    for (; i < call->key_count; i++) store_find(call->access, &call->keys[i], STORE_READ, &item);
}

/* The reply is the old value, unless the new one cannot be stored. */
OUT_OF_LINE static enum set_outcome set_and_reply_old(const struct call *call,
                                                      const struct set_request *request) {
    if (!call_check_value_size(call, request->value.length)) return SET_FAILED;
    struct store_item old;
    struct reply_mark before = call_reply_first(call);
    bool found = false;
    if (!read_and_reply(call, &old, &found) || !call_reply_has_fitted(call, &before, true)) return SET_FAILED;
    struct set_result result = set_value(call->session->executor, call->keys, request);
    call_check_stored_since(call, &before, result.failure);
    return result.outcome;
}

static inline enum set_outcome set(const struct call *call, struct bytes value,
                                   const struct set_options *options) {
    struct set_request request = {.value = value,
                                  .condition = options->condition,
                                  .expected = options->expected,
                                  .keeps_deadline = options->ttl.kind == TTL_KEEP,
                                  .keeps_grace = !options->ttl.grace_index};
    if (!ttl_metadata(call, &options->ttl, &request.metadata) ||
        (options->condition == SET_IF_EQUAL && !call_string_length(call, STORE_PEEK, &(size_t){0})))
        return SET_FAILED;
    return options->returns_old ? set_and_reply_old(call, &request) : call_set(call, &request);
}

static bool take_condition(const struct call *call, size_t *index, struct set_options *options) {
    enum set_condition condition = call_has_word(call, *index, "nx")     ? SET_IF_MISSING
                                   : call_has_word(call, *index, "xx")   ? SET_IF_PRESENT
                                   : call_has_word(call, *index, "ifeq") ? SET_IF_EQUAL
                                                                         : SET_ALWAYS;
    if (condition == SET_ALWAYS || (options->condition != SET_ALWAYS && options->condition != condition))
        return false;
    if (condition == SET_IF_EQUAL) {
        if (*index + 1 == call->count) return false;
        options->expected = call->arguments[++*index];
    }
    options->condition = condition;
    return true;
}

static bool is_option_of_set(const struct call *call, size_t index) {
    static const char *const words[] = {"ex", "px", "exat", "pxat", "keepttl", "nx", "xx", "ifeq", "grace"};
    for (size_t i = 0; i < COUNT_OF(words); i++)
        if (call_has_word(call, index, words[i])) return true;
    return false;
}

static bool parse_set_options(const struct call *call, struct set_options *options) {
    for (size_t i = 3; i < call->count; i++) {
        if (ttl_take_redis_time(call, &i, &options->ttl) || take_condition(call, &i, options) ||
            ttl_take_word(call, i, "keepttl", TTL_KEEP, &options->ttl) ||
            ttl_take_grace(call, &i, &options->ttl) || ttl_take_duration(call, i, &options->ttl))
            continue;
        if (call_has_word(call, i, "get")) {
            options->returns_old = true;
        } else if (call_is_typed(call) && !is_option_of_set(call, i)) {
            reply_error(call->reply,
                        "ERR syntax error: '%.*s' is not an option or a ttl that fits here. Put quotes "
                        "around a value with spaces: SET key \"two words\"",
                        SHOWN(call->arguments[i]));
            return false;
        } else {
            return call_fail_syntax(call, i);
        }
    }
    return true;
}

HOT_PATH void command_set(struct call *call) {
    struct set_options options = {0};
    if (!parse_set_options(call, &options)) return;
    enum set_outcome outcome = set(call, call->arguments[2], &options);
    if (options.returns_old) return;
    if (outcome == SET_STORED) reply_ok(call->reply);
    if (outcome == SET_UNMET) reply_null(call->reply);
}

void command_setnx(struct call *call) {
    enum set_outcome outcome =
        set(call, call->arguments[2], &(struct set_options){.condition = SET_IF_MISSING});
    if (outcome != SET_FAILED) reply_integer(call->reply, outcome == SET_STORED);
}

static void set_with_ttl(const struct call *call, enum time_kind kind) {
    struct set_options options = {.ttl = {.kind = TTL_REDIS_TIME, .time_kind = kind, .time_index = 2}};
    if (set(call, call->arguments[3], &options) == SET_STORED) reply_ok(call->reply);
}

void command_setex(struct call *call) {
    set_with_ttl(call, TIME_SECONDS);
}

void command_psetex(struct call *call) {
    set_with_ttl(call, TIME_MILLISECONDS);
}

void command_getset(struct call *call) {
    set(call, call->arguments[2], &(struct set_options){.returns_old = true});
}

void command_getex(struct call *call) {
    struct ttl_options ttl = {0};
    for (size_t i = 2; i < call->count; i++) {
        if (ttl_take_redis_time(call, &i, &ttl) || ttl_take_word(call, i, "persist", TTL_FOREVER, &ttl))
            continue;
        call_fail_syntax(call, i);
        return;
    }
    struct store_item item;
    struct store_metadata wanted = STORE_PLAIN;
    struct reply_mark before = call_reply_first(call);
    /* As in Redis, a missing key is answered before the time is looked at. */
    if (store_find(call->access, call->keys, STORE_PEEK, &item) && item.type == ITEM_STRING &&
        !ttl_metadata(call, &ttl, &wanted))
        return;
    bool found = false;
    if (!read_and_reply(call, &item, &found) || !found ||
        !call_reply_has_fitted(call, &before, wanted.deadline_ms <= call_now_ms(call)) ||
        ttl.kind == TTL_DEFAULT || (ttl.kind == TTL_FOREVER && item.metadata.deadline_ms == STORE_NEVER))
        return;
    struct store_metadata metadata =
        ttl_with_deadline(call->options, call_now_ms(call), item.metadata, wanted.deadline_ms);
    call_check_stored_since(call, &before, store_set_metadata(call->access, call->keys, metadata));
}

void command_getdel(struct call *call) {
    struct store_item item;
    bool found = false;
    struct reply_mark before = call_reply_first(call);
    if (read_and_reply(call, &item, &found) && call_reply_has_fitted(call, &before, true))
        store_delete(call->access, call->keys);
}

void command_delifeq(struct call *call) {
    struct store_item item;
    bool found = false;
    if (!call_get_string(call, STORE_PEEK, &item, &found)) return;
    bool equal = found && bytes_equal(item.value, call->arguments[2]);
    if (equal) store_delete(call->access, call->keys);
    reply_integer(call->reply, equal);
}

/* ---- Several keys ---- */

/* Stores every key with the argument after it, or none. */
static enum set_outcome set_all(const struct call *call, const struct set_options *options) {
    const struct bytes *values = call->arguments + call->command->keys.first + 1;
    struct store_metadata metadata;
    if (!ttl_metadata(call, &options->ttl, &metadata)) return SET_FAILED;
    struct store_write *writes =
        request_arena_allocate(&call->session->executor->arena, call->key_count * sizeof *writes);
    if (!writes || !claim_scratch(call_claim(call), call->key_count * STORE_PUT_ALL_BYTES_PER_KEY))
        return call_fail_memory(call), SET_FAILED;
    bool needs_old = options->condition != SET_ALWAYS || options->ttl.kind == TTL_KEEP;
    for (size_t i = 0; i < call->key_count; i++) {
        struct store_item old;
        bool found = needs_old && store_find(call->access, &call->keys[i], STORE_PEEK, &old);
        if (!call_check_value_size(call, values[2 * i].length)) return SET_FAILED;
        if (!set_condition_holds(options->condition, options->expected, found ? &old : NULL))
            return SET_UNMET;
        writes[i] = (struct store_write){values[2 * i], metadata};
        if (found && options->ttl.kind == TTL_KEEP)
            writes[i].metadata = (struct store_metadata){.deadline_ms = old.metadata.deadline_ms,
                                                         .grace_ms = old.metadata.grace_ms};
    }
    return call_check_stored(call, store_put_all(call->access, call->keys, writes, call->key_count))
               ? SET_STORED
               : SET_FAILED;
}

static bool check_pairs(const struct call *call) {
    return call->count % 2 == 1 || call_fail_arity(call);
}

void command_mset(struct call *call) {
    if (check_pairs(call) && set_all(call, &(struct set_options){0}) == SET_STORED) reply_ok(call->reply);
}

static void reply_set_all(const struct call *call, const struct set_options *options) {
    enum set_outcome outcome = set_all(call, options);
    if (outcome != SET_FAILED) reply_integer(call->reply, outcome == SET_STORED);
}

void command_msetnx(struct call *call) {
    if (check_pairs(call)) reply_set_all(call, &(struct set_options){.condition = SET_IF_MISSING});
}

void command_msetex(struct call *call) {
    int64_t pairs = 0;
    if (!number_parse(call->arguments[1], &pairs) || pairs <= 0) {
        reply_error(call->reply, "ERR invalid numkeys value");
        return;
    }
    if ((size_t)pairs > (call->count - 2) / 2) {
        reply_error(call->reply, "ERR wrong number of key-value pairs");
        return;
    }
    struct set_options options = {0};
    for (size_t i = 2 + 2 * (size_t)pairs; i < call->count; i++) {
        if (ttl_take_redis_time(call, &i, &options.ttl) ||
            (!call_has_word(call, i, "ifeq") && take_condition(call, &i, &options)) ||
            ttl_take_word(call, i, "keepttl", TTL_KEEP, &options.ttl))
            continue;
        call_fail_syntax(call, i);
        return;
    }
    reply_set_all(call, &options);
}

/* ---- Parts of a value ---- */

static void reply_length(const struct call *call, enum store_look look) {
    size_t length = 0;
    if (call_string_length(call, look, &length)) reply_integer(call->reply, (int64_t)length);
}

void command_strlen(struct call *call) {
    reply_length(call, STORE_READ);
}

void command_getrange(struct call *call) {
    int64_t first = 0;
    int64_t last = 0;
    struct store_item item;
    bool found = false;
    if (!call_integer(call, 2, &first) || !call_integer(call, 3, &last) ||
        !call_get_string(call, STORE_READ, &item, &found))
        return;
    if (!found) item = (struct store_item){0};
    struct bytes value = item.value;
    int64_t length = (int64_t)value.length;
    if (first < 0 && last < 0 && first > last) length = 0;
    if (first < 0) first = first < -length ? 0 : first + length;
    if (last < 0) last = last < -length ? 0 : last + length;
    if (last >= length) last = length - 1;
    struct bytes part =
        first > last ? bytes_of("") : (struct bytes){value.data + first, (size_t)(last - first + 1)};
    /* Sharing a part keeps the whole value alive after it is overwritten, and a transaction counts only the
     * part. */
    bool is_shared = part.length >= (call->is_nested ? value.length : value.length / 4);
    reply_stored(call->reply, part, is_shared ? item.blob : NULL);
}

/* Writes `part` at `offset`, and replies with the length. */
static void write_part(const struct call *call, size_t offset, struct bytes part, enum store_cause cause) {
    if (!call_check_value_size(call, offset + part.length)) return;
    enum store_result result = store_patch(call->access, call->keys, offset, part, cause);
    if (result == STORE_MISSING)
        result = store_put_padded(call->access, call->keys, offset, part,
                                  ttl_default_metadata(call->options, call_now_ms(call)), cause);
    if (call_check_stored(call, result)) reply_length(call, STORE_PEEK);
}

void command_append(struct call *call) {
    size_t length = 0;
    if (call_string_length(call, STORE_PEEK, &length))
        write_part(call, length, call->arguments[2], CAUSE_APPEND);
}

void command_setrange(struct call *call) {
    int64_t offset = 0;
    if (!call_integer(call, 2, &offset)) return;
    if (offset < 0) {
        reply_error(call->reply, "ERR offset is out of range");
    } else if (call->arguments[3].length == 0) {
        reply_length(call, STORE_PEEK);
    } else if (call_string_length(call, STORE_PEEK, &(size_t){0})) {
        write_part(call, (size_t)offset, call->arguments[3], CAUSE_SETRANGE);
    }
}
