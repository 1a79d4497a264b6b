#include "command/execute.h"

#include "command/server/tracking.h"

/* Where the keys end; 0 if there are none. */
static size_t keys_end(const struct call *call) {
    struct key_positions keys = call->command->keys;
    size_t end = keys.last < 0 ? call->count + 1 - (size_t)-keys.last : (size_t)keys.last + 1;
    int64_t counted = 0;
    if (call->command->flags & COMMAND_COUNTED_KEYS) {
        if (!number_parse(call->arguments[keys.first - 1], &counted) || counted <= 0 ||
            (size_t)counted > call->count)
            return 0;
        end = size_min(end, (size_t)keys.first + (size_t)counted * (size_t)keys.step);
    }
    return keys.first ? end : 0;
}

OUT_OF_LINE bool execute_find_keys(struct call *call) {
    size_t first = (size_t)call->command->keys.first;
    size_t step = (size_t)call->command->keys.step;
    size_t end = keys_end(call);
    call->key_count = end > first ? (end - first + step - 1) / step : 0;
    if (call->key_count == 0) return true;
    struct store_key *keys =
        request_arena_allocate(&call->session->executor->arena, call->key_count * sizeof *keys);
    if (!keys) return false;
    for (size_t i = 0; i < call->key_count; i++)
        keys[i] = store_key(call->access, session_database(call->session), call->arguments[first + i * step]);
    call->keys = keys;
    return true;
}

OUT_OF_LINE void execute_lock_for_script(const struct call *call) {
    store_lock_for_script(call->access);
    if (!call->is_nested) store_tick(call->access); /* it may have waited long for another script */
}

/* A client whose replies pass max_client_buffers is closed. If one read is the cause, an error takes its
 * place. */
OUT_OF_LINE static void run_long_read(struct call *call) {
    struct buffer *out = call->reply->out;
    struct reply_mark before = reply_mark(call->reply);
    bool may_refuse = !call_is_scripted(call) && !out->failed && before.length < out->limit / 2;
    call->command->run(call);
    if (LIKELY(!out->failed && out->capacity <= out->limit) || !may_refuse) return;
    if (out->failed || buffer_length(out) >= out->limit) {
        reply_rewind(call->reply, &before);
        out->failed = false;
        call_fail(call,
                  "OOM the reply does not fit in max_client_buffers or in memory; ask for less at a time");
    }
    buffer_resize(out, buffer_length(out) + 1); /* unused capacity counts against the limit too */
}

void execute_command(struct call *call) {
    bool is_open = UNLIKELY(call->command->flags & COMMAND_SCRIPTING);
    if (is_open) {
        execute_lock_for_script(call);
    } else if (call->key_count) {
        store_lock_keys(call->access, call->keys, call->key_count);
    }
    struct command_slot *timed =
        command_counter_begin(&call->session->executor->commands, call->command->name);
    if (UNLIKELY(call->command->flags & COMMAND_LONG_READ)) {
        run_long_read(call);
    } else {
        call->command->run(call);
    }
    command_counter_end(&call->session->executor->commands, timed);
    if (UNLIKELY(call->session->tracker)) tracking_after_command(call);
    if (call->key_count || is_open) store_unlock(call->access);
    executor_count(call->session->executor, SERVICE_COMMANDS, 1);
}
