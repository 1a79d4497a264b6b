#include "session/session.h"

#include <stdio.h>

#include "base/log.h"
#include "command/server/subscription.h"
#include "command/server/tracking.h"
#include "command/transaction.h"

/* How long one connection's requests run before the worker's others are served. */
enum { TURN_NS = 1000000 };

void session_start(struct session *session, struct executor *executor, const struct session_dialect *dialect,
                   const char *peer, const char *listener, void (*wake)(struct client *client)) {
    int64_t now_ms = executor_tick(executor);
    *session = (struct session){
        .executor = executor,
        .dialect = dialect,
        .mimics_redis = dialect == &redis_port_dialect,
        /* As in Redis, a password that is set later does not lock out those who are in. */
        .authenticated = !executor->options.has_password,
        .client = {.listener = listener, .connected_ms = now_ms, .wake = wake, .resp_version = 2},
    };
    snprintf(session->client.peer, sizeof session->client.peer, "%s", peer);
    counter_set(&session->client.active_ms, (uint64_t)now_ms);
    clients_join(&executor->service->clients, &session->client);
}

static void end_task(struct session *session) {
    struct task *task = session->task;
    session->task = NULL;
    session->client.blocked = false;
    if (task) task->end(session, task);
}

void session_end(struct session *session) {
    executor_tick(session->executor);
    end_task(session);
    transaction_end(session);
    subscription_end(session);
    clients_leave(&session->executor->service->clients, &session->client);
    broker_close(&session->executor->service->broker, session->executor->access, &session->client);
}

void session_log_stray_http(const struct session *session) {
    log_warning("closing client %s: it sent an HTTP request to a cache port; HTTP is served on http_port",
                session->client.peer);
}

static enum session_status step_task(struct session *session, struct session_turn *turn) {
    session->task->reply.out = turn->out;
    turn->wake_at_ms = STORE_NEVER;
    struct reply_mark before = reply_mark(&session->task->reply);
    struct command_counter *counter = &session->executor->commands;
    struct command_slot *timed = command_counter_resume(counter, session->client.last_command);
    session->task->reply.listener = &counter->errors;
    enum session_status status = session->task->step(session, session->task, turn);
    command_counter_end(counter, timed);
    if (session->task->is_muted) reply_rewind(&session->task->reply, &before);
    session->client.blocked = status == SESSION_BLOCKED;
    if (status == SESSION_IDLE) end_task(session);
    /* A near cache must not go stale while its connection waits. */
    if (status == SESSION_BLOCKED && session_has_mail(session) && session->task->reply.depth == 0)
        pushes_deliver(session, turn);
    return status;
}

static enum session_status run_turn(struct session *session, struct session_turn *turn) {
    enum session_status status = SESSION_BUSY;
    session->upload = turn->blob;
    broker_author = session->client.id;
    while (status == SESSION_BUSY) {
        counter_set(&session->client.active_ms, (uint64_t)executor_tick(session->executor));
        int64_t now_ns = store_now_ns(session->executor->access);
        if (LIKELY(!turn->ends_ns)) turn->ends_ns = now_ns + TURN_NS;
        turn->is_over = now_ns >= turn->ends_ns;
        if (UNLIKELY(turn->is_over)) {
            executor_count(session->executor, SERVICE_YIELDS, 1);
            return SESSION_BUSY;
        }
        if (UNLIKELY(session->task) && (status = step_task(session, turn)) != SESSION_IDLE) return status;
        if (UNLIKELY(session->closing)) return SESSION_DONE;
        if (session_has_mail(session)) pushes_deliver(session, turn);
        status = session->dialect->run_batch(session, turn);
        session->has_waited_to_write = false;
        request_arena_reset(&session->executor->arena);
        /* Only now, so that a flood of events cannot keep a subscriber's own requests from running. */
        if (UNLIKELY(session_must_pause(turn)) && status != SESSION_DONE) return SESSION_BUSY;
        if (UNLIKELY(session->task || session->closing)) status = SESSION_BUSY;
    }
    if (LIKELY(status != SESSION_IDLE || !turn->input.ended)) return status;
    return subscription_outlives_input(session, turn) ? SESSION_BLOCKED : SESSION_DONE;
}

enum session_status session_run(struct session *session, struct session_turn *turn) {
    if (UNLIKELY(session->client.no_touch)) store_set_no_touch(session->executor->access, true);
    if (UNLIKELY(session->tracker)) tracking_begin_turn(session, turn);
    enum session_status status = run_turn(session, turn);
    if (UNLIKELY(session->tracker)) tracking_end_turn(session, turn);
    if (UNLIKELY(session->client.no_touch)) store_set_no_touch(session->executor->access, false);
    return status;
}

void session_charge(struct session *session, size_t buffer_bytes) {
    struct executor *executor = session->executor;
    size_t bytes = buffer_bytes;
    if (UNLIKELY(session->task)) bytes += session->task->held_bytes;
    if (UNLIKELY(session->transaction)) bytes += transaction_held_bytes(session->transaction);
    if (UNLIKELY(session->client.subscriber)) bytes += session->client.subscriber->memberships.held_bytes;
    atomic_store_explicit(&session->client.lacks_password, session_needs_auth(session), memory_order_relaxed);
    clients_charge(&executor->service->clients, &session->client, bytes,
                   executor->options.max_client_buffers);
}

bool session_may_idle_out(const struct session *session) {
    return !session->task && !session->subscription;
}
