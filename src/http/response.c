#include "http/response.h"

#include <event2/buffer.h>
#include <stdlib.h>

#include "base/number.h"
#include "protocol/quote.h"

void response_add_header(struct http_connection *connection, const char *name, const char *value) {
    evhttp_add_header(evhttp_request_get_output_headers(connection->request), name, value);
}

void response_add_number(struct http_connection *connection, const char *name, uint64_t number) {
    char text[NUMBER_MAX_DIGITS + 1] = "";
    number_format_unsigned(text, number);
    response_add_header(connection, name, text);
}

static void free_body(const void *data, size_t length, void *memory) {
    (void)data, (void)length;
    free(memory);
}

/* evhttp would send a body to HEAD too. */
static bool attach_body(struct http_connection *connection, struct buffer *body) {
    struct bytes contents = buffer_contents(body);
    if (body->failed) return false;
    if (connection->wants_no_body || contents.length == 0) return true;
    if (evbuffer_add_reference(evhttp_request_get_output_buffer(connection->request), contents.data,
                               contents.length, free_body, body->memory) != 0)
        return false;
    *body = (struct buffer){0};
    return true;
}

static void respond(struct http_connection *connection, enum status status, const char *content_type,
                    struct buffer *body) {
    size_t length = buffer_length(body);
    bool is_attached = attach_body(connection, body);
    buffer_free(body);
    response_add_header(connection, "Content-Type", content_type);
    response_add_number(connection, "Content-Length", is_attached ? length : 0);
    http_connection_answer(connection, is_attached ? status : STATUS_UNAVAILABLE);
}

void respond_with(struct http_connection *connection, const char *content_type, struct buffer *body) {
    respond(connection, STATUS_OK, content_type, body);
}

void respond_with_refusal(struct http_connection *connection, const struct refusal *refusal) {
    struct buffer body = {0};
    quote_append_printable(&body, bytes_of(refusal->why.text));
    buffer_append_text(&body, "\n");
    respond(connection, refusal->status, TYPE_TEXT, &body);
}
