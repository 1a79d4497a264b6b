/* One client's conversation: bytes in, bytes out. It knows no sockets, and stays on its executor's thread. */
#pragma once

#include "command/session_state.h"

/* A protocol. */
struct session_dialect {
    /* Runs the next few requests, by way of batch_run. SESSION_BUSY if there may be more. */
    enum session_status (*run_batch)(struct session *session, struct session_turn *turn);
    /* Of the request that `input` starts with, once session_run has found it incomplete. */
    struct request_outline (*outline)(const struct session *session, struct bytes input);
};

/* Lines and RESP; Redis's inline commands and RESP; and memcached's protocols, on database 0. */
extern const struct session_dialect redis_dialect, redis_port_dialect, memcached_dialect;

/* `peer` is copied, and `listener` outlives the session. See struct client for `wake`. */
void session_start(struct session *session, struct executor *executor, const struct session_dialect *dialect,
                   const char *peer, const char *listener, void (*wake)(struct client *client));

/* Afterwards nothing wakes it. */
void session_end(struct session *session);

enum session_status session_run(struct session *session, struct session_turn *turn);

/* Counts the connection's buffers, and what the session holds, against max_client_buffers, and releases what
 * its turn has claimed. Call it after session_run, before the executor runs another session. */
void session_charge(struct session *session, size_t buffer_bytes);

/* After a turn that ended with SESSION_IDLE: whether session_charge can be left out, if the connection has no
 * buffers either. */
static inline bool session_holds_nothing(const struct session *session) {
    return !session->transaction && !session->client.subscriber && !session_claim(session)->is_used &&
           counter_read(&session->client.held_bytes) == 0;
}

/* Whether idle_timeout applies: not while it waits for the server. */
bool session_may_idle_out(const struct session *session);

/* Whether it should go on waiting although the client has hung up. */
static inline bool session_outlives_client(const struct session *session) {
    return session->awaited_bytes || (session->task && session->task->outlives_client);
}

/* For a dialect that is closing the session because it was sent HTTP. */
void session_log_stray_http(const struct session *session);
