/* The dialect of memcached_port: memcached's text and binary protocols. */
#include "memcached/dispatch.h"
#include "memcached/items.h"
#include "session/batch.h"

struct batch {
    struct memcached_call call;
    struct memcached_request requests[BATCH_REQUESTS];
    enum memcached_result last_result;
};

static inline struct parsed parse(void *context, size_t index, const struct request_limits *limits,
                                  struct request_input input) {
    struct batch *batch = context;
    struct memcached_request *request = &batch->requests[index];
    enum memcached_result result = memcached_parse(&batch->call.session->memcached_parser, limits,
                                                   input.bytes, &batch->call.executor->arena, request);
    if (LIKELY(result == MEMCACHED_READY))
        return (struct parsed){PARSE_REQUEST, request->consumed, request->key.length ? &request->key : NULL};
    batch->last_result = result;
    return (struct parsed){result == MEMCACHED_INCOMPLETE ? PARSE_INCOMPLETE : PARSE_OTHER, request->consumed,
                           NULL};
}

static inline enum timing run(void *context, size_t index, struct store_key *key) {
    struct batch *batch = context;
    struct memcached_call *call = &batch->call;
    call->request = &batch->requests[index];
    call->key = key;
    if (session_needs_auth(call->session)) {
        memcached_execute_before_login(call);
        return TIMING_NEVER;
    }
    if (!memcached_execute(call, &batch->requests[index].value)) return TIMING_POSTPONED;
    return call->request->action == MEMCACHED_FLUSH ? TIMING_ALWAYS : TIMING_IF_LARGE;
}

static void log_slow(void *context, int64_t took_us) {
    const struct memcached_call *call = &((struct batch *)context)->call;
    struct bytes words[] = {bytes_of(call->request->name), call->request->key};
    size_t count = call->key ? 2 : 1;
    slowlog_add(&call->executor->service->slowlog, &call->session->client, words, count, count, took_us);
}

static void rewind_parser(struct session *session) {
    memcached_parser_rewind(&session->memcached_parser);
}

static enum session_status handle_other(void *context, size_t index) {
    struct batch *batch = context;
    struct memcached_call *call = &batch->call;
    call->request = &batch->requests[index];
    enum memcached_result result = batch->last_result;
    if (result == MEMCACHED_SKIPPED) return SESSION_BUSY;
    if (result == MEMCACHED_GARBLED) return SESSION_DONE;
    if (call->session->shortage) {
        batch->requests[index].error = call->session->shortage == SHORTAGE_OF_BUDGET
                                           ? MEMCACHED_NO_CLIENT_ROOM_ERROR
                                           : memcached_error_of(OUTCOME_NO_ROOM);
        batch->requests[index].status = MEMCACHED_STATUS_NO_MEMORY;
    }
    if (result == MEMCACHED_REFUSED || result == MEMCACHED_TOO_LARGE) {
        (result == MEMCACHED_REFUSED ? memcached_refuse : memcached_refuse_too_large)(call);
        return SESSION_BUSY;
    }
    if (result == MEMCACHED_HTTP) session_log_stray_http(call->session);
    memcached_refuse_for_good(call);
    return SESSION_DONE;
}

static enum session_status run_batch(struct session *session, struct session_turn *turn) {
    static const struct batch_steps steps = {parse, run, log_slow, rewind_parser, handle_other};
    struct batch batch;
    batch.call = memcached_call_for(session, turn);
    return batch_run(session, turn, &steps, &batch);
}

static struct request_outline outline(const struct session *session, struct bytes input) {
    (void)input;
    return memcached_outline(&session->memcached_parser);
}

const struct session_dialect memcached_dialect = {run_batch, outline};
