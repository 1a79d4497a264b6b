#include "session/session.h"

#include <stdio.h>

#include "base/log.h"
#include "command/server/subscription.h"
#include "command/server/tracking.h"
#include "command/transaction.h"

/* How long one connection's requests run before the worker's others are served. */
enum { TURN_NS = 1000000 };

enum { LARGE_CLAIM_SHARE = 16 };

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
    claim_release(session_claim(session));
    end_task(session);
    transaction_end(session);
    subscription_end(session);
    struct clients *clients = &session->executor->service->clients;
    budget_leave_queue(clients, &session->client);
    clients_leave(clients, &session->client);
    budget_wake_first(clients);
    broker_close(&session->executor->service->broker, session->executor->access, &session->client);
}

void session_log_stray_http(const struct session *session) {
    log_warning("closing client %s: it sent an HTTP request to a cache port; HTTP is served on http_port",
                session->client.peer);
}

/* Events cannot be taken back like a reply, so they get their memory in any case. */
OUT_OF_LINE static void deliver_mail(struct session *session, struct session_turn *turn) {
    session_claim(session)->reply_is_final = true;
    pushes_deliver(session, turn);
}

static enum session_status step_task(struct session *session, struct session_turn *turn) {
    session->task->reply.out = turn->out;
    turn->wake_at_ms = STORE_NEVER;
    struct reply_mark before = reply_mark(&session->task->reply);
    struct command_counter *counter = &session->executor->commands;
    struct command_slot *timed = command_counter_resume(counter, session->client.last_command);
    session->task->reply.listener = &counter->errors;
    claim_begin_request(session_claim(session));
    session_claim(session)->reply_is_final = true;
    enum session_status status = session->task->step(session, session->task, turn);
    /* A task at work has not stalled, although it moves no bytes. */
    if (status == SESSION_BUSY && !turn->has_unsent)
        counter_add(&session->client.progress_bytes, BUDGET_PROGRESS_BYTES);
    command_counter_end(counter, timed);
    if (session->task->is_muted) reply_rewind(&session->task->reply, &before);
    session->client.blocked = status == SESSION_BLOCKED;
    session->client.waits_for_server = status == SESSION_BLOCKED && session->task->ends_by_itself;
    if (status == SESSION_IDLE) end_task(session);
    /* A near cache must not go stale while its connection waits. */
    if (status == SESSION_BLOCKED && session_has_mail(session) && session->task->reply.depth == 0)
        deliver_mail(session, turn);
    return status;
}

/* SESSION_IDLE once the request that fell short may run again. */
OUT_OF_LINE static enum session_status await_room(struct session *session, struct session_turn *turn) {
    struct claim *claim = session_claim(session);
    claim_begin_request(claim);
    /* A client has no position in the queue until it has read its earlier replies, or it could hold up all
     * who are behind it. Until then, its connection runs it only when there seems to be room. */
    if (claim_reply_start(claim) == 0) {
        int64_t now_ms = store_now_ms(session->executor->access);
        turn->wake_at_ms = now_ms + BUDGET_POLL_MS;
        session->client.blocked = claim_wait(claim, session->awaited_bytes, now_ms) == BUDGET_WAIT;
        if (session->client.blocked) {
            if (!session->task && session_has_mail(session)) deliver_mail(session, turn);
            return SESSION_BLOCKED;
        }
    }
    claim->is_used = true;
    session->executor->lookups_before_rerun = store_get_lookups(session->executor->access);
    session->awaited_bytes = 0;
    session->has_waited_to_write = session->had_waited_to_write;
    return SESSION_IDLE;
}

/* After a batch or a task's step that has claimed memory. True if the turn should end, so that the client is
 * charged for what it has kept. */
OUT_OF_LINE static bool end_claims(struct session *session, const struct session_turn *turn) {
    struct claim *claim = session_claim(session);
    claim->scratch_bytes = 0;
    claim_end_try(claim, session->awaited_bytes > 0 && output_written_bytes(turn->out) == 0);
    if (session->awaited_bytes) return true;
    session->has_counted_lookups = false;
    session->had_waited_to_write = false;
    return claim->claimed_bytes > session->executor->options.max_client_buffers / LARGE_CLAIM_SHARE;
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
        if (UNLIKELY(session->awaited_bytes) && (status = await_room(session, turn)) != SESSION_IDLE)
            return status;
        if (UNLIKELY(session->task) && (status = step_task(session, turn)) != SESSION_IDLE) {
            end_claims(session, turn);
            return status;
        }
        if (UNLIKELY(session->closing)) return SESSION_DONE;
        if (session_has_mail(session)) deliver_mail(session, turn);
        status = session->dialect->run_batch(session, turn);
        session->has_waited_to_write = false;
        request_arena_reset(&session->executor->arena);
        if (UNLIKELY(session_claim(session)->is_used) && end_claims(session, turn) && status == SESSION_BUSY)
            return SESSION_BUSY;
        /* Only now, so that a flood of events cannot keep a subscriber's own requests from running. */
        if (UNLIKELY(session_must_pause(turn)) && status != SESSION_DONE) return SESSION_BUSY;
        if (UNLIKELY(session->task || session->closing)) status = SESSION_BUSY;
    }
    if (LIKELY(status != SESSION_IDLE || !turn->input.ended)) return status;
    session_claim(session)->reply_is_final = true;
    return subscription_outlives_input(session, turn) ? SESSION_BLOCKED : SESSION_DONE;
}

enum session_status session_run(struct session *session, struct session_turn *turn) {
    if (UNLIKELY(session->client.no_touch)) store_set_no_touch(session->executor->access, true);
    if (UNLIKELY(session->tracker)) tracking_begin_turn(session, turn);
    struct claim *claim = session_claim(session);
    claim->client = &session->client;
    claim->out = turn->out;
    claim->charged_output_bytes = turn->charged_output_bytes;
    enum session_status status = run_turn(session, turn);
    claim->client = NULL;
    if (UNLIKELY(session->tracker)) tracking_end_turn(session, turn);
    if (UNLIKELY(session->client.no_touch)) store_set_no_touch(session->executor->access, false);
    return status;
}

void session_charge(struct session *session, size_t buffer_bytes) {
    struct executor *executor = session->executor;
    size_t state_bytes = UNLIKELY(session->transaction) ? transaction_held_bytes(session->transaction) : 0;
    if (UNLIKELY(session->client.subscriber))
        state_bytes += session->client.subscriber->memberships.held_bytes;
    counter_set(&session->client.state_bytes, state_bytes);
    size_t bytes = buffer_bytes + state_bytes + (UNLIKELY(session->task) ? session->task->held_bytes : 0);
    atomic_store_explicit(&session->client.lacks_password, session_needs_auth(session), memory_order_relaxed);
    clients_charge(&executor->service->clients, &session->client, bytes,
                   executor->options.max_client_buffers);
    if (UNLIKELY(executor->claim.is_used)) claim_release(&executor->claim);
}

bool session_may_idle_out(const struct session *session) {
    return !session->task && !session->awaited_bytes && !session->subscription;
}
