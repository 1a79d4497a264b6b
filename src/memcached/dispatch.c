#include "memcached/dispatch.h"

#include <stdio.h>

#include "command/operation.h"
#include "command/set.h"
#include "memcached/items.h"

#define UNAUTHENTICATED_ERROR "CLIENT_ERROR unauthenticated\r\n"

static void run_nothing(const struct memcached_call *call) {
    memcached_confirm(call, "MN");
}

/* The level is not taken over: log_level is a setting. */
static void run_verbosity(const struct memcached_call *call) {
    memcached_answer(call, "OK");
}

static void run_quit(const struct memcached_call *call) {
    if (call->request->is_binary) memcached_binary_confirm(call);
    call->session->closing = true;
}

/* What a request does with its key. */
enum key_use { NO_KEY, READS_KEY, CHANGES_KEY, CHANGES_ALL };

static const struct {
    enum key_use use;
    void (*run[2])(const struct memcached_call *call); /* for the text protocol, and for the binary one */
    bool is_meta;
} handlers[] = {
    [MEMCACHED_RETRIEVE] = {READS_KEY, {memcached_retrieve, memcached_binary_get}},
    [MEMCACHED_STORE] = {CHANGES_KEY, {memcached_classic_store, memcached_binary_store}},
    [MEMCACHED_DELETE] = {CHANGES_KEY, {memcached_classic_delete, memcached_binary_delete}},
    [MEMCACHED_COUNT] = {CHANGES_KEY, {memcached_classic_count, memcached_binary_count}},
    [MEMCACHED_TOUCH] = {CHANGES_KEY, {memcached_classic_touch, memcached_binary_get}},
    [MEMCACHED_META_GET] = {READS_KEY, {memcached_meta_get}, .is_meta = true},
    [MEMCACHED_META_SET] = {CHANGES_KEY, {memcached_meta_set}, .is_meta = true},
    [MEMCACHED_META_DELETE] = {CHANGES_KEY, {memcached_meta_delete}, .is_meta = true},
    [MEMCACHED_META_COUNT] = {CHANGES_KEY, {memcached_meta_count}, .is_meta = true},
    [MEMCACHED_META_DEBUG] = {READS_KEY, {memcached_meta_debug}, .is_meta = true},
    [MEMCACHED_META_NOTHING] = {NO_KEY, {run_nothing, run_nothing}, .is_meta = true},
    [MEMCACHED_FLUSH] = {CHANGES_ALL, {memcached_flush, memcached_flush}},
    [MEMCACHED_STATS] = {NO_KEY, {memcached_stats, memcached_stats}},
    [MEMCACHED_VERSION] = {NO_KEY, {memcached_version, memcached_version}},
    [MEMCACHED_VERBOSITY] = {NO_KEY, {run_verbosity}},
    [MEMCACHED_QUIT] = {NO_KEY, {run_quit, run_quit}},
    [MEMCACHED_CRAWL] = {NO_KEY, {memcached_crawl}},
    [MEMCACHED_SASL_LIST] = {NO_KEY, {NULL, memcached_sasl_list}},
    [MEMCACHED_SASL_LOGIN] = {NO_KEY, {NULL, memcached_sasl_login}},
};

static inline struct operation operation_of(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    enum key_use use = handlers[request->action].use;
    /* A `get` of several keys locks them in parts. */
    bool has_more_keys = request->action == MEMCACHED_RETRIEVE && !request->is_binary && request->rest.length;
    return (struct operation){
        .name = request->name,
        .keys = call->key,
        .key_count = (use == READS_KEY || use == CHANGES_KEY) && call->key && !has_more_keys,
        .changes_keys = use >= CHANGES_KEY || memcached_has(request, 'T'),
    };
}

/* False if the request is to be run again. */
OUT_OF_LINE static bool conclude_claim(const struct memcached_call *call, const char *name) {
    struct claim *claim = &call->executor->claim;
    operation_conclude_rerun(call->session);
    if (call->out->failed) claim_note_failed_reply(claim);
    bool fell_short = claim_fell_short(claim), waits = fell_short && operation_retry(call->session, name);
    claim_end_request(claim);
    if (!fell_short || waits) return !waits;
    command_counter_reject(&call->executor->commands, name);
    if (call->request->is_binary) {
        memcached_binary_refuse(call, MEMCACHED_STATUS_NO_MEMORY);
    } else {
        memcached_answer(call, MEMCACHED_NO_CLIENT_ROOM_ERROR);
    }
    return true;
}

/* False if the request has to wait for room. */
static ALWAYS_INLINE bool run(const struct memcached_call *call, struct operation *operation) {
    enum memcached_action action = call->request->action;
    atomic_store_explicit(&call->session->client.last_command, operation->name, memory_order_relaxed);
    if (handlers[action].is_meta && !call->request->is_binary)
        executor_count(call->executor, SERVICE_MEMCACHED_META, 1);
    /* The handlers that read a key write their reply before they change its deadline. */
    call->executor->claim.reply_is_final = handlers[action].use != READS_KEY;
    operation_begin(call->executor, operation);
    handlers[action].run[call->request->is_binary](call);
    operation_end(call->executor, operation);
    return LIKELY(!call->executor->claim.is_used) || conclude_claim(call, operation->name);
}

OUT_OF_LINE static bool execute_with_care(const struct memcached_call *call, struct bytes *value) {
    const struct memcached_request *request = call->request;
    struct operation operation = operation_of(call);
    bool stores = request->action == MEMCACHED_STORE || request->action == MEMCACHED_META_SET;
    bool extends = stores && (request->mode == MEMCACHED_APPEND || request->mode == MEMCACHED_PREPEND);
    struct write_size size = {request->consumed, stores ? value->length : 0};
    if (extends) size.stored_bytes += set_peek_length(call->access, call->key);
    if (operation_must_wait(call->session, &operation, size)) return false;
    claim_note_large_request(&call->executor->claim, request->consumed);
    if (stores && !extends) operation.blob = operation_stage_value(call->session, value);
    bool has_run = run(call, &operation);
    blob_release(operation.blob);
    return has_run;
}

HOT_PATH bool memcached_execute(const struct memcached_call *call, struct bytes *value) {
    if (UNLIKELY(call->request->consumed >= BLOB_WORTH_HOLDING_BYTES) ||
        service_throttles_writes(call->executor->service))
        return execute_with_care(call, value);
    struct operation operation = operation_of(call);
    return run(call, &operation);
}

/* Even to a request that said noreply. */
static void refuse_unauthenticated(const struct memcached_call *call) {
    command_counter_fail(&call->executor->commands, bytes_of(UNAUTHENTICATED_ERROR));
    buffer_append_text(call->out, UNAUTHENTICATED_ERROR);
}

/* As in memcached, a binary client may ask for the version first, and is closed for anything else. */
void memcached_execute_before_login(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    enum memcached_action action = request->action;
    if (action == MEMCACHED_QUIT || action == MEMCACHED_SASL_LIST || action == MEMCACHED_SASL_LOGIN ||
        (action == MEMCACHED_VERSION && request->is_binary)) {
        handlers[action].run[request->is_binary](call);
    } else if (request->is_binary) {
        command_counter_reject(&call->executor->commands, request->name);
        memcached_binary_refuse(call, MEMCACHED_STATUS_AUTH_ERROR);
        call->session->closing = true;
    } else if (action == MEMCACHED_STORE && memcached_overwrites(request)) {
        memcached_text_login(call);
    } else {
        command_counter_reject(&call->executor->commands, request->name);
        refuse_unauthenticated(call);
    }
}

static void answer_refusal(const struct memcached_call *call) {
    command_counter_reject(&call->executor->commands, call->request->name);
    if (call->request->is_binary) {
        memcached_binary_refuse(call, call->request->status);
    } else if (session_needs_auth(call->session)) {
        refuse_unauthenticated(call);
    } else {
        memcached_answer(call, call->request->error);
    }
}

void memcached_refuse(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    if (!request->name && request->is_binary) {
        char code[sizeof "0xff"];
        snprintf(code, sizeof code, "0x%02x", request->opcode);
        session_note_unknown_command(call->session, "binary opcode", bytes_of(code));
    } else if (!request->name && request->key.length) {
        session_note_unknown_command(call->session, "", request->key);
    }
    answer_refusal(call);
}

void memcached_refuse_too_large(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    executor_count(call->executor, SERVICE_MEMCACHED_TOO_LARGE, 1);
    answer_refusal(call);
    if (request->action == MEMCACHED_SASL_LOGIN || !memcached_overwrites(request)) return;
    struct store_key key = store_key(call->access, 0, request->key);
    struct operation removal = {.keys = &key, .key_count = 1, .changes_keys = true};
    operation_begin(call->executor, &removal);
    store_delete(call->access, &key);
    operation_end(call->executor, &removal);
}

void memcached_refuse_for_good(const struct memcached_call *call) {
    if (call->request->is_binary) {
        answer_refusal(call);
    } else {
        command_counter_fail(&call->executor->commands, bytes_of(call->request->error));
        buffer_printf(call->out, "%s\r\n", call->request->error);
    }
}
