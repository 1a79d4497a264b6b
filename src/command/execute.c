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
    bool has_destination = call->command->flags & COMMAND_HAS_DESTINATION;
    size_t room = has_destination ? 2 : call->key_count;
    struct store_key *keys = request_arena_allocate(&call->session->executor->arena, room * sizeof *keys);
    if (!keys) return false;
    for (size_t i = 0; i < call->key_count; i++)
        keys[i] = store_key(call->access, session_database(call->session), call->arguments[first + i * step]);
    call->keys = keys;
    if (has_destination) keys[1] = copy_destination(call);
    call->key_count = room;
    return true;
}

bool execute_patches_value(const struct call *call) {
    return call->command->run == command_append || call->command->run == command_setrange;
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
    if (execute_patches_value(call)) return patched_length(call);
    if (!(call->command->flags & COMMAND_STORES)) return 0;
    size_t bytes = call->key_count * ITEM_OVERHEAD_BYTES;
    for (size_t i = 1; i < call->count; i++) bytes += call->arguments[i].length;
    return bytes;
}

size_t execute_scratch_bytes(const struct call *call) {
    enum { CELL_AND_UNDO_BYTES = 40 };
    unsigned flags = call->command->flags;
    size_t bytes = call->key_count * sizeof *call->keys;
    if (flags & COMMAND_STORES)
        return bytes + call->key_count * (sizeof(struct store_write) + STORE_PUT_ALL_BYTES_PER_KEY);
    if (!(flags & COMMAND_WRITES) || flags & COMMAND_SCRIPTING) return bytes;
    for (size_t i = 1 + call->key_count; i < call->count; i++)
        bytes += call->arguments[i].length + CELL_AND_UNDO_BYTES;
    return bytes;
}

static ALWAYS_INLINE void run_as(struct call *call, struct operation operation) {
    struct executor *executor = call->session->executor;
    executor->claim.reply_is_final = call->command->flags & (COMMAND_HAS_EFFECTS | COMMAND_PUSHES);
    operation_begin(executor, &operation);
    call->command->run(call);
    if (UNLIKELY(call->session->tracker) && !claim_fell_short(&executor->claim)) tracking_after_command(call);
    operation_end(executor, &operation);
}

OUT_OF_LINE void execute_request(struct call *call) {
    run_as(call, execute_operation(call));
}

HOT_PATH void execute_usual_request(struct call *call) {
    run_as(call, (struct operation){.name = call->command->name,
                                    .keys = call->keys,
                                    .key_count = 1,
                                    .changes_keys = call->command->flags & COMMAND_WRITES});
}

/* ---- Inside a transaction ---- */

/* Whether running the transaction again would repeat something. In EXEC, commands without keys may change the
 * session. A script acts only through its own commands. */
static bool acts(const struct call *call) {
    unsigned flags = call->command->flags;
    if (flags & COMMAND_SCRIPTING) return flags & COMMAND_ACTS;
    return flags & COMMAND_HAS_EFFECTS || (call->key_count == 0 && !call_is_scripted(call));
}

/* A write in EXEC may remove an item whose value an earlier reply shares, and then only that reply keeps the
 * value alive. A write cannot be refused for that, so later reads are, once they might do the same. */
static void claim_shared_values(const struct call *call, const struct reply_mark *before,
                                size_t loose_before) {
    struct claim *claim = call_claim(call);
    size_t attached_bytes = output_attached_bytes(claim->out);
    if (!(call->command->flags & COMMAND_WRITES)) {
        if (claim->loose_bytes && call->reply->out == claim->out && attached_bytes > before->attached_bytes &&
            !claim_ahead(claim, attached_bytes - before->attached_bytes))
            claim->lacks_reply_room = true;
        return;
    }
    size_t loosened = size_min(size_excess(store_loose_bytes(call->service->store), loose_before),
                               size_excess(attached_bytes - claim->start_attached_bytes, claim->loose_bytes));
    if (loosened == 0 || claim_note_loose_values(claim, loosened)) return;
    /* The client will be closed for this, and need not keep the values until then. */
    output_detach(claim->out, claim->start_attached_bytes);
    claim->out->failed = true;
}

/* Puts an error in place of the command's reply. If the whole transaction is to be run again or refused, the
 * claim stays short, so that none of the later commands runs. A script still needs an error to end on. */
OUT_OF_LINE static void refuse_nested(const struct call *call, const struct reply_mark *before) {
    struct claim *claim = call_claim(call);
    bool is_for_reply = claim->lacks_reply_room;
    bool stays_short = claim_is_worth_retrying(claim) || (call->fails_whole && !claim->has_acted);
    if (stays_short && !call_is_scripted(call)) return;
    reply_rewind(call->reply, before);
    call->reply->out->failed = false;
    if (!stays_short) claim_forgive(claim);
    call_refuse_for_room(call, is_for_reply);
}

static void run_nested(struct call *call, execute_gate *gate, void *context) {
    if (!execute_find_keys(call)) {
        call_fail_memory(call);
    } else if (gate && !gate(context, call)) {
        return;
    } else if (call_is_scripted(call) && call->key_count == 0 && !(call->command->flags & COMMAND_FAST)) {
        /* It may touch any key, and a script locks only what it comes to. */
        store_lock_all(call->access);
        execute_request(call);
        store_unlock(call->access);
    } else {
        execute_request(call);
    }
}

void execute_nested(struct call *call, execute_gate *gate, void *context) {
    struct executor *executor = call->session->executor;
    struct claim *claim = &executor->claim;
    struct reply_mark before = reply_mark(call->reply);
    struct scratch_mark scratch = executor_mark_scratch(executor);
    size_t loose_before = store_loose_bytes(call->service->store);
    bool was_final = claim->reply_is_final, had_failed = claim->out->failed;
    if (!claim_fell_short(claim)) run_nested(call, gate, context);
    if (claim->out->failed && !had_failed) claim_note_failed_reply(claim);
    if (!claim_fell_short(claim)) {
        if (acts(call)) claim->has_acted = claim->is_used = true;
        if (UNLIKELY(output_attached_bytes(claim->out) > claim->start_attached_bytes))
            claim_shared_values(call, &before, loose_before);
    }
    if (claim_fell_short(claim)) {
        refuse_nested(call, &before);
        claim->out->failed |= had_failed;
    }
    executor_free_scratch(executor, &scratch);
    claim->reply_is_final = was_final;
}
