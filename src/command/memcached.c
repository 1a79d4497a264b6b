#include "command/memcached.h"

#include "base/log.h"
#include "command/batch.h"
#include "command/memcached_items.h"

#define UNAUTHENTICATED_ERROR "CLIENT_ERROR unauthenticated\r\n"

struct batch {
    size_t count, key_count;
    struct memcached_request requests[BATCH_REQUESTS];
    struct store_key keys[BATCH_REQUESTS]; /* of the requests that have one, in their order */
};

static void run_nothing(const struct memcached_call *call) {
    memcached_answer(call, "MN");
}

/* The level is not taken over: log_level is a setting. */
static void run_verbosity(const struct memcached_call *call) {
    memcached_answer(call, "OK");
}

static void run_quit(const struct memcached_call *call) {
    call->session->closing = true;
}

static const struct {
    void (*run)(const struct memcached_call *call);
    bool needs_key_locked;
} actions[] = {
    [MEMCACHED_RETRIEVE] = {memcached_retrieve, false},
    [MEMCACHED_STORE] = {memcached_classic_store, true},
    [MEMCACHED_DELETE] = {memcached_classic_delete, true},
    [MEMCACHED_COUNT] = {memcached_classic_count, true},
    [MEMCACHED_TOUCH] = {memcached_classic_touch, true},
    [MEMCACHED_META_GET] = {memcached_meta_get, true},
    [MEMCACHED_META_SET] = {memcached_meta_set, true},
    [MEMCACHED_META_DELETE] = {memcached_meta_delete, true},
    [MEMCACHED_META_COUNT] = {memcached_meta_count, true},
    [MEMCACHED_META_DEBUG] = {memcached_meta_debug, true},
    [MEMCACHED_META_NOTHING] = {run_nothing, false},
    [MEMCACHED_FLUSH] = {memcached_flush, false},
    [MEMCACHED_STATS] = {memcached_stats, false},
    [MEMCACHED_VERSION] = {memcached_version, false},
    [MEMCACHED_VERBOSITY] = {run_verbosity, false},
    [MEMCACHED_QUIT] = {run_quit, false},
};

static void note_if_slow(const struct memcached_call *call) {
    int64_t took_us = 0;
    if (!batch_command_was_slow(call->executor, &took_us)) return;
    struct bytes words[] = {bytes_of(call->request->name), call->request->key};
    size_t count = call->key ? 2 : 1;
    slowlog_add(&call->executor->service->slowlog, &call->session->client, words, count, count, took_us);
}

static void run_request(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    size_t reply_start = buffer_length(call->out);
    bool locks = actions[request->action].needs_key_locked;
    atomic_store_explicit(&call->session->client.last_command, request->name, memory_order_relaxed);
    if (locks) store_lock(call->access, call->key);
    actions[request->action].run(call);
    if (locks) store_unlock(call->access);
    executor_count(call->executor, SERVICE_COMMANDS, 1);
    size_t moved_bytes = request->consumed + buffer_length(call->out) - reply_start;
    if (UNLIKELY(request->action == MEMCACHED_FLUSH) || batch_times_fast_command(call->executor, moved_bytes))
        note_if_slow(call);
}

/* A client logs in with a `set` of any key to "user password". There are no users, so any name will do. */
static void authenticate(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    struct session *session = call->session;
    if (request->action == MEMCACHED_QUIT) {
        run_quit(call);
        return;
    }
    if (request->action != MEMCACHED_STORE || !memcached_overwrites(request)) {
        buffer_append_text(call->out, UNAUTHENTICATED_ERROR);
        return;
    }
    const char *space = memchr(request->value.data, ' ', request->value.length);
    if (!space) {
        buffer_append_text(call->out, "CLIENT_ERROR bad authentication token format\r\n");
        return;
    }
    struct bytes guess = {space + 1, request->value.length - (size_t)(space + 1 - request->value.data)};
    struct password_verdict verdict = password_check(&call->executor->service->password, session->client.peer,
                                                     guess, memcached_now_ms(call));
    session->authenticated = verdict.right;
    executor_count(call->executor, SERVICE_MEMCACHED_AUTHS, 1);
    executor_count(call->executor, SERVICE_MEMCACHED_AUTH_ERRORS, !verdict.right);
    struct bytes answer = bytes_of(verdict.right ? "STORED\r\n" : "CLIENT_ERROR authentication failure\r\n");
    if (verdict.answer_at_ms > memcached_now_ms(call)) {
        session_answer_later(session, answer, verdict.answer_at_ms);
    } else {
        buffer_append_bytes(call->out, answer);
    }
}

static void refuse_too_large(const struct memcached_call *call) {
    executor_count(call->executor, SERVICE_MEMCACHED_TOO_LARGE, 1);
    memcached_answer(call, call->request->error);
    if (!memcached_overwrites(call->request)) return;
    struct store_key key = store_key(call->access, 0, call->request->key);
    store_lock(call->access, &key);
    store_delete(call->access, &key);
    store_unlock(call->access);
}

static enum session_status handle_non_request(const struct memcached_call *call,
                                              enum memcached_result result) {
    const char *peer = call->session->client.peer;
    switch (result) {
    case MEMCACHED_SKIPPED:
        return SESSION_BUSY;
    case MEMCACHED_TOO_LARGE:
        refuse_too_large(call);
        return SESSION_BUSY;
    case MEMCACHED_REFUSED:
        if (session_needs_auth(call->session)) {
            buffer_append_text(call->out, UNAUTHENTICATED_ERROR);
        } else {
            memcached_answer(call, call->request->error);
        }
        return SESSION_BUSY;
    case MEMCACHED_BINARY:
        log_warning("closing client %s: it speaks memcached's binary protocol, and only the text protocol is "
                    "served; turn the client's binary option off (PHP sessions: "
                    "memcached.sess_binary_protocol=Off; Dalli: protocol: :meta)",
                    peer);
        return SESSION_DONE;
    case MEMCACHED_HTTP:
        session_log_stray_http(call->session);
        break;
    default:
        break;
    }
    buffer_printf(call->out, "%s\r\n", call->request->error);
    return SESSION_DONE;
}

/* Parses whole requests into the batch. Returns what came instead of the next one, which is then described
 * by the batch's first unused request. */
static enum memcached_result gather(struct session *session, struct bytes input, struct batch *batch) {
    struct executor *executor = session->executor;
    struct request_limits limits = session_request_limits(session);
    size_t most = batch_most_requests(&limits);
    for (batch->count = batch->key_count = 0; batch->count < most; batch->count++) {
        if (input.length == 0) return MEMCACHED_INCOMPLETE;
        struct memcached_request *request = &batch->requests[batch->count];
        enum memcached_result result =
            memcached_parse(&session->memcached_parser, &limits, input, &executor->arena, request);
        if (result != MEMCACHED_READY) return result;
        input = (struct bytes){input.data + request->consumed, input.length - request->consumed};
        if (request->key.length)
            batch->keys[batch->key_count++] = store_key(executor->access, 0, request->key);
    }
    return MEMCACHED_READY;
}

enum session_status memcached_run(struct session *session, struct session_turn *turn) {
    struct memcached_call call = memcached_call_for(session, turn);
    struct batch batch;
    enum memcached_result next = gather(session, turn->input.bytes, &batch);
    if (batch.key_count > 1) store_prefetch(call.access, batch.keys, batch.key_count);

    const struct store_key *next_key = batch.keys;
    for (call.request = batch.requests; call.request < batch.requests + batch.count; call.request++) {
        call.key = call.request->key.length ? next_key++ : NULL;
        if (session_needs_auth(session)) {
            authenticate(&call);
        } else {
            run_request(&call);
        }
        session_consume(turn, call.request->consumed);
        if (session_must_end_batch(session, turn)) {
            session->memcached_parser = MEMCACHED_PARSER_REWOUND;
            return SESSION_BUSY;
        }
    }
    if (next == MEMCACHED_READY) return turn->input.bytes.length ? SESSION_BUSY : SESSION_IDLE;
    if (next == MEMCACHED_INCOMPLETE) return SESSION_IDLE;
    session_consume(turn, call.request->consumed);
    return handle_non_request(&call, next);
}

bool memcached_guess_key(struct session *session, struct bytes input, struct store_key *key) {
    struct executor *executor = session->executor;
    struct request_limits limits = session_request_limits(session);
    struct memcached_request request;
    if (memcached_parse(&(struct memcached_parser){0}, &limits, input, &executor->arena, &request) !=
            MEMCACHED_READY ||
        request.key.length == 0)
        return false;
    *key = store_key(executor->access, 0, request.key);
    return true;
}
