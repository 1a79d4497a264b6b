#include "command/execute.h"

#include "command/server/tracking.h"
#include "command/types/handlers.h"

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

static size_t patched_length(const struct call *call) {
    int64_t offset = 0;
    size_t part_length = call->arguments[call->count - 1].length;
    bool appends = call->command->run == command_append;
    if (part_length == 0 || (!appends && (!number_parse(call->arguments[2], &offset) || offset < 0)))
        return 0;
    size_t length = (size_t)offset + part_length;
    if (appends && length >= SLICED_WRITE_BYTES) length += set_peek_length(call->access, call->keys);
    return set_allows_length(call->options, length) ? length : 0;
}

size_t execute_stored_bytes(const struct call *call) {
    enum { ITEM_OVERHEAD_BYTES = 24 };
    if (call->command->run == command_append || call->command->run == command_setrange)
        return patched_length(call);
    if (!(call->command->flags & COMMAND_STORES)) return 0;
    size_t bytes = call->key_count * ITEM_OVERHEAD_BYTES;
    for (size_t i = 1; i < call->count; i++) bytes += call->arguments[i].length;
    return bytes;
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
    struct operation operation = execute_operation(call);
    operation_begin(call->session->executor, &operation);
    if (UNLIKELY(call->command->flags & COMMAND_LONG_READ)) {
        run_long_read(call);
    } else {
        call->command->run(call);
    }
    if (UNLIKELY(call->session->tracker)) tracking_after_command(call);
    operation_end(call->session->executor, &operation);
}
