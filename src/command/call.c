#include "command/call.h"

#include <ctype.h>

#include "base/units.h"
#include "command/operation.h"
#include "service/stats.h"

#define NO_MEMORY_ERROR "OOM the system has no memory left for this command"

void command_append_name(struct buffer *text, const struct command *command) {
    for (const char *at = command->name; *at; at++)
        buffer_append(text, &(char){*at == '|' ? ' ' : (char)toupper(*at)}, 1);
}

void command_append_usage(struct buffer *text, const struct command *command) {
    command_append_name(text, command);
    if (command->arguments[0]) buffer_printf(text, " %s", command->arguments);
}

static bool fail_with_usage(const struct call *call, const struct failure *failure) {
    struct buffer usage = {0};
    if (call_is_typed(call)) {
        buffer_append_text(&usage, ". Usage: ");
        command_append_usage(&usage, call->command);
    }
    reply_error(call->reply, "%s%.*s", failure->text, (int)buffer_length(&usage),
                buffer_contents(&usage).data);
    buffer_free(&usage);
    return false;
}

OUT_OF_LINE bool call_fail_syntax(const struct call *call, size_t index) {
    struct failure failure = {"ERR syntax error"};
    if (call_is_typed(call) && index < call->count && !(call->command->flags & COMMAND_SECRET))
        failure_set(&failure, "ERR syntax error at '%.*s'", SHOWN(call->arguments[index]));
    return fail_with_usage(call, &failure);
}

bool call_fail_arity(const struct call *call) {
    struct failure failure;
    failure_set(&failure, "ERR wrong number of arguments for '%s' command", call->command->name);
    return fail_with_usage(call, &failure);
}

bool call_fail(const struct call *call, const char *error) {
    reply_error(call->reply, "%s", error);
    return false;
}

bool call_fail_memory(const struct call *call) {
    if (claim_fell_short(call_claim(call))) return false;
    return call_fail(call, NO_MEMORY_ERROR);
}

void call_refuse_for_room(const struct call *call, bool is_for_reply) {
    enum { MOST_FULL_ERRORS = 16 };
    const struct claim *claim = call_claim(call);
    /* A transaction may have very many of these, and their room is paid for in advance. */
    if (claim->refusals > MOST_FULL_ERRORS && call->is_nested && !call_is_scripted(call)) {
        call_fail(call, "OOM max_client_buffers");
    } else if (!is_for_reply) {
        call_fail(call, "OOM the request needs more memory than max_client_buffers has; send less at a time");
    } else if (claim->has_acted && call->command->flags & COMMAND_SCRIPTING) {
        call_fail(call, "OOM the script has run, but its reply does not fit in max_client_buffers");
    } else {
        call_fail(call,
                  "OOM the reply does not fit in max_client_buffers or in memory; ask for less at a time");
    }
}

struct reply_mark call_reply_first(const struct call *call) {
    call_claim(call)->reply_is_final = false;
    return reply_mark(call->reply);
}

bool call_reply_has_fitted(const struct call *call, const struct reply_mark *mark, bool removes_values) {
    enum { SHORT_BYTES = 16 << 10 };
    struct claim *claim = call_claim(call);
    const struct buffer *out = call->reply->out;
    size_t length = buffer_length(out) - mark->length;
    size_t attached_bytes = output_attached_bytes(out) - mark->attached_bytes;
    if (out->failed || (removes_values && attached_bytes && !claim_loose_value(claim, attached_bytes)))
        return false;
    /* A script is likely to pass on what it takes out of the cache. A transaction that has removed values
     * which its reply shares is likely to remove this one too. */
    size_t ahead_bytes = claim->loose_bytes && !removes_values ? attached_bytes : 0;
    if (call_is_scripted(call) && length > SHORT_BYTES) ahead_bytes = length + SHORT_BYTES;
    if (ahead_bytes && !claim_ahead(claim, ahead_bytes)) {
        claim->lacks_reply_room = true;
        return false;
    }
    claim->reply_is_final = true;
    return true;
}

bool call_require(const struct call *call, bool holds, const char *error) {
    if (UNLIKELY(!holds)) reply_error(call->reply, "ERR %s", error);
    return holds;
}

bool call_integer(const struct call *call, size_t index, int64_t *number) {
    if (LIKELY(number_parse(call->arguments[index], number))) return true;
    if (call_is_typed(call)) {
        reply_error(call->reply, "ERR value is not an integer or out of range: '%.*s'",
                    SHOWN(call->arguments[index]));
    } else {
        reply_error(call->reply, "ERR value is not an integer or out of range");
    }
    return false;
}

OUT_OF_LINE bool call_duration(const struct call *call, size_t index, const char *what, int64_t least_ms,
                               int64_t most_ms, int64_t *duration_ms) {
    enum units_result result = units_parse_duration(call->arguments[index], duration_ms);
    if (result == UNITS_OK && *duration_ms >= least_ms && *duration_ms <= most_ms) return true;
    char least[UNITS_TEXT_BYTES];
    char most[UNITS_TEXT_BYTES];
    if (result == UNITS_MALFORMED) {
        reply_error(call->reply, "ERR %s takes a duration such as 30, 500ms or 1.5h, not '%.*s'", what,
                    SHOWN(call->arguments[index]));
    } else {
        reply_error(call->reply, "ERR %s must be from %s to %s", what, units_format_duration(least, least_ms),
                    units_format_duration(most, most_ms));
    }
    return false;
}

bool call_check_value_size(const struct call *call, size_t bytes) {
    if (set_allows_length(call->options, bytes)) return true;
    char limit[UNITS_TEXT_BYTES];
    reply_error(call->reply, "ERR string exceeds maximum allowed size (max_value_size is %s)",
                units_format_size(limit, call->options->max_value_bytes));
    return false;
}

OUT_OF_LINE static bool fail_to_store(const struct call *call, enum store_result result) {
    if (result == STORE_FULL) {
        reply_error(call->reply, "OOM command not allowed: %s", service_why_full(call->service));
    } else if (result == STORE_TOO_LARGE) {
        reply_error(call->reply, "OOM the item is too large to ever fit in max_memory");
    } else if (result == STORE_OVERDRAWN) {
        reply_error(call->reply, "OOM this transaction or script has used up the overdraft of max_memory or "
                                 "max_items; its earlier writes stand");
    } else if (result == STORE_WRONG_TYPE) {
        reply_error(call->reply, "WRONGTYPE Operation against a key holding the wrong kind of value");
    } else if (result == STORE_TOO_LONG) {
        reply_error(call->reply, "ERR the collection would be larger than 1 GiB, which is the limit");
    } else if (result == STORE_MISSING) {
        reply_error(call->reply, "ERR no such key");
    } else {
        call_fail_memory(call);
    }
    return false;
}

bool call_check_stored(const struct call *call, enum store_result result) {
    return LIKELY(result == STORE_OK) || fail_to_store(call, result);
}

bool call_check_stored_since(const struct call *call, const struct reply_mark *mark,
                             enum store_result result) {
    if (result != STORE_OK) reply_rewind(call->reply, mark);
    return call_check_stored(call, result);
}

bool call_string_length(const struct call *call, enum store_look look, size_t *length) {
    struct store_item item;
    bool found = store_find(call->access, call->keys, look, &item);
    *length = found ? item.value.length : 0;
    return !found || item.type == ITEM_STRING || call_check_stored(call, STORE_WRONG_TYPE);
}

enum set_outcome call_set(const struct call *call, const struct set_request *request) {
    struct set_result result = set_value(call->session->executor, call->keys, request);
    if (LIKELY(result.outcome == SET_STORED || result.outcome == SET_UNMET)) return result.outcome;
    if (call_check_value_size(call, request->value.length)) call_check_stored(call, result.failure);
    return SET_FAILED;
}

void call_start_task(const struct call *call, struct task *task) {
    task->reply = *call->reply;
    if (!call->is_nested) {
        call->session->task = task;
        return;
    }
    struct session_turn turn = {.out = call->reply->out, .pause_at_bytes = SIZE_MAX};
    while (task->step(call->session, task, &turn) != SESSION_IDLE)
        if (claim_fell_short(call_claim(call)) || (call_is_scripted(call) && call->must_stop(call))) break;
    *call->reply = task->reply;
    task->end(call->session, task);
}

void call_reply_ok_when_settled(const struct call *call) {
    size_t reply_start = buffer_length(call->reply->out);
    reply_ok(call->reply);
    if (call->is_nested) {
        store_settle(call->access, SLICE_NS);
    } else {
        operation_reply_when_settled(call->session, call->reply->out, reply_start);
    }
}

void call_reply_text(const struct call *call, struct buffer *text) {
    if (text->failed) {
        call_fail(call, NO_MEMORY_ERROR);
    } else {
        reply_text(call->reply, buffer_contents(text));
    }
    buffer_free(text);
}
