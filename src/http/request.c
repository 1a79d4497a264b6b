#include "http/request.h"

#include "base/arithmetic.h"
#include "http/routes.h"
#include "http/text.h"

/* How long a probe waits for the saved data to load, so that a brief load fails no probe. */
enum { PROBE_WAIT_MS = 200 };

/* Also closes the connection: the request was not read to its end, so nobody knows where the next one starts.
 */
static void refuse(struct http_connection *connection) {
    struct http_request *request = &connection->request;
    const struct refusal *refusal = &request->admission.refusal;
    if (refusal->status == STATUS_UNAUTHORIZED)
        response_add_header(connection, "WWW-Authenticate", "Basic realm=\"mayfly\", charset=\"UTF-8\"");
    if (refusal->status == STATUS_METHOD_NOT_ALLOWED)
        response_add_header(connection, "Allow", "GET, HEAD, PUT, DELETE");
    request->keeps_alive = request->is_version_1_0 = false;
    respond_with_refusal(connection, refusal);
}

static void refuse_as_slow(struct http_connection *connection, const char *why) {
    refusal_set(&connection->request.admission.refusal, STATUS_REQUEST_TIMEOUT, "%s", why);
    refuse(connection);
}

static void await_input(struct http_connection *connection, int64_t delay_ms) {
    http_connection_set_reading(connection, true);
    http_connection_resume_after(connection, delay_ms);
}

/* ---- The head ---- */

static void take_head(struct http_connection *connection, const struct head *head) {
    struct site *site = connection->site;
    struct http_request *request = &connection->request;
    struct visitor visitor = {connection->client.peer, connection->is_local};
    guard_check(&site->executor, &site->hosts, visitor, head, &request->admission);
    request->method = text_is(head->method, "PUT")      ? METHOD_PUT
                      : text_is(head->method, "DELETE") ? METHOD_DELETE
                                                        : METHOD_GET;
    buffer_append_bytes(&request->target, head->target);
    if (request->admission.granted && !conditions_read(&request->conditions, head))
        request->admission.granted = refusal_for_memory(&request->admission.refusal);
    request->framing = framing_start(head);
    request->is_version_1_0 = head->is_version_1_0;
    request->keeps_alive = head->keeps_alive;
    request->expects_continue = head->expects_continue;
    connection->body.declared_bytes = head->content_length;
    buffer_consume(&connection->input, request->search.searched);
    http_connection_enter(connection, PHASE_HELD);
}

/* A whole head must come in time, however it is dribbled. */
static void read_head(struct http_connection *connection, int64_t now_ms) {
    struct http_request *request = &connection->request;
    struct buffer *input = &connection->input;
    /* Some clients send a line end after a body. */
    for (const char *at = buffer_contents(input).data; buffer_length(input) && (*at == '\r' || *at == '\n');
         at++)
        buffer_consume(input, 1);
    request->wants_no_body = bytes_start_with(buffer_contents(input), bytes_of("HEAD "));
    struct head head;
    enum head_result result =
        head_read(buffer_contents(input), &request->search, &head, &request->admission.refusal);
    int64_t left_ms = connection->phase_started_ms + http_connection_timeout_ms(connection) - now_ms;
    if (result == HEAD_READY) {
        take_head(connection, &head);
    } else if (result == HEAD_REFUSED) {
        refuse(connection);
    } else if (left_ms > 0) {
        await_input(connection, left_ms);
    } else if (buffer_length(input)) {
        refuse_as_slow(connection, "the request came too slowly");
    } else {
        client_kill(&connection->client);
    }
}

static void await_admission(struct http_connection *connection, int64_t now_ms) {
    const struct http_request *request = &connection->request;
    const struct admission *admission = &request->admission;
    bool is_loading = connection->site->is_loading;
    int64_t due_ms = is_loading && admission->is_probe ? connection->phase_started_ms + PROBE_WAIT_MS
                                                       : admission->answer_at_ms;
    if (due_ms > now_ms) {
        http_connection_resume_after(connection, due_ms - now_ms);
    } else if (!admission->granted) {
        refuse(connection);
    } else if (!is_loading || admission->is_probe) { /* other requests are woken when the load ends */
        http_connection_enter(connection, PHASE_BODY);
        if (request->expects_continue && buffer_length(&connection->input) == 0)
            response_continue(connection);
    }
}

/* ---- The body ---- */

/* Never gives FRAMING_PIECE. */
static enum framing_result take_pieces(struct http_connection *connection) {
    struct http_request *request = &connection->request;
    struct refusal *refusal = &request->admission.refusal;
    struct body *body = &connection->body;
    size_t max_value_bytes = connection->site->executor.options.max_value_bytes;
    struct bytes rest = buffer_contents(&connection->input), piece;
    enum framing_result result;
    while ((result = framing_take(&request->framing, &rest, &piece, refusal)) == FRAMING_PIECE) {
        bool fits = request->framing.data_bytes <= max_value_bytes &&
                    body->length + piece.length + request->framing.data_bytes <= max_value_bytes;
        if (fits ? body_append(body, piece) || refusal_for_memory(refusal)
                 : refusal_for_value_size(refusal, max_value_bytes))
            continue;
        return FRAMING_REFUSED;
    }
    buffer_consume(&connection->input, buffer_length(&connection->input) - rest.length);
    return result;
}

static void await_more_body(struct http_connection *connection, int64_t now_ms) {
    struct body *body = &connection->body;
    int64_t ends_ms = connection->heard_ms + http_connection_timeout_ms(connection);
    if (ends_ms <= now_ms) {
        client_kill(&connection->client);
    } else if (!body_keeps_pace(body, &connection->site->executor)) {
        refuse_as_slow(connection, "the body came too slowly, and other uploads wait for its memory");
    } else {
        await_input(connection,
                    (body->claim.bytes ? time_min(ends_ms, body->check_at_ms) : ends_ms) - now_ms);
    }
}

static void read_body(struct http_connection *connection, int64_t now_ms) {
    struct body *body = &connection->body;
    struct client *client = &connection->client;
    /* The client was silent because we did not read. */
    if (client->waits_to_upload || client->waiter.is_queued) connection->heard_ms = now_ms;
    bool has_body = connection->request.framing.part != AT_END;
    if (has_body &&
        !body_reserve(body, &connection->site->executor, client, buffer_length(&connection->input))) {
        http_connection_set_reading(connection, false);
        http_connection_resume_after(connection, BUDGET_POLL_MS);
        return;
    }
    http_connection_charge(connection, body->room_bytes);
    enum framing_result result = take_pieces(connection);
    if (result == FRAMING_INCOMPLETE) {
        await_more_body(connection, now_ms);
    } else if (result == FRAMING_REFUSED) {
        refuse(connection);
    } else {
        http_connection_enter(connection, PHASE_TASK);
    }
}

static bool check_memory(struct http_connection *connection) {
    if (!connection->input.failed && !connection->request.target.failed) return true;
    refusal_for_memory(&connection->request.admission.refusal);
    refuse(connection);
    return false;
}

void request_read(struct http_connection *connection) {
    int64_t now_ms = executor_tick(&connection->site->executor);
    if (connection->phase == PHASE_HEAD && check_memory(connection)) read_head(connection, now_ms);
    if (connection->phase == PHASE_HELD) await_admission(connection, now_ms);
    if (connection->phase == PHASE_BODY && check_memory(connection)) read_body(connection, now_ms);
    if (connection->phase == PHASE_TASK) routes_serve(connection);
}
