#include "http/connection.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "base/clock.h"

enum { LONGEST_TIMEOUT_MS = 30000, LINGER_MS = 2000, READ_BYTES = 32 << 10, SEND_PARTS = 4 };

/* ---- Events ---- */

static void watch(struct http_connection *connection, struct event *event, const struct timeval *timeout) {
    if (event_add(event, timeout) != 0) client_kill(&connection->client);
}

void http_connection_set_reading(struct http_connection *connection, bool is_reading) {
    if (is_reading) {
        watch(connection, connection->readable, NULL);
    } else {
        event_del(connection->readable);
    }
}

void http_connection_resume_after(struct http_connection *connection, int64_t delay_ms) {
    struct timeval delay = timeval_of_ms(delay_ms);
    watch(connection, connection->timer, &delay);
}

void http_connection_enter(struct http_connection *connection, enum phase phase) {
    connection->phase = phase;
    connection->phase_started_ms = connection->heard_ms = clock_monotonic_ms();
    event_del(connection->timer);
    http_connection_set_reading(connection, false);
}

int64_t http_connection_timeout_ms(const struct http_connection *connection) {
    int64_t idle_timeout_ms = connection->site->executor.options.idle_timeout_ms;
    return idle_timeout_ms ? time_min(idle_timeout_ms, LONGEST_TIMEOUT_MS) : LONGEST_TIMEOUT_MS;
}

static struct claim *claim_of(const struct http_connection *connection) {
    return &connection->site->executor.claim;
}

/* True once the request that fell short may run again. */
static bool await_room(struct http_connection *connection) {
    struct http_request *request = &connection->request;
    int64_t now_ms = executor_tick(&connection->site->executor);
    if (claim_wait(claim_of(connection), request->awaited_bytes, now_ms) == BUDGET_WAIT) {
        http_connection_resume_after(connection, BUDGET_POLL_MS);
        return false;
    }
    event_del(connection->timer);
    request->awaited_bytes = 0;
    return true;
}

/* One turn of the connection. What it claims in that time, it is charged for at the end. */
static void resume(struct http_connection *connection) {
    if (connection->client.killed) {
        http_connection_close(connection);
        return;
    }
    struct claim *claim = claim_of(connection);
    claim->client = &connection->client;
    claim->out = &connection->output.text;
    if (connection->task) {
        connection->task->resume(connection);
    } else if (connection->phase < PHASE_TASK ||
               (connection->request.awaited_bytes && await_room(connection))) {
        connection->site->read_request(connection);
    }
    if (connection->task && connection->request.paid_bytes)
        http_connection_charge(connection, connection->request.paid_bytes);
    claim_release(claim);
}

/* Frees the memory of connections that were killed, before this connection takes more. */
static void close_killed_others(const struct http_connection *connection) {
    LIST_EACH(link, &connection->site->connections) {
        struct http_connection *other = CONTAINER_OF(link, struct http_connection, link);
        if (other != connection && other->client.killed) http_connection_close(other);
    }
}

static void on_timer(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct http_connection *connection = context;
    if (connection->phase == PHASE_CLOSING) {
        http_connection_close(connection);
    } else {
        resume(connection);
    }
}

void http_connection_wake(void *context) {
    struct http_connection *connection = context;
    connection->is_woken = true;
    eventfd_write(connection->site->doorbell, 1);
}

static void wake_client(struct client *client) {
    http_connection_wake(CONTAINER_OF(client, struct http_connection, client));
}

void http_connection_attend(struct http_connection *connection) {
    if (atomic_exchange(&connection->is_woken, false)) resume(connection);
}

/* ---- Memory ---- */

void http_connection_charge(struct http_connection *connection, size_t bytes) {
    struct executor *executor = &connection->site->executor;
    struct clients *clients = &executor->service->clients;
    bool is_large = bytes > BODY_UNCLAIMED_BYTES;
    if (is_large && !connection->is_registered) clients_join(clients, &connection->client);
    if (is_large) clients_charge(clients, &connection->client, bytes, executor->options.max_client_buffers);
    if (!is_large && connection->is_registered) {
        clients_leave(clients, &connection->client);
        counter_set(&connection->client.held_bytes, 0);
    }
    connection->is_registered = is_large;
}

static size_t pay(struct payer *payer, size_t least, size_t wished) {
    struct http_connection *connection = CONTAINER_OF(payer, struct http_connection, payer);
    struct payer *budget = &claim_of(connection)->for_keeping;
    bool is_small = connection->request.paid_bytes + wished <= BODY_UNCLAIMED_BYTES;
    size_t granted = is_small ? wished : budget->pay(budget, least, wished);
    connection->request.paid_bytes += granted;
    return granted;
}

bool http_connection_claim(struct http_connection *connection, size_t bytes) {
    return bytes == 0 || pay(&connection->payer, bytes, bytes) > 0;
}

/* The charge is dropped before body_free lets the next upload in. Otherwise both would count for a moment. */
static void end_work(struct http_connection *connection) {
    if (connection->task && connection->task->end) connection->task->end(connection);
    connection->task = NULL;
    http_connection_charge(connection, 0);
    body_free(&connection->body, &connection->site->executor);
}

/* A client that has waited stays at the front of the queue until it has its answer. Others get no large
 * claims meanwhile, so a task of several turns is not denied again. */
static void leave_queue(struct http_connection *connection) {
    budget_leave_queue(&connection->site->executor.service->clients, &connection->client);
}

bool http_connection_wait_for_room(struct http_connection *connection) {
    struct http_request *request = &connection->request;
    struct claim *claim = claim_of(connection);
    size_t earlier_bytes = counter_read(&connection->client.held_bytes);
    end_work(connection);
    buffer_free(&request->headers);
    request->paid_bytes = 0;
    if (!claim_fell_short(claim)) return false;
    claim->lacking_bytes += earlier_bytes;
    /* The memory stays in use after the turn, so it cannot have the overdraft that is meant for scratch. */
    claim->lacks_reply_room = true;
    if (!claim_is_worth_retrying(claim)) return false;
    request->awaited_bytes = claim->lacking_bytes;
    request->has_awaited_room = true;
    http_connection_resume_after(connection, 0);
    return true;
}

static void forget_request(struct http_connection *connection) {
    leave_queue(connection);
    output_free_attachments(&connection->output);
    buffer_free(&connection->output.text);
    http_connection_charge(connection, 0);
    buffer_free(&connection->request.target);
    conditions_free(&connection->request.conditions);
    buffer_free(&connection->request.headers);
    connection->request = (struct http_request){0};
    if (buffer_length(&connection->input) == 0) buffer_free(&connection->input);
}

/* ---- The socket ---- */

static bool would_block(ssize_t result) {
    return result < 0 && (errno == EAGAIN || errno == EINTR);
}

/* A connection reads only while its input holds no whole request. So closing it at the end of the input loses
 * no request. */
static void on_readable(evutil_socket_t socket, short what, void *context) {
    (void)what;
    struct http_connection *connection = context;
    char bytes[READ_BYTES];
    ssize_t length = recv(socket, bytes, sizeof bytes, 0);
    if (would_block(length) || (length > 0 && connection->phase >= PHASE_STREAM)) return;
    if (length <= 0) {
        http_connection_close(connection);
        return;
    }
    buffer_append(&connection->input, bytes, (size_t)length);
    counter_add(&connection->client.progress_bytes, (size_t)length);
    connection->heard_ms = clock_monotonic_ms();
    close_killed_others(connection);
    resume(connection);
}

/* Closing with input unread would reset the connection, and a client that is still sending would never see
 * the answer. So its input is read and dropped for a while. */
static void linger(struct http_connection *connection) {
    http_connection_enter(connection, PHASE_CLOSING);
    shutdown(connection->socket, SHUT_WR);
    buffer_free(&connection->input);
    http_connection_set_reading(connection, true);
    http_connection_resume_after(connection, LINGER_MS);
}

static void on_all_sent(struct http_connection *connection) {
    event_del(connection->writable);
    if (connection->phase == PHASE_STREAM) http_connection_resume_after(connection, 0);
    if (connection->phase != PHASE_SENDING) return;
    bool keeps_alive = connection->request.keeps_alive;
    forget_request(connection);
    if (keeps_alive) {
        http_connection_enter(connection, PHASE_HEAD);
        close_killed_others(connection);
        resume(connection);
    } else {
        linger(connection);
    }
}

static void on_writable(evutil_socket_t socket, short what, void *context) {
    struct http_connection *connection = context;
    struct iovec parts[SEND_PARTS];
    struct msghdr message = {.msg_iov = parts};
    message.msg_iovlen = output_gather(&connection->output, parts, SEND_PARTS);
    bool can_send = (what & EV_WRITE) && !connection->output.text.failed;
    ssize_t length = can_send ? sendmsg(socket, &message, MSG_NOSIGNAL) : 0;
    if (would_block(length)) return;
    if (length <= 0) {
        http_connection_close(connection);
        return;
    }
    output_consume(&connection->output, (size_t)length);
    counter_add(&connection->client.progress_bytes, (size_t)length);
    if (output_length(&connection->output) == 0) on_all_sent(connection);
}

/* Sending waits for the next turn of the loop, so a long pipeline holds nobody up. */
void http_connection_flush(struct http_connection *connection) {
    struct timeval timeout = timeval_of_ms(http_connection_timeout_ms(connection));
    watch(connection, connection->writable, &timeout);
}

void http_connection_finish(struct http_connection *connection) {
    end_work(connection);
    http_connection_enter(connection, PHASE_SENDING);
    http_connection_charge(connection, connection->output.text.capacity + connection->output.attached_bytes);
    leave_queue(connection);
    http_connection_flush(connection);
}

/* ---- Beginning and end ---- */

static void free_connection(struct http_connection *connection) {
    if (connection->readable) event_free(connection->readable);
    if (connection->writable) event_free(connection->writable);
    if (connection->timer) event_free(connection->timer);
    free(connection);
}

void http_connection_close(struct http_connection *connection) {
    int socket = connection->socket;
    end_work(connection);
    forget_request(connection);
    buffer_free(&connection->input);
    list_remove(&connection->link);
    connection->site->connection_count--;
    free_connection(connection);
    close(socket);
}

bool http_connection_open(struct site *site, int socket, const struct sockaddr *peer) {
    struct http_connection *connection = malloc(sizeof *connection);
    if (!connection) return false;
    int64_t now_ms = clock_monotonic_ms();
    *connection = (struct http_connection){
        .site = site,
        .socket = socket,
        .readable = event_new(site->base, socket, EV_READ | EV_PERSIST, on_readable, connection),
        .writable = event_new(site->base, socket, EV_WRITE | EV_PERSIST, on_writable, connection),
        .timer = evtimer_new(site->base, on_timer, connection),
        .phase_started_ms = now_ms,
        .body.claim = {.wake = http_connection_wake, .context = connection},
        .payer = {pay},
        .client = {.listener = "http",
                   .connected_ms = now_ms,
                   .active_ms = {(uint64_t)now_ms},
                   .wake = wake_client},
        .is_local = address_is_local(peer),
    };
    if (!connection->readable || !connection->writable || !connection->timer) {
        free_connection(connection);
        return false;
    }
    address_format(connection->client.peer, peer);
    list_append(&site->connections, &connection->link);
    site->connection_count++;
    resume(connection);
    return true;
}
