/* What the parts of request_parse share. Nothing outside src/protocol includes this. */
#pragma once

#include "protocol/request.h"

enum skipping {
    SKIPPING_NOTHING,
    SKIPPING_LINE,
    SKIPPING_GET_LINE,
    SKIPPING_RESP_HEADER,
    SKIPPING_RESP_VALUE
};

/* One call of request_parse. The input has one byte or more. */
struct parsing {
    struct request_parser *parser;
    const struct request_limits *limits;
    const char *start, *end;
    bool ended;
    struct request_arena *arena;
    struct request *request;
    struct failure *error;
};

enum limit { LIMIT_NONE, LIMIT_ARGUMENT_BYTES, LIMIT_ARGUMENTS, LIMIT_REQUEST_BYTES };

static inline size_t parsing_max_argument_bytes(const struct parsing *parsing) {
    size_t value_bytes = parsing->limits->max_value_bytes;
    return value_bytes > MAX_KEY_BYTES ? value_bytes : MAX_KEY_BYTES;
}

static inline size_t parsing_max_request_bytes(const struct parsing *parsing) {
    return parsing->limits->before_auth ? REQUEST_MAX_BYTES_BEFORE_AUTH : parsing->limits->max_request_bytes;
}

/* Is done with the input before `next`, and leaves the parser at the start of a request. */
static inline enum request_result parsing_finish(struct parsing *parsing, const char *next,
                                                 enum request_result result) {
    *parsing->parser = (struct request_parser){0};
    parsing->request->consumed = (size_t)(next - parsing->start);
    return result;
}

/* Sets the error, and returns REQUEST_FATAL. */
enum request_result parsing_fail(struct parsing *parsing, const char *error);

/* Sets the error, and returns REQUEST_HTTP. */
enum request_result parsing_reject_http(struct parsing *parsing);

/* Memory for the request's arguments, or NULL with an error. */
static inline void *parsing_allocate(struct parsing *parsing, size_t size) {
    void *memory = request_arena_allocate(parsing->arena, size);
    if (UNLIKELY(!memory)) failure_set(parsing->error, "ERR out of memory for the request's arguments");
    return memory;
}

/* Sets the error for a limit that was passed. Returns REQUEST_REFUSED, or REQUEST_FATAL before AUTH. */
enum request_result parsing_exceed(struct parsing *parsing, enum limit limit);
