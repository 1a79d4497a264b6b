#include "http/response.h"

#include <inttypes.h>
#include <time.h>

#include "protocol/quote.h"

static const char common_headers[] =
    "Cache-Control: no-store\r\n"
    "X-Content-Type-Options: nosniff\r\n"
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'\r\n"
    "Cross-Origin-Resource-Policy: same-origin\r\n"
    "Referrer-Policy: same-origin\r\n";

void response_add_header(struct http_connection *connection, const char *name, const char *value) {
    buffer_printf(&connection->request.headers, "%s: %s\r\n", name, value);
}

void response_add_number(struct http_connection *connection, const char *name, uint64_t number) {
    buffer_printf(&connection->request.headers, "%s: %" PRIu64 "\r\n", name, number);
}

static void add_date(struct http_connection *connection) {
    char text[64];
    struct tm utc;
    if (gmtime_r(&(time_t){time(NULL)}, &utc) && strftime(text, sizeof text, "%a, %d %b %Y %T GMT", &utc))
        response_add_header(connection, "Date", text);
}

static void write_head(struct http_connection *connection, enum status status) {
    const struct http_request *request = &connection->request;
    struct buffer *out = &connection->output.text;
    add_date(connection);
    if (!request->keeps_alive || request->is_version_1_0)
        response_add_header(connection, "Connection", request->keeps_alive ? "keep-alive" : "close");
    buffer_printf(out, "HTTP/1.%d %d %s\r\n%s", !request->is_version_1_0, status, status_phrase(status),
                  common_headers);
    buffer_append_bytes(out, buffer_contents(&request->headers));
    buffer_append_text(out, "\r\n");
    out->failed |= request->headers.failed;
}

void response_continue(struct http_connection *connection) {
    buffer_append_text(&connection->output.text, "HTTP/1.1 100 Continue\r\n\r\n");
    http_connection_flush(connection);
}

/* ---- Whole answers ---- */

void respond_without_body(struct http_connection *connection, enum status status) {
    write_head(connection, status);
    http_connection_finish(connection);
}

static void write_head_for_body(struct http_connection *connection, enum status status,
                                const char *content_type, size_t length) {
    response_add_header(connection, "Content-Type", content_type);
    response_add_number(connection, "Content-Length", length);
    write_head(connection, status);
}

void respond_to_head(struct http_connection *connection, const char *content_type, size_t length) {
    write_head_for_body(connection, STATUS_OK, content_type, length);
    http_connection_finish(connection);
}

/* The body's buffer becomes the output, with the head moved in before the body, so that a large body is never
 * in memory twice. The head is small, and needs no claim. */
static void put_after_head(struct buffer *out, struct buffer *body) {
    struct bytes head = buffer_contents(out);
    size_t length = buffer_length(body);
    body->payer = NULL;
    buffer_resize(body, head.length + length + 1);
    out->failed |= body->failed;
    if (out->failed) return;
    memmove(body->memory + head.length, body->memory, length);
    bytes_copy(body->memory, head);
    buffer_commit(body, head.length);
    buffer_free(out);
    *out = *body;
    *body = (struct buffer){0};
}

/* The body may be the task's, which http_connection_finish frees. */
static void respond(struct http_connection *connection, enum status status, const char *content_type,
                    struct buffer *body) {
    write_head_for_body(connection, status, content_type, buffer_length(body));
    if (!connection->request.wants_no_body) put_after_head(&connection->output.text, body);
    buffer_free(body);
    http_connection_finish(connection);
}

void respond_with_refusal(struct http_connection *connection, const struct refusal *refusal) {
    struct buffer body = {0};
    quote_append_printable(&body, bytes_of(refusal->why.text));
    buffer_append_text(&body, "\n");
    respond(connection, refusal->status, TYPE_TEXT, &body);
}

void respond_when_there_is_room(struct http_connection *connection) {
    if (http_connection_wait_for_room(connection)) return;
    struct refusal refusal;
    refusal_set(&refusal, STATUS_UNAVAILABLE,
                "the answer does not fit in max_client_buffers or in memory; ask for less with limit");
    respond_with_refusal(connection, &refusal);
}

void respond_with(struct http_connection *connection, const char *content_type, struct buffer *body) {
    if (body->failed) {
        buffer_free(body);
        respond_when_there_is_room(connection);
    } else {
        respond(connection, STATUS_OK, content_type, body);
    }
}

void respond_with_blob(struct http_connection *connection, const char *content_type, struct bytes value,
                       struct blob *blob) {
    struct buffer *out = &connection->output.text;
    write_head_for_body(connection, STATUS_OK, content_type, value.length);
    if (connection->request.wants_no_body) value.length = 0;
    out->takes_attachments = true;
    if (output_can_attach(out, value, blob)) {
        output_attach(out, value, blob, ATTACH_AS_IS);
    } else {
        buffer_append_bytes(out, value);
    }
    http_connection_finish(connection);
}

/* ---- Streams ---- */

void response_start_stream(struct http_connection *connection) {
    if (connection->request.is_version_1_0) {
        connection->request.keeps_alive = false;
    } else {
        response_add_header(connection, "Transfer-Encoding", "chunked");
    }
    write_head(connection, STATUS_OK);
    http_connection_enter(connection, PHASE_STREAM);
    http_connection_set_reading(connection, true); /* to see the client leave */
}

void response_send_part(struct http_connection *connection, const struct buffer *part) {
    struct buffer *out = &connection->output.text;
    bool is_chunked = !connection->request.is_version_1_0;
    if (is_chunked) buffer_printf(out, "%zx\r\n", buffer_length(part));
    buffer_append_bytes(out, buffer_contents(part));
    if (is_chunked) buffer_append_text(out, "\r\n");
    out->failed |= part->failed;
    http_connection_flush(connection);
}
