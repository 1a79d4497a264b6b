/* One client's socket, between its worker's loop and its session. A request that comes whole and whose reply
 * goes out whole costs one recv and one send, and no allocation. */
#pragma once

#include <event2/event.h>
#include <event2/event_struct.h>

#include "command/session.h"
#include "server/listener.h"
#include "server/worker.h"

enum connection_state {
    CONNECTION_NEW, /* accepted, and not yet seen by its worker */
    CONNECTION_OPEN,
    CONNECTION_FLUSHING,  /* the session is over, and its last replies are on their way */
    CONNECTION_LINGERING, /* all is sent; closing with unread input would make the kernel drop it */
};

struct connection {
    struct event readable;
    struct worker *worker;
    int socket;
    enum connection_state state;
    bool is_reading, is_writing, timer_is_set, input_ended;
    struct buffer input, output; /* only what could not be dealt with at once */
    struct session session;
    struct event *writable, *timer; /* made when they are first needed */
    const struct listener *listener;
    const char *refusal;
    struct list link, mail_link;
};

/* From any thread: hands an accepted socket to a worker. It has a seat among the clients, unless there is a
 * `refusal`, which it is then sent in place of any service. False, leaving the socket alone, when memory is
 * short. */
bool connection_create(struct worker *worker, int socket, const struct listener *listener,
                       const struct sockaddr *peer, const char *refusal);

/* The rest is for the worker's thread, and may free the connection. */
void connection_attend(struct connection *connection);
void connection_close_if_idle(struct connection *connection, int64_t idle_since_ms);
void connection_close(struct connection *connection);
