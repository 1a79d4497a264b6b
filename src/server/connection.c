#include "server/connection.h"

#include <stdlib.h>

#include "base/log.h"

void connection_wake(struct client *client) {
    struct connection *connection = CONTAINER_OF(client, struct connection, session.client);
    worker_post(connection->worker, &connection->mail_link);
}

bool connection_create(struct worker *worker, const struct arrival *arrival) {
    struct connection *connection = malloc(sizeof *connection);
    if (!connection) return false;
    *connection = (struct connection){.worker = worker,
                                      .transport = {.socket = arrival->socket},
                                      .listener = arrival->listener,
                                      .refusal = arrival->refusal};
    if (arrival->tls &&
        !(connection->handshake = handshake_create(connection, arrival->tls, arrival->refusal != NULL))) {
        free(connection);
        return false;
    }
    address_format(connection->session.client.peer, arrival->peer);
    connection->session.is_local = address_is_local(arrival->peer);
    list_init(&connection->mail_link);
    worker->connection_count++;
    worker_post(worker, &connection->mail_link);
    return true;
}

void connection_end_session(struct connection *connection) {
    struct service *service = connection->worker->executor.service;
    session_end(&connection->session);
    if (!connection->refusal) clients_leave_seat(&service->clients);
}

void connection_close(struct connection *connection) {
    struct worker *worker = connection->worker;
    round_leave(&worker->round, connection);
    handshake_destroy(&worker->handshakes, connection->handshake);
    input_free(&connection->input, worker);
    output_free_attachments(&connection->output);
    if (connection->state != CONNECTION_LINGERING) connection_end_session(connection);
    worker_retract(worker, &connection->mail_link);
    watcher_destroy(&connection->watcher);
    transport_close(&connection->transport);
    buffer_free(&connection->output.text);
    list_remove(&connection->link);
    worker->connection_count--;
    free(connection);
}

void connection_close_if_idle(struct connection *connection, int64_t idle_since_ms) {
    if (connection->state == CONNECTION_LINGERING || !session_may_idle_out(&connection->session) ||
        input_is_queued(&connection->input) ||
        (connection->handshake && handshake_is_waiting(connection->handshake)) ||
        (int64_t)counter_read(&connection->session.client.active_ms) >= idle_since_ms)
        return;
    log_debug("closing client %s: idle_timeout has passed", connection->session.client.peer);
    connection_close(connection);
}
