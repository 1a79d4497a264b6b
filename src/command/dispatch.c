#include "command/dispatch.h"

#include "command/checks.h"
#include "command/execute.h"
#include "command/large_writes.h"
#include "command/server/tracking.h"
#include "command/slices.h"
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

static bool make_room(const struct call *call) {
    if (!call->session->client.in_transaction)
        return slices_make_room(call->session, call->keys, call->key_count, large_write_bytes(call));
    return call->command->run != command_exec || transaction_make_room(call);
}

OUT_OF_LINE static enum dispatch_result dispatch_large(struct call *call) {
    if (!make_room(call)) return DISPATCH_POSTPONED;
    large_write_stage(call);
    store_offer_blob(call->access, call->blob);
    enum dispatch_result result = queue_or_execute(call);
    store_offer_blob(call->access, NULL);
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
    if (UNLIKELY(request->consumed >= BLOB_WORTH_HOLDING_BYTES || !(call->command->flags & COMMAND_FAST)))
        return dispatch_large(call);
    return queue_or_execute(call);
}
