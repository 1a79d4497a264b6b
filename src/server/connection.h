/* One client's socket, between its worker's loop and its session. dispatch.h opens it, and serving.h serves
 * it. */
#pragma once

#include "server/input.h"
#include "server/listener.h"
#include "server/transport.h"
#include "server/watcher.h"
#include "server/worker.h"
#include "session/session.h"

enum connection_state {
    CONNECTION_NEW, /* accepted, and not yet seen by its worker */
    CONNECTION_HANDSHAKING,
    CONNECTION_OPEN,
    CONNECTION_FLUSHING,  /* the session is over, and its last replies are on their way */
    CONNECTION_LINGERING, /* all is sent; closing with unread input would make the kernel drop it */
};

struct connection {
    struct watcher watcher;
    struct worker *worker;
    struct transport transport;
    enum connection_state state;
    uint32_t seen_in_window;  /* see batch_delay_notice */
    struct input input;       /* only what could not be dealt with at once, */
    struct output output;     /* in both */
    size_t loose_share_bytes; /* at its last recount; see struct loose_values */
    int64_t unread_since_ms;  /* since when none of `output` has gone out; 0: not known */
    struct session session;
    const struct listener *listener;
    struct handshake *handshake; /* until TLS is established */
    const char *refusal;
    struct list link, mail_link;
};

/* A socket that was just accepted. */
struct arrival {
    int socket;
    const struct listener *listener;
    const struct sockaddr *peer;
    struct ssl_ctx_st *tls; /* NULL: plain */
    const char *refusal; /* an error to send in place of any service; NULL: it has a seat among the clients */
};

/* From any thread: hands it to a worker. False, leaving the socket alone, when memory is short. */
bool connection_create(struct worker *worker, const struct arrival *arrival);

/* From any thread; see struct client. */
void connection_wake(struct client *client);

/* The rest is for the worker's thread. The first two may free the connection. */
void connection_close_if_idle(struct connection *connection, int64_t idle_since_ms);
void connection_close(struct connection *connection);

/* Gives up its seat, before it lingers. */
void connection_end_session(struct connection *connection);

static inline bool connection_has_unsent(const struct connection *connection) {
    return output_length(&connection->output) > 0 || transport_unsent_bytes(&connection->transport) > 0;
}

/* False when memory is short. */
static inline bool connection_watch(struct connection *connection, bool wants_input) {
    return watcher_watch(&connection->watcher, wants_input && !connection->transport.input_ended,
                         connection_has_unsent(connection));
}
