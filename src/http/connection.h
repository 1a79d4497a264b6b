/* One HTTP connection: its socket, its timer, and the memory it holds. It has one request at a time.
 *
 *   HEAD -> HELD -> BODY -> TASK -> SENDING -> HEAD ...      a refusal goes from any of these to SENDING
 *                            |         `-> CLOSING
 *                            `-> STREAM */
#pragma once

#include "http/body.h"
#include "http/conditions.h"
#include "http/framing.h"
#include "http/guard.h"
#include "http/history.h"
#include "protocol/output.h"

struct http_connection;

/* What all HTTP connections share. Only the HTTP thread touches it, except that any thread may ring the
 * doorbell. */
struct site {
    struct executor executor;
    struct event_base *base;
    int doorbell; /* an eventfd */
    struct known_hosts hosts;
    struct history history;
    size_t stream_count;
    struct list connections;
    size_t connection_count;
    void (*read_request)(struct http_connection *connection);
    bool is_loading; /* the store is off limits, and only probes are answered */
};

enum phase {
    PHASE_HEAD,    /* idle, or a head is arriving */
    PHASE_HELD,    /* the request waits after wrong passwords, or for the saved data to load */
    PHASE_BODY,    /* the request was admitted, and its body is arriving */
    PHASE_TASK,    /* the answer is being made */
    PHASE_SENDING, /* the whole answer is in the output */
    PHASE_STREAM,  /* an answer with no end */
    PHASE_CLOSING, /* the client is given time to read the last answer */
};

enum method { METHOD_GET, METHOD_PUT, METHOD_DELETE }; /* GET stands for HEAD too */

/* The work on an answer that takes more than one turn. */
struct http_task {
    void (*resume)(struct http_connection *connection);
    /* Optional. Frees the task, once the request has been answered or the client has gone. */
    void (*end)(struct http_connection *connection);
};

/* All zeros between requests. */
struct http_request {
    struct head_search search;
    struct admission admission;
    enum method method;
    struct buffer target;
    struct conditions conditions;
    struct body_framing framing;
    bool is_version_1_0, keeps_alive, expects_continue, wants_no_body;
    struct buffer headers; /* of the answer */
    size_t paid_bytes;     /* what the connection's payer has granted for the answer */
    size_t awaited_bytes;  /* while it waits for room: what it lacks */
    bool has_awaited_room; /* so this is not the first time that its route runs */
};

struct http_connection {
    struct list link;
    struct site *site;
    int socket;
    struct event *readable, *writable, *timer;
    enum phase phase;
    int64_t phase_started_ms, heard_ms;

    struct buffer input; /* received, and not yet understood */
    struct http_request request;
    struct body body;
    struct http_task *task;
    struct output output;

    struct payer payer;   /* for the memory of an answer; see http_connection_claim */
    struct client client; /* in the register only while it holds much memory */
    bool is_registered, is_local;
    _Atomic bool is_woken;
};

/* Adds a connection to the site, which takes over the socket. False when memory is short. */
bool http_connection_open(struct site *site, int socket, const struct sockaddr *peer);

/* Frees the connection at once. Code that runs in the connection's own turn calls client_kill instead. */
void http_connection_close(struct http_connection *connection);

/* Begins a phase, with reading and the timer both stopped. */
void http_connection_enter(struct http_connection *connection, enum phase phase);

/* How long a whole head may take, and how long a body or an answer may stand still. */
int64_t http_connection_timeout_ms(const struct http_connection *connection);

/* While a connection is reading, it is resumed whenever bytes arrive. */
void http_connection_set_reading(struct http_connection *connection, bool is_reading);

/* Large bodies and answers count against max_client_buffers, as other clients' do. */
void http_connection_charge(struct http_connection *connection, size_t bytes);

/* An answer's memory is claimed before it is allocated: by a buffer that has the connection's payer, or by
 * this call. Only what passes BODY_UNCLAIMED_BYTES can be denied, and then the request has fallen short, as
 * in service/claim.h. */
bool http_connection_claim(struct http_connection *connection, size_t bytes);

/* Forgets the answer so far, after an allocation or a claim has failed. If true, the request waits for room,
 * and its route is then run again. If false, waiting is of no use. */
bool http_connection_wait_for_room(struct http_connection *connection);

/* Sends what is in the output. A stream's task is resumed once all of it has been sent. */
void http_connection_flush(struct http_connection *connection);

/* The output has the whole answer. Ends the request's task, and frees its body. */
void http_connection_finish(struct http_connection *connection);

/* To resume a connection is to run its task, or the site's `read_request` if it has no task yet. With no
 * delay, that happens after the other connections have had their turn. */
void http_connection_resume_after(struct http_connection *connection, int64_t delay_ms);

/* Any thread, with any lock held: has the HTTP thread call http_connection_attend, which resumes the
 * connection. */
void http_connection_wake(void *context);
void http_connection_attend(struct http_connection *connection);
