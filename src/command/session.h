/* One client's conversation: bytes in, bytes out. It knows no sockets, and stays on its executor's thread. */
#pragma once

#include "command/service.h"
#include "protocol/memcached.h"
#include "protocol/reply.h"
#include "protocol/request.h"

struct session;

enum session_status {
    SESSION_IDLE,    /* it needs more input, or a wake */
    SESSION_BUSY,    /* it stopped to let its replies out and others have a turn */
    SESSION_BLOCKED, /* nothing more runs until it is woken, or until `wake_at_ms` */
    SESSION_DONE,    /* send what is left, and close */
};

/* One call of session_run. */
struct session_turn {
    struct request_input input; /* what is consumed is taken off its front */
    struct buffer *out;
    size_t pause_at_bytes; /* it stops when `out` holds this much */
    bool congested;        /* the client is behind with reading, so events stay in their queue */
    int64_t wake_at_ms;    /* set with SESSION_BLOCKED; STORE_NEVER if only a wake will do */
};

/* A request that takes more than one turn. Those behind it wait. */
struct task {
    /* Returns SESSION_IDLE once it has replied, else SESSION_BUSY or SESSION_BLOCKED. */
    enum session_status (*step)(struct session *session, struct task *task, struct session_turn *turn);
    /* Frees it, finished or not. */
    void (*end)(struct session *session, struct task *task);
    struct reply reply;
    size_t held_bytes;
};

/* A protocol. It runs the next few requests and returns SESSION_BUSY if there may be more. */
typedef enum session_status session_dialect(struct session *session, struct session_turn *turn);

struct session {
    struct executor *executor;
    session_dialect *dialect;
    struct task *task;
    struct transaction *transaction;
    struct subscription *subscription;
    union { /* the dialect's */
        struct request_parser parser;
        struct memcached_parser memcached_parser;
    };
    bool authenticated;
    bool closing; /* after the reply that is being written */
    struct client client;
};

_Static_assert(sizeof(struct memcached_parser) <= sizeof(struct request_parser),
               "zeroing a session zeroes only the union's first member");

/* `peer` is copied, and `listener` outlives the session. See struct client for `wake`. */
void session_start(struct session *session, struct executor *executor, session_dialect *dialect,
                   const char *peer, const char *listener, void (*wake)(struct client *client));

/* Afterwards nothing wakes it. */
void session_end(struct session *session);

enum session_status session_run(struct session *session, struct session_turn *turn);

/* Counts the connection's buffers, and what the session holds, against max_client_buffers. */
void session_charge(struct session *session, size_t buffer_bytes);

/* Whether idle_timeout applies: not while it waits for the server. */
bool session_may_idle_out(const struct session *session);

/* For dialects and commands: */

static inline unsigned session_database(const struct session *session) {
    return atomic_load_explicit(&session->client.database, memory_order_relaxed);
}

static inline bool session_needs_auth(const struct session *session) {
    return UNLIKELY(!session->authenticated && session->executor->options.has_password);
}

static inline struct request_limits session_request_limits(const struct session *session) {
    const struct service_options *options = &session->executor->options;
    /* A buffer may hold half as much again as its contents, and the budget counts that. */
    return (struct request_limits){options->max_value_bytes, options->max_client_buffers / 16 * 9,
                                   session_needs_auth(session)};
}

static inline void session_consume(struct session_turn *turn, size_t bytes) {
    turn->input.bytes.data += bytes;
    turn->input.bytes.length -= bytes;
}

static inline bool session_must_pause(const struct session_turn *turn) {
    return buffer_length(turn->out) >= turn->pause_at_bytes || turn->out->failed;
}

/* Whether the requests that were parsed ahead must wait, and be parsed again. */
static inline bool session_must_end_batch(const struct session *session, const struct session_turn *turn) {
    return UNLIKELY(session->task || session->closing || session->subscription || session_must_pause(turn) ||
                    executor_options_are_old(session->executor));
}

/* For a dialect that is closing the session because it was sent HTTP. */
void session_log_stray_http(const struct session *session);

/* A wake callback for the store and for persistence; `session` is the context. */
void session_wake(void *session);

/* Sends `answer` no earlier than `at_ms`, and holds later requests back until then. */
void session_answer_later(struct session *session, struct bytes answer, int64_t at_ms);
