#include "command/dispatch.h"

#include "command/checks.h"
#include "command/execute.h"
#include "command/server/tracking.h"
#include "command/transaction.h"

static bool prepare(struct call *call, struct store_key *key, bool lacks_line_end) {
    if (!checks_pass(call, lacks_line_end)) return false;
    if (LIKELY(key)) {
        unsigned database = session_database(call->session);
        if (UNLIKELY(key->database != database)) *key = store_key(call->access, database, key->name);
        call->keys = key;
        call->key_count = 1;
    } else if (!execute_find_keys(call)) {
        return call_fail_memory(call);
    }
    return checks_fit_keys(call);
}

static inline enum dispatch_result queue_or_execute(struct call *call) {
    if (UNLIKELY(call->session->transaction) && transaction_queue(call)) return DISPATCH_ANSWERED;
    if (UNLIKELY(call->key_count > 1)) store_prefetch(call->access, call->keys, call->key_count);
    execute_command(call);
    return DISPATCH_RAN;
}

/* A command that MULTI queues waits for nothing. Its EXEC waits for all of them. */
static bool must_wait(const struct call *call, size_t request_bytes) {
    if (call->session->client.in_transaction)
        return call->command->run == command_exec && transaction_must_wait(call);
    struct operation operation = execute_operation(call);
    return operation_must_wait(call->session, &operation,
                               (struct write_size){request_bytes, execute_stored_bytes(call)});
}

/* Gives the blob that the call's largest value lies in, and points that argument into it. See
 * set_stage_value. */
static struct blob *stage_largest_value(const struct call *call) {
    /* A request's arguments are in the executor's arena, so they may be changed. */
    struct bytes *arguments = (struct bytes *)call->arguments;
    struct bytes *largest = arguments;
    for (size_t i = 1; i < call->count; i++)
        if (arguments[i].length > largest->length) largest = &arguments[i];
    return set_stage_value(call->access, call->session->upload, largest);
}

OUT_OF_LINE static enum dispatch_result dispatch_with_care(struct call *call, size_t request_bytes) {
    if (must_wait(call, request_bytes)) return DISPATCH_POSTPONED;
    if (call->command->flags & COMMAND_STORES) call->blob = stage_largest_value(call);
    enum dispatch_result result = queue_or_execute(call);
    blob_release(call->blob);
    call->blob = NULL;
    return result;
}

enum dispatch_result dispatch_request(struct call *call, struct store_key *key,
                                      const struct request *request) {
    struct session *session = call->session;
    if (UNLIKELY(!prepare(call, key, request->lacks_line_end))) {
        if (call->command) command_counter_reject(&session->executor->commands, call->command->name);
        transaction_spoil(session);
        tracking_end_caching(session);
        return DISPATCH_ANSWERED;
    }
    atomic_store_explicit(&session->client.last_command, call->command->name, memory_order_relaxed);
    if (UNLIKELY(request->consumed >= BLOB_WORTH_HOLDING_BYTES || !(call->command->flags & COMMAND_FAST)) ||
        service_throttles_writes(call->service))
        return dispatch_with_care(call, request->consumed);
    return queue_or_execute(call);
}
