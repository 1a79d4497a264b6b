#include "command/dispatch.h"

#include "command/checks.h"
#include "command/execute.h"
#include "command/server/tracking.h"
#include "command/transaction.h"

static bool find_keys(struct call *call, struct store_key *key) {
    if (key) {
        unsigned database = session_database(call->session);
        if (UNLIKELY(key->database != database)) *key = store_key(call->access, database, key->name);
        call->keys = key;
        call->key_count = 1;
    } else if (!execute_find_keys(call)) {
        return call_fail_memory(call);
    }
    /* Libraries pass plain data in a script's KEYS. An entry is checked when the script uses it as a key. */
    return call->command->flags & COMMAND_SCRIPTING || checks_fit_keys(call);
}

static inline enum dispatch_result queue_or_execute(struct call *call) {
    if (UNLIKELY(call->session->transaction) && transaction_queue(call)) return DISPATCH_ANSWERED;
    if (UNLIKELY(call->key_count > 1)) store_prefetch(call->access, call->keys, call->key_count);
    execute_request(call);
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
    return operation_stage_value(call->session, largest);
}

/* A large write evicts before it runs, so it must not be refused for its working memory afterwards. False if
 * the request falls short. */
static bool claim_before_evicting(const struct call *call) {
    if (call->session->client.in_transaction)
        return call->command->run != command_exec || transaction_claim_scratch(call);
    if (!(call->command->flags & COMMAND_STORES) || call->key_count == 1) return true;
    return claim_set_aside(call_claim(call),
                           execute_scratch_bytes(call) - call->key_count * sizeof *call->keys);
}

/* A subscription is confirmed after it has been made, when it is too late to wait for room. False if the
 * request falls short. */
static bool claim_for_confirmations(const struct call *call, size_t request_bytes) {
    enum { CONFIRMATION_BYTES = 48 }; /* besides the channel's name */
    return !(call->command->flags & COMMAND_PUSHES) || request_bytes < BLOB_WORTH_HOLDING_BYTES ||
           claim_ahead(call_claim(call), request_bytes + call->count * CONFIRMATION_BYTES);
}

static enum dispatch_result dispatch_with_care(struct call *call, size_t request_bytes) {
    if (request_bytes >= BLOB_WORTH_HOLDING_BYTES) claim_note_large_request(call_claim(call), request_bytes);
    if (!claim_before_evicting(call)) return DISPATCH_ANSWERED;
    if (must_wait(call, request_bytes)) return DISPATCH_POSTPONED;
    if (!claim_for_confirmations(call, request_bytes)) return DISPATCH_ANSWERED;
    if (call->command->flags & COMMAND_STORES) call->blob = stage_largest_value(call);
    enum dispatch_result result = queue_or_execute(call);
    blob_release(call->blob);
    call->blob = NULL;
    return result;
}

OUT_OF_LINE static enum dispatch_result note_refusal(const struct call *call) {
    if (call->command) command_counter_reject(&call->session->executor->commands, call->command->name);
    transaction_spoil(call->session);
    tracking_end_caching(call->session);
    return DISPATCH_ANSWERED;
}

/* A short request for a quick command has nothing to wait for or to prepare, unless the disk is behind. */
static inline bool is_light(const struct call *call, size_t request_bytes) {
    return LIKELY(request_bytes < BLOB_WORTH_HOLDING_BYTES && call->command->flags & COMMAND_FAST) &&
           !service_throttles_writes(call->service);
}

static inline void note_command(const struct call *call) {
    atomic_store_explicit(&call->session->client.last_command, call->command->name, memory_order_relaxed);
}

OUT_OF_LINE static enum dispatch_result dispatch_any(struct call *call, struct store_key *key,
                                                     size_t request_bytes) {
    if (!find_keys(call, key))
        return claim_fell_short(call_claim(call)) ? DISPATCH_ANSWERED : note_refusal(call);
    note_command(call);
    return is_light(call, request_bytes) ? queue_or_execute(call) : dispatch_with_care(call, request_bytes);
}

static inline enum dispatch_result dispatch(struct call *call, struct store_key *key,
                                            const struct request *request) {
    if (UNLIKELY(!checks_pass(call, request->lacks_line_end))) return note_refusal(call);
    if (UNLIKELY(!key || key->database != session_database(call->session) || call->session->transaction ||
                 !is_light(call, request->consumed)))
        return dispatch_any(call, key, request->consumed);
    /* The request is too short for its key to be too long, and no script is a quick command. */
    call->keys = key;
    call->key_count = 1;
    note_command(call);
    execute_usual_request(call);
    return DISPATCH_RAN;
}

/* The request waits for room, or is refused. */
static enum dispatch_result handle_shortfall(struct call *call, enum dispatch_result result) {
    struct session *session = call->session;
    bool is_for_reply = call_claim(call)->lacks_reply_room;
    call->reply->depth = 0;
    if (result == DISPATCH_RAN ? operation_retry(session, call->command->name)
                               : operation_wait_for_room(session))
        return DISPATCH_POSTPONED;
    if (call->command->run == command_exec) {
        transaction_end(session);
        call_fail(call, "EXECABORT Transaction discarded because of: OOM it needs more memory than "
                        "max_client_buffers has");
    } else {
        call_refuse_for_room(call, is_for_reply);
    }
    return note_refusal(call);
}

OUT_OF_LINE static enum dispatch_result conclude_claim(struct call *call, enum dispatch_result result) {
    struct claim *claim = call_claim(call);
    if (result == DISPATCH_RAN) operation_conclude_rerun(call->session);
    if (claim->out->failed && result == DISPATCH_RAN && !call->session->task) claim_note_failed_reply(claim);
    if (claim_fell_short(claim)) result = handle_shortfall(call, result);
    claim_end_request(claim);
    return result;
}

HOT_PATH enum dispatch_result dispatch_request(struct call *call, struct store_key *key,
                                               const struct request *request) {
    enum dispatch_result result = dispatch(call, key, request);
    return UNLIKELY(call_claim(call)->is_used) ? conclude_claim(call, result) : result;
}
