#include "server/serving.h"

#include "base/arithmetic.h"
#include "base/log.h"
#include "command/server/tracking.h"
#include "server/buffers.h"

enum {
    SENDS_PER_TURN = 4,
    /* A client that does not read has its requests run until the first cap, and read until the second. */
    MOST_UNSENT_BYTES = 64 << 20,
    MOST_UNRUN_BYTES = 64 << 20,
    MOST_UNSENT_BYTES_BEFORE_AUTH = 4 << 10,
    CROWDED_SEND_BYTES = 16 << 10,
    NOT_READING_MS = 1000,
    HANG_UP_CHECK_MS = 50,
    LINGER_MS = 1000,
};

static size_t most_unsent_bytes(const struct connection *connection) {
    return output_length(&connection->output) +
           (transport_unsent_bytes(&connection->transport) ? TLS_STREAM_CHUNK_BYTES : 0);
}

static bool fail_for_memory(const struct connection *connection, const char *reason) {
    log_warning("closing client %s: %s", connection->session.client.peer, reason);
    connection->worker->executor.service->clients.closed_for_memory++;
    return false;
}

bool serving_check_buffer(const struct connection *connection, const struct buffer *buffer) {
    return LIKELY(!buffer->failed) ||
           fail_for_memory(connection,
                           "its request or reply does not fit in max_client_buffers, or the system "
                           "is out of memory");
}

bool serving_send(struct connection *connection, struct output *output) {
    size_t length = 0;
    bool is_alive = transport_send(&connection->transport, output, &length);
    executor_count_write(&connection->worker->executor, length);
    return is_alive && serving_check_buffer(connection, &output->text);
}

/* ---- Memory ---- */

OUT_OF_LINE static void recount_values(struct connection *connection) {
    struct client *client = &connection->session.client;
    bool holds_values = connection->output.attached_bytes > 0;
    clients_set_holds_values(&connection->worker->executor.service->clients, client, holds_values);
    if (!atomic_exchange(&client->should_recount, false) && holds_values) return;
    struct loose_values loose = output_count_loose(&connection->output);
    connection->loose_share_bytes = loose.share_bytes;
    counter_set(&client->pinned_bytes, size_excess(loose.bytes, loose.share_bytes));
}

static void charge(struct connection *connection) {
    if (UNLIKELY(connection->output.attached_bytes || connection->session.client.holds_values))
        recount_values(connection);
    size_t input_bytes = input_held_bytes(&connection->input);
    size_t output_bytes = output_held_bytes(&connection->output) +
                          transport_unsent_bytes(&connection->transport) + connection->loose_share_bytes;
    if (UNLIKELY(input_bytes + output_bytes)) {
        struct runtime *runtime = &connection->worker->executor.service->runtime;
        recent_peak_note(&runtime->input_bytes, input_bytes);
        recent_peak_note(&runtime->output_bytes, output_bytes);
    }
    session_charge(&connection->session, input_bytes + output_bytes);
}

static bool is_crowded(const struct connection *connection) {
    const struct executor *executor = &connection->worker->executor;
    return budget_is_crowded(&executor->service->clients, executor->options.max_client_buffers);
}

/* Sends replies that have had to wait for the socket. */
static bool send_backlog(struct connection *connection) {
    struct output *output = &connection->output;
    size_t unsent = output_length(output);
    if (!serving_send(connection, output)) return false;
    if (output_length(output) == unsent) return true;
    counter_add(&connection->session.client.progress_bytes, size_excess(unsent, output_length(output)));
    connection->unread_since_ms = 0;
    if (is_crowded(connection) && buffer_length(&output->text) < output->text.capacity / 2)
        output_trim(output);
    return true;
}

/* Why a client that has unsent replies is not run. */
enum hold {
    HOLD_NONE,
    HOLD_READER, /* the budget is short, and the client is reading, so its replies will make room */
    HOLD_WRITER, /* likewise, but it may not read until it has sent all, so its requests are taken in */
    HOLD_AT_CAP, /* until it reads */
};

OUT_OF_LINE static enum hold find_hold(struct connection *connection, size_t input_bytes) {
    struct executor *executor = &connection->worker->executor;
    struct clients *clients = &executor->service->clients;
    size_t unsent = output_length(&connection->output), awaited_bytes = connection->session.awaited_bytes;
    if (awaited_bytes) budget_leave_queue(clients, &connection->session.client);
    if (unsent >= MOST_UNSENT_BYTES) return HOLD_AT_CAP;
    bool is_short = is_crowded(connection);
    if (awaited_bytes) {
        is_short |=
            clients_used_bytes(clients) + 2 * awaited_bytes > executor->options.max_client_buffers / 8 * 7;
    } else if (connection->input.is_incomplete) {
        return HOLD_NONE; /* only the session can tell when the request is whole */
    }
    if (!is_short) return HOLD_NONE;
    int64_t now_ms = executor_tick(executor);
    if (!connection->unread_since_ms) connection->unread_since_ms = now_ms;
    if (now_ms - connection->unread_since_ms < NOT_READING_MS) return HOLD_READER;
    /* Its requests or its replies have to pile up. Let the smaller pile grow. */
    return !awaited_bytes && unsent < input_bytes ? HOLD_NONE : HOLD_WRITER;
}

/* ---- Ending ---- */

bool serving_flush(struct connection *connection) {
    connection->state = CONNECTION_FLUSHING;
    input_free(&connection->input, connection->worker);
    if (!send_backlog(connection)) return false;
    charge(connection);
    if (connection_has_unsent(connection))
        return connection_watch(connection, true) && watcher_set_timer(&connection->watcher, STORE_NEVER);
    if (connection->transport.input_ended) return false;
    connection_end_session(connection);
    connection->state = CONNECTION_LINGERING;
    return transport_end_output(&connection->transport) && connection_watch(connection, true) &&
           watcher_set_timer(&connection->watcher, LINGER_MS);
}

/* ---- Running ---- */

/* Runs the session until it has a buffer's worth of replies, and sends them. */
static bool run_and_send(struct connection *connection, struct session_turn *turn,
                         enum session_status *status) {
    struct worker *worker = connection->worker;
    size_t unsent = output_length(&connection->output);
    struct output *output = unsent ? &connection->output : &worker->replies;
    turn->out = &output->text;
    turn->out->payer = &worker->executor.claim.for_replies;
    turn->out->takes_attachments = true;
    turn->charged_output_bytes = unsent ? output_held_bytes(output) : 0;
    turn->pause_at_bytes = unsent + WORKER_SEND_BYTES;
    if (is_crowded(connection)) {
        /* What the worker's buffer holds without growing is not claimed, and the client may be left with it.
         */
        if (!unsent) output_trim(output);
        turn->pause_at_bytes = unsent + CROWDED_SEND_BYTES;
    }
    if (session_needs_auth(&connection->session))
        turn->pause_at_bytes = unsent + MOST_UNSENT_BYTES_BEFORE_AUTH;
    turn->congested = unsent >= WORKER_SEND_BYTES;
    turn->has_unsent = connection_has_unsent(connection);
    *status = session_run(&connection->session, turn);
    if (LIKELY(*status == SESSION_IDLE && !unsent && !turn->out->failed &&
               !worker->executor.claim.claimed_bytes) &&
        round_take_replies(&worker->round, connection, connection->transport.socket, output))
        return true;
    bool is_alive =
        serving_check_buffer(connection, turn->out) && (unsent || serving_send(connection, output));
    if (!unsent) buffers_keep_replies(worker, &connection->output);
    /* TLS may just have got rid of its rest, and then no write event brings the turn that was promised. */
    if (UNLIKELY(turn->has_unsent) && !connection_has_unsent(connection))
        connection_wake(&connection->session.client);
    if (!session_needs_auth(&connection->session) ||
        output_length(&connection->output) < MOST_UNSENT_BYTES_BEFORE_AUTH)
        return is_alive;
    log_debug("closing client %s: it has not given the password, and does not read its replies",
              connection->session.client.peer);
    return false;
}

/* When to look at the connection again if its socket stays quiet. */
static int64_t delay_ms_after(const struct connection *connection, const struct session_turn *turn,
                              enum session_status status, enum hold hold) {
    if (status == SESSION_BUSY)
        return hold == HOLD_NONE ? 0 : hold == HOLD_AT_CAP ? STORE_NEVER : BUDGET_POLL_MS;
    if (LIKELY(status != SESSION_BLOCKED)) return STORE_NEVER;
    int64_t delay_ms = turn->wake_at_ms == STORE_NEVER
                           ? STORE_NEVER
                           : turn->wake_at_ms - store_now_ms(connection->worker->executor.access);
    /* A socket that is not being read tells of nothing by itself. */
    return connection->transport.input_ended ? time_min(delay_ms, HANG_UP_CHECK_MS) : delay_ms;
}

static bool wants_input(const struct connection *connection, enum session_status status, enum hold hold) {
    const struct input *input = &connection->input;
    if (LIKELY(status == SESSION_IDLE)) return !input_is_queued(input);
    if (input->upload) return false;
    bool is_in_queue = status == SESSION_BLOCKED && connection->session.awaited_bytes;
    if (is_in_queue || hold == HOLD_READER) return buffer_length(&input->buffer) < ROUND_SHORT_BYTES;
    /* While it can go on by itself, more input would only pile up. */
    const struct task *task = connection->session.task;
    bool goes_on = (status == SESSION_BUSY && hold == HOLD_NONE) || (task && task->ends_by_itself);
    size_t most_bytes = !goes_on                 ? MOST_UNRUN_BYTES
                        : is_crowded(connection) ? ROUND_SHORT_BYTES
                                                 : WORKER_READ_BYTES;
    return buffer_length(&input->buffer) <
           (session_needs_auth(&connection->session) ? ROUND_SHORT_BYTES : most_bytes);
}

OUT_OF_LINE static bool watch_upload(struct connection *connection, int64_t *delay_ms) {
    int64_t check_at_ms = STORE_NEVER;
    if (connection->input.upload->lacks_room) *delay_ms = BUDGET_POLL_MS;
    if (input_is_queued(&connection->input)) return true;
    if (!input_check_pace(&connection->input, connection->worker, &check_at_ms))
        return fail_for_memory(connection, "its request has stalled, and others wait for max_client_buffers");
    if (check_at_ms != STORE_NEVER)
        *delay_ms = check_at_ms - store_now_ms(connection->worker->executor.access);
    return true;
}

/* Whether the connection held nothing before this turn, holds nothing now, and is watched for input alone.
 * Then there is nothing to keep, to charge or to watch for, which is how most turns end. */
static inline bool is_at_rest(const struct connection *connection) {
    const struct output *output = &connection->output;
    return input_is_empty(&connection->input) && !output->text.memory && !output->text.failed &&
           !output->attachments && !connection->transport.tls && watcher_only_reads(&connection->watcher) &&
           session_holds_nothing(&connection->session);
}

bool serving_run(struct connection *connection, struct bytes fresh) {
    struct input *input = &connection->input;
    struct session_turn turn = {
        .input = {input_is_empty(input) ? fresh : input_contents(input), connection->transport.input_ended},
        .blob = input_blob(input)};
    if (UNLIKELY(turn.blob) && buffer_length(&input->buffer)) turn.input.ended = false;
    if (UNLIKELY(connection->session.tracker))
        tracking_note_unsent(&connection->session, most_unsent_bytes(connection));
    enum session_status status = SESSION_BUSY;
    enum hold hold = HOLD_NONE;
    for (int sends = 0; sends < SENDS_PER_TURN; sends++) {
        if (UNLIKELY(output_length(&connection->output)) &&
            (hold = find_hold(connection, turn.input.bytes.length)) != HOLD_NONE)
            break;
        if (!run_and_send(connection, &turn, &status)) return false;
        /* After a claim, the client is charged for what it has kept before it may claim more. */
        if (LIKELY(status != SESSION_BUSY) || connection->session.task || turn.is_over ||
            connection->worker->executor.claim.claimed_bytes || is_crowded(connection))
            break;
    }
    if (LIKELY(status == SESSION_IDLE && turn.input.bytes.length == 0 && is_at_rest(connection))) return true;
    if (input_keep(input, connection->worker, turn.input.bytes, status == SESSION_IDLE) &&
        status == SESSION_IDLE)
        status = SESSION_BUSY;
    int64_t delay_ms = delay_ms_after(connection, &turn, status, hold);
    if (UNLIKELY(input->upload) && status == SESSION_IDLE && !watch_upload(connection, &delay_ms))
        return false;
    if (!serving_check_buffer(connection, &input->buffer) ||
        !serving_check_buffer(connection, &connection->output.text))
        return false;
    charge(connection);
    if (UNLIKELY(status == SESSION_DONE)) return serving_flush(connection);
    if (UNLIKELY(status == SESSION_BLOCKED) && connection->transport.input_ended &&
        !session_outlives_client(&connection->session) && transport_has_hung_up(&connection->transport))
        return false;
    return connection_watch(connection, wants_input(connection, status, hold)) &&
           watcher_set_timer(&connection->watcher, delay_ms);
}

/* ---- Reading ---- */

bool serving_receive(struct connection *connection, size_t wanted, struct bytes *fresh) {
    char *space = connection->worker->read_space;
    *fresh = (struct bytes){
        space, size_min(wanted + transport_spare_bytes(&connection->transport), WORKER_READ_BYTES)};
    bool is_alive = transport_receive(&connection->transport, space, &fresh->length);
    executor_count_read(&connection->worker->executor, fresh->length);
    return is_alive;
}

bool serving_drop_input(struct connection *connection) {
    if (!serving_receive(connection, WORKER_READ_BYTES, &(struct bytes){0})) return false;
    return connection->state == CONNECTION_LINGERING ? !connection->transport.input_ended
                                                     : serving_flush(connection);
}

bool serving_read_into(struct connection *connection, struct input_space space) {
    struct input *input = &connection->input;
    struct bytes fresh = bytes_of("");
    if (space.data && space.length > 2 * transport_spare_bytes(&connection->transport)) {
        if (!transport_receive(&connection->transport, space.data, &space.length)) return false;
        executor_count_read(&connection->worker->executor, space.length);
        counter_add(&connection->session.client.progress_bytes, space.length);
        input_commit(input, space.length);
    } else if (LIKELY(space.length)) {
        if (!serving_receive(connection, space.length, &fresh)) return false;
        if (!space.data) input->comes_in_bulk = fresh.length >= ROUND_SHORT_BYTES;
        if (!input_is_empty(input)) input_add(input, connection->worker, fresh);
    }
    return serving_check_buffer(connection, &input->buffer) && serving_run(connection, fresh);
}

bool serving_read(struct connection *connection) {
    return serving_read_into(connection, input_find_space(&connection->input, &connection->session));
}

bool serving_resume(struct connection *connection) {
    if (connection->state == CONNECTION_FLUSHING) return serving_flush(connection);
    if (!send_backlog(connection)) return false;
    if (output_length(&connection->output) == 0)
        buffers_release_output(connection->worker, &connection->output);
    return input_is_queued(&connection->input) ? serving_read(connection)
                                               : serving_run(connection, bytes_of(""));
}
