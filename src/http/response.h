/* Answering a connection's request. After any respond_ call the request is gone, and so is its task. */
#pragma once

#include "http/connection.h"

void response_add_header(struct http_connection *connection, const char *name, const char *value);
void response_add_number(struct http_connection *connection, const char *name, uint64_t number);

/* Sends 100 Continue, which asks for the body. The answer is still to come. */
void response_continue(struct http_connection *connection);

void respond_without_body(struct http_connection *connection, enum status status);

/* A 200 for HEAD, where only the length of the body has been worked out. */
void respond_to_head(struct http_connection *connection, const char *content_type, size_t length);

/* 200. Takes the body's memory, and leaves it empty. For HEAD, the body is measured and not sent. If
 * the body's buffer has failed, this is respond_when_there_is_room. */
void respond_with(struct http_connection *connection, const char *content_type, struct buffer *body);

/* 200. `value` lies in the blob, which the output holds for as long as it needs. */
void respond_with_blob(struct http_connection *connection, const char *content_type, struct bytes value,
                       struct blob *blob);

/* After a claim has failed: runs the route again when there is room, or answers 503 if there never will be.
 */
void respond_when_there_is_room(struct http_connection *connection);

/* The body is the reason, as a line of plain text. */
void respond_with_refusal(struct http_connection *connection, const struct refusal *refusal);

/* An answer that goes on until the client leaves. Its task is resumed whenever a part has been sent. */
void response_start_stream(struct http_connection *connection);
void response_send_part(struct http_connection *connection, const struct buffer *part);
