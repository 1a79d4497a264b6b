/* One HTTP connection: what evhttp may see of its input, how long it may take, and the memory it holds.
 *
 *   HEAD -> (HELD) -> BODY -> ANSWER -> HEAD ...      evhttp works in BODY, ANSWER and STREAM
 *              |        |       `-> STREAM
 *              `--------`-> CLOSING */
#pragma once

#include <event2/bufferevent.h>
#include <event2/http.h>

#include "http/site.h"

enum phase {
    PHASE_HEAD,    /* idle, or a head is arriving */
    PHASE_HELD,    /* after wrong passwords, the answer waits */
    PHASE_BODY,    /* admitted */
    PHASE_ANSWER,  /* it is being made or sent */
    PHASE_STREAM,  /* an answer with no end */
    PHASE_CLOSING, /* refused, and given time to read why */
};

struct http_connection;

/* An answer that takes more than one turn of the loop. */
struct http_task {
    void (*step)(struct http_connection *connection);
    void (*end)(
        struct http_connection *connection); /* frees it: it has been answered, or the client has gone */
};

struct http_connection {
    struct list link;
    size_t *open_count;
    struct site *site;
    struct evhttp_connection *evhttp;
    struct bufferevent *socket;
    struct evbuffer_cb_entry *input_hook;
    struct event *timer;
    enum phase phase;
    int64_t phase_started_ms;

    struct buffer withheld; /* input that evhttp has not been given yet */
    struct head_search search;
    struct admission admission;
    bool wants_no_body;
    size_t received_bytes; /* of this request */

    struct evhttp_request *request; /* until its answer has been handed over */
    struct http_task *task;

    struct client client; /* in the register only while it holds much memory */
    bool is_registered, is_local;
    _Atomic bool is_woken;
};

/* Takes over one that evhttp has just accepted, and frees itself when that closes. It is in `all`, and
 * counted in `open_count`, until then. With too little memory it closes it. */
void http_connection_adopt(struct site *site, struct evhttp_connection *evhttp, struct list *all,
                           size_t *open_count);

/* Not from within one of its own callbacks. */
void http_connection_close(struct http_connection *connection);

/* evhttp has read a whole request. False if it must not be served, and then it has been dealt with. */
bool http_connection_begin(struct http_connection *connection, struct evhttp_request *request);

/* Sends the request's answer, and ends its task. */
void http_connection_answer(struct http_connection *connection, enum status status);

/* Sends the head of an answer that goes on until the client leaves. */
void http_connection_start_stream(struct http_connection *connection);

/* With no delay, the step comes after the other connections have had their turn. */
void http_connection_step_after(struct http_connection *connection, int64_t delay_ms);

/* Any thread, with any lock held: has the HTTP thread call http_connection_attend. */
void http_connection_wake(void *context);
void http_connection_attend(struct http_connection *connection);
