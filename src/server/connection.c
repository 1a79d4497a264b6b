#include "server/connection.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "base/log.h"
#include "command/dispatch.h"
#include "server/timer.h"

enum {
    SEND_AT_BYTES = 256 << 10,
    SENDS_PER_TURN = 4,
    /* A client that does not read has its requests run until the first cap, and read until the second. */
    MOST_UNSENT_BYTES = 64 << 20,
    MOST_UNRUN_BYTES = 64 << 20,
    LARGE_BUFFER_BYTES = 32 << 10,
    LARGEST_SPARE_BYTES = 8 << 20,
    HANG_UP_CHECK_MS = 50,
    LINGER_MS = 1000,
};

static void on_readable(evutil_socket_t socket, short what, void *context);
static void on_ready(evutil_socket_t socket, short what, void *context);

static void wake(struct client *client) {
    struct connection *connection = CONTAINER_OF(client, struct connection, session.client);
    worker_post(connection->worker, &connection->mail_link);
}

bool connection_create(struct worker *worker, int socket, const struct listener *listener,
                       const struct sockaddr *peer, const char *refusal) {
    struct connection *connection = malloc(sizeof *connection);
    if (!connection) return false;
    *connection =
        (struct connection){.worker = worker, .socket = socket, .listener = listener, .refusal = refusal};
    address_format(connection->session.client.peer, peer);
    list_init(&connection->mail_link);
    worker->connection_count++;
    worker_post(worker, &connection->mail_link);
    return true;
}

/* ---- Buffers ---- */

/* Fresh memory costs a page fault for every page, so a large buffer is kept for the next large message. */
static void release_buffer(struct worker *worker, struct buffer *buffer) {
    if (LIKELY(!buffer->memory)) return;
    if (buffer->capacity >= LARGE_BUFFER_BYTES && buffer->capacity <= LARGEST_SPARE_BYTES &&
        buffer->capacity > worker->spare.capacity) {
        struct buffer smaller = worker->spare;
        worker->spare = (struct buffer){.memory = buffer->memory, .capacity = buffer->capacity};
        worker->holds_large_buffers = true;
        *buffer = smaller;
    }
    buffer_free(buffer);
}

static struct buffer take_spare(struct worker *worker) {
    struct buffer spare = worker->spare;
    worker->spare = (struct buffer){0};
    return spare;
}

static void keep_unrun_input(struct connection *connection, struct bytes rest) {
    if (connection->input.memory) {
        buffer_consume(&connection->input, buffer_length(&connection->input) - rest.length);
        if (rest.length == 0) release_buffer(connection->worker, &connection->input);
    } else if (UNLIKELY(rest.length)) {
        if (rest.length >= LARGE_BUFFER_BYTES) connection->input = take_spare(connection->worker);
        buffer_append_bytes(&connection->input, rest);
    }
}

/* The worker's buffer is needed for the next connection. */
static void keep_unsent_replies(struct connection *connection) {
    struct worker *worker = connection->worker;
    struct buffer *replies = &worker->replies;
    if (UNLIKELY(buffer_length(replies) >= LARGE_BUFFER_BYTES)) {
        connection->output = *replies;
        *replies = take_spare(worker);
    } else if (UNLIKELY(buffer_length(replies))) {
        buffer_append_bytes(&connection->output, buffer_contents(replies));
    }
    buffer_clear(replies);
    if (LIKELY(replies->capacity <= 2 * SEND_AT_BYTES)) return;
    if (replies->capacity > LARGEST_SPARE_BYTES) buffer_free(replies);
    worker->holds_large_buffers = true;
}

/* ---- Events ---- */

static bool set_watching(struct event *event, bool *is_watching, bool wanted) {
    if (LIKELY(*is_watching == wanted)) return true;
    *is_watching = wanted;
    return (wanted ? event_add(event, NULL) : event_del(event)) == 0;
}

static bool watch_socket(struct connection *connection, bool wants_input) {
    bool has_output = buffer_length(&connection->output) > 0;
    if (UNLIKELY(has_output) && !connection->writable &&
        !(connection->writable = event_new(connection->worker->base, connection->socket,
                                           EV_WRITE | EV_PERSIST, on_ready, connection)))
        return false;
    return set_watching(&connection->readable, &connection->is_reading,
                        wants_input && !connection->input_ended) &&
           set_watching(connection->writable, &connection->is_writing, has_output);
}

/* STORE_NEVER stops it. */
static bool set_timer(struct connection *connection, int64_t delay_ms) {
    if (LIKELY(delay_ms == STORE_NEVER))
        return set_watching(connection->timer, &connection->timer_is_set, false);
    if (!connection->timer) connection->timer = evtimer_new(connection->worker->base, on_ready, connection);
    connection->timer_is_set = connection->timer && timer_start(connection->timer, delay_ms);
    return connection->timer_is_set;
}

/* ---- The socket ---- */

static bool should_retry(void) {
    return errno == EAGAIN || errno == EINTR;
}

/* Sends what the socket takes. False if the client is gone. */
static bool send_some(struct connection *connection, struct buffer *buffer) {
    struct bytes unsent = buffer_contents(buffer);
    if (unsent.length == 0) return true;
    ssize_t sent = send(connection->socket, unsent.data, unsent.length, MSG_NOSIGNAL);
    if (UNLIKELY(sent < 0)) return should_retry();
    buffer_consume(buffer, (size_t)sent);
    executor_count(&connection->worker->executor, SERVICE_BYTES_OUT, (size_t)sent);
    return true;
}

/* Reads into `space`, and sets how much came. False if the client is gone. */
static bool receive(struct connection *connection, char *space, size_t *length) {
    ssize_t received = recv(connection->socket, space, *length, 0);
    *length = received > 0 ? (size_t)received : 0;
    if (UNLIKELY(received < 0)) return should_retry();
    if (UNLIKELY(received == 0)) connection->input_ended = true;
    executor_count(&connection->worker->executor, SERVICE_BYTES_IN, *length);
    return true;
}

static bool has_hung_up(const struct connection *connection) {
    struct pollfd probe = {.fd = connection->socket};
    return poll(&probe, 1, 0) > 0;
}

/* ---- Ending ---- */

static void end_session(struct connection *connection) {
    struct service *service = connection->worker->executor.service;
    session_end(&connection->session);
    if (!connection->refusal) clients_leave_seat(&service->clients);
}

void connection_close(struct connection *connection) {
    struct worker *worker = connection->worker;
    if (connection->state != CONNECTION_LINGERING) end_session(connection);
    worker_retract(worker, &connection->mail_link);
    event_del(&connection->readable);
    if (connection->writable) event_free(connection->writable);
    if (connection->timer) event_free(connection->timer);
    close(connection->socket);
    buffer_free(&connection->input);
    buffer_free(&connection->output);
    list_remove(&connection->link);
    worker->connection_count--;
    free(connection);
}

void connection_close_if_idle(struct connection *connection, int64_t idle_since_ms) {
    if (connection->state == CONNECTION_LINGERING || !session_may_idle_out(&connection->session) ||
        (int64_t)tally_read(&connection->session.client.active_ms) >= idle_since_ms)
        return;
    log_debug("closing client %s: idle_timeout has passed", connection->session.client.peer);
    connection_close(connection);
}

/* False once the connection is to be closed, as with all that follow. */
static bool flush_last_replies(struct connection *connection) {
    connection->state = CONNECTION_FLUSHING;
    buffer_free(&connection->input);
    if (!send_some(connection, &connection->output)) return false;
    if (buffer_length(&connection->output) > 0)
        return watch_socket(connection, true) && set_timer(connection, STORE_NEVER);
    if (connection->input_ended) return false;
    end_session(connection);
    connection->state = CONNECTION_LINGERING;
    return shutdown(connection->socket, SHUT_WR) == 0 && watch_socket(connection, true) &&
           set_timer(connection, LINGER_MS);
}

/* ---- Serving ---- */

static bool fail_for_memory(const struct connection *connection) {
    log_warning(
        "closing client %s: its request or reply does not fit in max_client_buffers, or the system is out "
        "of memory",
        connection->session.client.peer);
    connection->worker->executor.service->clients.closed_for_memory++;
    return false;
}

/* Runs the session until it has a buffer's worth of replies, and sends them. */
static bool run_and_send(struct connection *connection, struct session_turn *turn,
                         enum session_status *status) {
    struct worker *worker = connection->worker;
    size_t unsent = buffer_length(&connection->output);
    turn->out = unsent ? &connection->output : &worker->replies;
    turn->out->limit = worker->executor.options.max_client_buffers;
    turn->pause_at_bytes = unsent + SEND_AT_BYTES;
    turn->congested = unsent >= SEND_AT_BYTES;
    *status = session_run(&connection->session, turn);
    bool is_alive =
        turn->out->failed ? fail_for_memory(connection) : unsent || send_some(connection, turn->out);
    if (!unsent) keep_unsent_replies(connection);
    return is_alive;
}

/* When to look at the connection again if its socket stays quiet. */
static int64_t delay_ms_after(const struct connection *connection, const struct session_turn *turn,
                              enum session_status status) {
    if (status == SESSION_BUSY && buffer_length(&connection->output) < MOST_UNSENT_BYTES) return 0;
    if (LIKELY(status != SESSION_BLOCKED)) return STORE_NEVER;
    int64_t delay_ms = turn->wake_at_ms == STORE_NEVER
                           ? STORE_NEVER
                           : turn->wake_at_ms - store_now_ms(connection->worker->executor.access);
    /* A socket that is not being read tells of nothing by itself. */
    return connection->input_ended ? time_min(delay_ms, HANG_UP_CHECK_MS) : delay_ms;
}

/* `fresh` is input in the worker's space, which is only used while the connection holds none. */
static bool serve(struct connection *connection, struct bytes fresh) {
    struct session_turn turn = {
        .input = {connection->input.memory ? buffer_contents(&connection->input) : fresh,
                  connection->input_ended}};
    enum session_status status = SESSION_BUSY;
    for (int sends = 0; sends < SENDS_PER_TURN && buffer_length(&connection->output) < MOST_UNSENT_BYTES;
         sends++) {
        if (!run_and_send(connection, &turn, &status)) return false;
        if (LIKELY(status != SESSION_BUSY) || connection->session.task) break;
    }
    keep_unrun_input(connection, turn.input.bytes);
    if (UNLIKELY(connection->input.failed || connection->output.failed)) return fail_for_memory(connection);
    session_charge(&connection->session, connection->input.capacity + connection->output.capacity);
    if (UNLIKELY(status == SESSION_DONE)) return flush_last_replies(connection);
    if (UNLIKELY(status == SESSION_BLOCKED) && connection->input_ended && has_hung_up(connection))
        return false;

    /* While it can go on by itself, more input would only pile up. */
    int64_t delay_ms = delay_ms_after(connection, &turn, status);
    bool wants_input = status == SESSION_IDLE ||
                       buffer_length(&connection->input) <
                           (status == SESSION_BUSY && delay_ms == 0 ? WORKER_READ_BYTES : MOST_UNRUN_BYTES);
    return watch_socket(connection, wants_input) && set_timer(connection, delay_ms);
}

static bool read_and_serve(struct connection *connection) {
    struct worker *worker = connection->worker;
    size_t length = WORKER_READ_BYTES;
    /* A large message goes straight to where it is being put together. */
    bool reads_in_place = buffer_length(&connection->input) >= LARGE_BUFFER_BYTES;
    char *space = reads_in_place ? buffer_reserve(&connection->input, length) : worker->read_space;
    if (UNLIKELY(!space)) return fail_for_memory(connection);
    if (!receive(connection, space, &length)) return false;
    if (UNLIKELY(connection->state == CONNECTION_LINGERING)) return !connection->input_ended;
    if (UNLIKELY(connection->state == CONNECTION_FLUSHING)) return flush_last_replies(connection);
    if (reads_in_place) {
        buffer_commit(&connection->input, length);
    } else if (connection->input.memory) {
        buffer_append(&connection->input, space, length);
    }
    return serve(connection, (struct bytes){space, length});
}

static bool resume(struct connection *connection) {
    if (connection->session.client.killed) return false;
    if (connection->state == CONNECTION_FLUSHING) return flush_last_replies(connection);
    if (!send_some(connection, &connection->output)) return false;
    if (buffer_length(&connection->output) == 0) release_buffer(connection->worker, &connection->output);
    return serve(connection, bytes_of(""));
}

static void on_readable(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct connection *connection = context;
    if (UNLIKELY(connection->session.client.killed || !read_and_serve(connection)))
        connection_close(connection);
}

/* The socket has room again, or the timer has run out. */
static void on_ready(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct connection *connection = context;
    if (connection->state == CONNECTION_LINGERING || !resume(connection)) connection_close(connection);
}

static bool open_connection(struct connection *connection) {
    struct worker *worker = connection->worker;
    char peer[ADDRESS_TEXT_BYTES];
    memcpy(peer, connection->session.client.peer, sizeof peer);
    session_start(&connection->session, &worker->executor, dispatch_run, peer, connection->listener->name,
                  wake);
    list_append(&worker->connections, &connection->link);
    event_assign(&connection->readable, worker->base, connection->socket, EV_READ | EV_PERSIST, on_readable,
                 connection);
    connection->state = CONNECTION_OPEN;
    executor_count(&worker->executor,
                   connection->refusal ? SERVICE_REJECTED_CONNECTIONS : SERVICE_CONNECTIONS, 1);
    if (!connection->refusal) return watch_socket(connection, true);
    buffer_printf(&connection->output, "-%s\r\n", connection->refusal);
    return flush_last_replies(connection);
}

void connection_attend(struct connection *connection) {
    if (connection->state == CONNECTION_LINGERING) return;
    if (!(connection->state == CONNECTION_NEW ? open_connection(connection) : resume(connection)))
        connection_close(connection);
}
