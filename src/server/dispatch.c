#include "server/dispatch.h"

#include "base/log.h"
#include "server/round_play.h"
#include "server/serving.h"

/* A handshake can take a millisecond, and the worker's other connections are served between passes. */
enum { HANDSHAKES_PER_PASS = 4, LONG_WAIT_MS = 100 };

/* `fresh` is what came together with the end of a handshake. */
static bool begin_service(struct connection *connection, struct bytes fresh) {
    connection->state = CONNECTION_OPEN;
    if (!connection->refusal) return serving_run(connection, fresh);
    buffer_printf(&connection->output.text, "%s%s\r\n",
                  connection->listener->kind == LISTENER_MEMCACHED ? "SERVER_ERROR " : "-",
                  connection->refusal);
    return serving_flush(connection);
}

/* ---- Handshakes ---- */

/* Anyone can cause this, so it is a warning only now and then. */
static bool fail_handshake(const struct connection *connection, const char *reason) {
    if (!reason) return false;
    bool is_due = log_limit_allows(&connection->worker->handshakes.warnings);
    log_write(is_due ? LOG_LEVEL_WARNING : LOG_LEVEL_DEBUG, "the TLS handshake with %s failed: %s",
              connection->session.client.peer, reason);
    return false;
}

static bool watch_handshake(struct connection *connection, int64_t now_ms) {
    struct handshakes *handshakes = &connection->worker->handshakes;
    /* From then on it is max_client_buffers that bounds its memory. */
    if (handshake_yield_turn(handshakes, connection->handshake, now_ms))
        session_charge(&connection->session, HANDSHAKE_BYTES);
    int64_t left_ms = handshake_deadline_ms(handshakes, connection->handshake) - now_ms;
    if (left_ms <= 0) return fail_handshake(connection, "it took too long");
    return connection_watch(connection, true) && watcher_set_timer(&connection->watcher, left_ms);
}

static bool shake_hands(struct connection *connection) {
    struct handshakes *handshakes = &connection->worker->handshakes;
    struct transport *transport = &connection->transport;
    struct bytes fresh;
    if (!serving_send(connection, &connection->output) ||
        !serving_receive(connection, ROUND_SHORT_BYTES, &fresh))
        return fail_handshake(connection, tls_stream_error(transport->tls));
    int64_t now_ms = clock_monotonic_ms();
    if (tls_stream_is_established(transport->tls)) {
        handshakes->last_progress_ms = now_ms;
        handshake_destroy(handshakes, connection->handshake);
        connection->handshake = NULL;
        return begin_service(connection, fresh);
    }
    if (tls_stream_has_answered(transport->tls))
        handshake_note_answer(handshakes, connection->handshake, now_ms);
    return !transport->input_ended && watch_handshake(connection, now_ms);
}

static bool handle_handshake(struct connection *connection, short what) {
    if (connection->transport.tls) return shake_hands(connection);
    if (handshake_is_waiting(connection->handshake)) return true;
    if (!(what & EV_READ)) return watch_handshake(connection, clock_monotonic_ms());
    handshake_enqueue(&connection->worker->handshakes, connection->handshake, clock_monotonic_ms());
    return connection_watch(connection, false) && watcher_set_timer(&connection->watcher, STORE_NEVER);
}

/* To sign for clients that have given up meanwhile would make the others wait until they give up too. */
static bool begin_handshake(struct connection *connection, int64_t waited_ms) {
    struct transport *transport = &connection->transport;
    if (waited_ms >= LONG_WAIT_MS && transport_has_ended_input(transport)) return false;
    counter_set(&connection->session.client.active_ms, (uint64_t)clock_monotonic_ms());
    transport->tls = tls_stream_create(connection->handshake->context, transport->socket);
    return transport->tls ? shake_hands(connection)
                          : fail_handshake(connection, "the system is out of memory");
}

void dispatch_handshakes(struct worker *worker) {
    const struct service_options *options = &worker->executor.options;
    struct handshake *handshake;
    for (int begun = 0;
         (handshake = handshakes_next(&worker->handshakes, options->max_clients / options->threads));
         begun++) {
        if (begun == HANDSHAKES_PER_PASS) {
            worker_ring(worker);
            return;
        }
        struct connection *connection = handshake->connection;
        int64_t now_ms = clock_monotonic_ms(), waited_ms = now_ms - handshake->since_ms;
        handshake_begin(&worker->handshakes, handshake, now_ms);
        if (!begin_handshake(connection, waited_ms)) connection_close(connection);
    }
}

/* ---- Events ---- */

static bool handle(struct connection *connection, short what) {
    if (UNLIKELY(connection->session.client.killed)) return false;
    if (UNLIKELY(connection->state == CONNECTION_HANDSHAKING)) return handle_handshake(connection, what);
    if (LIKELY(what & EV_READ) && round_suits(connection)) {
        round_join(connection);
        return true;
    }
    /* What follows may leave it unsuited. */
    round_leave(&connection->worker->round, connection);
    if (what & EV_READ)
        return connection->state == CONNECTION_OPEN ? serving_read(connection)
                                                    : serving_drop_input(connection);
    return connection->state != CONNECTION_LINGERING && serving_resume(connection);
}

static void on_event(evutil_socket_t socket, short what, void *context) {
    (void)socket;
    struct connection *connection = context;
    connection->worker->ready_count++;
    if (UNLIKELY(!handle(connection, what))) connection_close(connection);
}

static bool open_connection(struct connection *connection) {
    struct worker *worker = connection->worker;
    char peer[ADDRESS_TEXT_BYTES];
    memcpy(peer, connection->session.client.peer, sizeof peer);
    bool is_local = connection->session.is_local;
    enum listener_kind kind = connection->listener->kind;
    const struct session_dialect *dialect = kind == LISTENER_MEMCACHED ? &memcached_dialect
                                            : kind == LISTENER_REDIS   ? &redis_port_dialect
                                                                       : &redis_dialect;
    session_start(&connection->session, &worker->executor, dialect, peer, connection->listener->name,
                  connection_wake);
    connection->session.is_local = is_local;
    list_append(&worker->connections, &connection->link);
    watcher_init(&connection->watcher, worker->base, connection->transport.socket, on_event, connection);
    executor_count(&worker->executor,
                   connection->refusal ? SERVICE_REJECTED_CONNECTIONS : SERVICE_CONNECTIONS, 1);
    if (!connection->handshake) return begin_service(connection, bytes_of(""));
    connection->state = CONNECTION_HANDSHAKING;
    handshake_open(&worker->handshakes, connection->handshake, clock_monotonic_ms());
    return watch_handshake(connection, connection->handshake->since_ms);
}

void dispatch_mail(struct connection *connection) {
    if (connection->state == CONNECTION_LINGERING) return;
    if (!(connection->state == CONNECTION_NEW ? open_connection(connection) : handle(connection, 0)))
        connection_close(connection);
}
