/* The one loop that takes requests, a batch at a time: parsed, their keys hashed and prefetched, then run in
 * order. So the cache misses of a pipeline overlap. It is inlined into each dialect, whose steps are
 * constant, so none of them costs an indirect call. */
#pragma once

#include "session/session.h"

enum { BATCH_REQUESTS = 32 };

enum parse_result {
    PARSE_REQUEST,
    PARSE_INCOMPLETE,
    PARSE_OTHER, /* something to skip, to refuse or to close the session for */
};

struct parsed {
    enum parse_result result;
    size_t consumed;
    const struct bytes *key; /* to hash ahead and prefetch, or NULL */
};

/* When a request is timed for the slow log. A postponed one has not run, and is parsed again when the
 * session has waited. */
enum timing { TIMING_NEVER, TIMING_IF_LARGE, TIMING_ALWAYS, TIMING_POSTPONED };

/* `batch` is the dialect's own, with room for BATCH_REQUESTS requests, and `index` names one of them. */
struct batch_steps {
    struct parsed (*parse)(void *batch, size_t index, const struct request_limits *limits,
                           struct request_input input);
    /* `key` is the one that `parse` named, in the database that was selected then. */
    enum timing (*run)(void *batch, size_t index, struct store_key *key);
    /* For the request that has just run. */
    void (*log_slow)(void *batch, int64_t took_us);
    /* The requests that have not run will be parsed again. */
    void (*rewind)(struct session *session);
    /* For PARSE_OTHER, after the requests before it have run and it has been consumed. */
    enum session_status (*handle_other)(void *batch, size_t index);
};

static inline struct request_limits batch_limits(const struct session *session) {
    const struct service_options *options = &session->executor->options;
    /* The rest of the budget is for other uploads; see client/uploads.h. */
    return (struct request_limits){options->max_value_bytes,
                                   UNLIKELY(session->shortage) ? 0 : options->max_client_buffers / 16 * 9,
                                   session_needs_auth(session), session->mimics_redis};
}

static inline void batch_consume(struct session_turn *turn, size_t bytes) {
    turn->input.bytes.data += bytes;
    turn->input.bytes.length -= bytes;
}

/* Whether the requests that were parsed ahead must wait, and be parsed again. */
static inline bool batch_must_end(const struct session *session, const struct session_turn *turn,
                                  size_t reply_end) {
    return UNLIKELY(session->task || session->closing || session_has_mail(session) ||
                    reply_end >= turn->pause_at_bytes || turn->out->failed || turn->is_over ||
                    executor_options_are_old(session->executor));
}

static inline bool batch_should_time(const struct executor *executor, enum timing timing,
                                     size_t moved_bytes) {
    enum { QUICK_BYTES = 64 << 10, FINE_THRESHOLD_US = 1000 };
    if (UNLIKELY(timing != TIMING_IF_LARGE)) return timing == TIMING_ALWAYS;
    return UNLIKELY(moved_bytes > QUICK_BYTES ||
                    (uint64_t)executor->options.slowlog_threshold_us < FINE_THRESHOLD_US);
}

/* Whether the command that has just run belongs in the slow log. The clock was last read before it and
 * perhaps a few fast ones, whose time is too short to matter. */
static inline bool batch_command_was_slow(const struct executor *executor, int64_t *took_us) {
    int64_t started_ns = store_now_ns(executor->access);
    store_tick(executor->access);
    *took_us = (store_now_ns(executor->access) - started_ns) / 1000;
    return executor->options.slowlog_threshold_us >= 0 && *took_us >= executor->options.slowlog_threshold_us;
}

struct batch_plan {
    size_t count, key_count;
    struct {
        size_t consumed;
        struct store_key *key;
    } requests[BATCH_REQUESTS];
    struct store_key keys[BATCH_REQUESTS];
};

/* Parses whole requests into the batch. Returns what came instead of the next one, if anything did. */
static ALWAYS_INLINE struct parsed batch_gather(const struct session *session, struct request_input input,
                                                const struct batch_steps *steps, void *batch,
                                                struct batch_plan *plan) {
    struct request_limits limits = batch_limits(session);
    /* Until a client has logged in, the limits for the requests behind the next one are not known. */
    size_t most = limits.before_auth ? 1 : BATCH_REQUESTS;
    for (plan->count = plan->key_count = 0; input.bytes.length; plan->count++) {
        if (plan->count == most) return (struct parsed){.result = PARSE_REQUEST};
        struct parsed parsed = steps->parse(batch, plan->count, &limits, input);
        if (parsed.result != PARSE_REQUEST) return parsed;
        input.bytes =
            (struct bytes){input.bytes.data + parsed.consumed, input.bytes.length - parsed.consumed};
        struct store_key *key = parsed.key ? &plan->keys[plan->key_count++] : NULL;
        if (key) *key = store_key(session->executor->access, session_database(session), *parsed.key);
        plan->requests[plan->count].consumed = parsed.consumed;
        plan->requests[plan->count].key = key;
    }
    return (struct parsed){.result = PARSE_INCOMPLETE};
}

static ALWAYS_INLINE enum session_status batch_run(struct session *session, struct session_turn *turn,
                                                   const struct batch_steps *steps, void *batch) {
    struct executor *executor = session->executor;
    struct batch_plan plan;
    claim_begin_request(&executor->claim);
    struct parsed next = batch_gather(session, turn->input, steps, batch, &plan);
    if (plan.key_count > 1) store_prefetch(executor->access, plan.keys, plan.key_count);
    for (size_t i = 0; i < plan.count; i++) {
        size_t reply_start = claim_reply_start(&executor->claim);
        enum timing timing = steps->run(batch, i, plan.requests[i].key);
        claim_begin_request(&executor->claim);
        size_t reply_end = claim_reply_start(&executor->claim);
        size_t moved_bytes = plan.requests[i].consumed + reply_end - reply_start;
        int64_t took_us = 0;
        if (batch_should_time(executor, timing, moved_bytes)) {
            if (batch_command_was_slow(executor, &took_us)) steps->log_slow(batch, took_us);
            turn->is_over = store_now_ns(executor->access) >= turn->ends_ns;
        }
        if (LIKELY(timing != TIMING_POSTPONED)) batch_consume(turn, plan.requests[i].consumed);
        if (UNLIKELY(timing == TIMING_POSTPONED) || batch_must_end(session, turn, reply_end)) {
            steps->rewind(session);
            return SESSION_BUSY;
        }
    }
    if (next.result != PARSE_OTHER) return next.result == PARSE_REQUEST ? SESSION_BUSY : SESSION_IDLE;
    batch_consume(turn, next.consumed);
    enum session_status status = steps->handle_other(batch, plan.count);
    session->shortage = SHORTAGE_NONE;
    return status;
}
