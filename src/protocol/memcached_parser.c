/* Finds where requests begin and end: a line or a binary header, and for some a data block. */
#include "protocol/memcached_parser.h"

#include "base/arithmetic.h"
#include "protocol/foreign.h"
#include "protocol/memcached_binary.h"
#include "protocol/memcached_line.h"

static enum memcached_result fail(struct memcached_request *request, enum memcached_result result,
                                  const char *error) {
    request->error = error;
    return result;
}

static enum memcached_result fail_before_auth(struct memcached_request *request) {
    request->status = MEMCACHED_STATUS_AUTH_ERROR;
    return fail(request, MEMCACHED_FATAL,
                "CLIENT_ERROR unauthenticated, and until then a request may hold 16 KiB at most");
}

/* Only a connection's first bytes are judged: later ones may be a stray value. */
static enum memcached_result check_first_bytes(struct bytes input, struct memcached_request *request) {
    if (input.data[0] == '*')
        return fail(request, MEMCACHED_FATAL,
                    "CLIENT_ERROR this port speaks memcached's protocol; Redis clients use the main port");
    if (foreign_is_tls(input))
        return fail(request, MEMCACHED_FATAL,
                    "CLIENT_ERROR this is a TLS handshake, and this port is plain; turn TLS off");
    return input.length < 2 && input.data[0] != '\n' ? MEMCACHED_INCOMPLETE : MEMCACHED_READY;
}

/* `line` is what has come of one, with its line end if that has. */
static enum memcached_result check_line_length(const struct request_limits *limits, struct bytes line,
                                               struct memcached_request *request) {
    if (LIKELY(line.length <= REQUEST_MAX_BYTES_BEFORE_AUTH)) return MEMCACHED_READY;
    if (limits->before_auth) return fail_before_auth(request);
    if (line.length <= MEMCACHED_MAX_LINE_BYTES) return MEMCACHED_READY;
    if (!memcached_line_retrieves((struct bytes){line.data, MEMCACHED_MAX_KEY_BYTES}))
        return fail(request, MEMCACHED_FATAL, "CLIENT_ERROR the line is too long: the limit is 96 KiB");
    if (line.length <= limits->max_request_bytes) return MEMCACHED_READY;
    return fail(request, MEMCACHED_FATAL,
                "CLIENT_ERROR the line is too long: the limit is half of max_client_buffers");
}

/* READY sets `line`, and consumes it with its line end. */
static enum memcached_result find_line(struct memcached_parser *parser, const struct request_limits *limits,
                                       struct bytes input, struct memcached_request *request,
                                       struct bytes *line) {
    const char *end = memchr(input.data + parser->scanned, '\n', input.length - parser->scanned);
    size_t length = end ? (size_t)(end - input.data) + 1 : input.length;
    parser->scanned = end ? 0 : length;
    enum memcached_result result = check_line_length(limits, (struct bytes){input.data, length}, request);
    if (UNLIKELY(result != MEMCACHED_READY)) return result;
    if (!end) return MEMCACHED_INCOMPLETE;
    request->consumed = length;
    *line = (struct bytes){input.data, length > 1 && end[-1] == '\r' ? length - 2 : length - 1};
    return MEMCACHED_READY;
}

static enum memcached_result take_block(struct memcached_parser *parser, const struct request_limits *limits,
                                        struct bytes input, struct memcached_request *request,
                                        size_t block_bytes) {
    size_t end_bytes = parser->is_binary ? 0 : LINE_END_BYTES;
    size_t whole_bytes = request->consumed + block_bytes + end_bytes;
    if (UNLIKELY(limits->before_auth)) {
        if (whole_bytes > REQUEST_MAX_BYTES_BEFORE_AUTH) return fail_before_auth(request);
    } else if (UNLIKELY(block_bytes > limits->max_value_bytes || whole_bytes > limits->max_request_bytes)) {
        parser->swallow_bytes = block_bytes + end_bytes;
        request->status = MEMCACHED_STATUS_TOO_LARGE;
        return fail(request, MEMCACHED_TOO_LARGE, MEMCACHED_TOO_LARGE_ERROR);
    }
    if (input.length < whole_bytes) {
        parser->awaited = whole_bytes;
        parser->head_bytes = (uint32_t)request->consumed;
        request->consumed = 0;
        return MEMCACHED_INCOMPLETE;
    }
    request->value = (struct bytes){input.data + request->consumed, block_bytes};
    request->consumed = whole_bytes;
    if (LIKELY(parser->is_binary || memcmp(request->value.data + block_bytes, "\r\n", LINE_END_BYTES) == 0))
        return MEMCACHED_READY;
    return fail(request, MEMCACHED_REFUSED, "CLIENT_ERROR bad data chunk");
}

static enum memcached_result parse_binary(struct memcached_parser *parser,
                                          const struct request_limits *limits, struct bytes input,
                                          struct memcached_request *request) {
    if ((unsigned char)input.data[0] != MEMCACHED_REQUEST_MAGIC) return MEMCACHED_GARBLED;
    if (input.length < MEMCACHED_HEADER_BYTES) return MEMCACHED_INCOMPLETE;
    struct memcached_lengths lengths;
    request->status = memcached_binary_read_header(input.data, request, &lengths);
    if (UNLIKELY(request->status == MEMCACHED_STATUS_INVALID)) return MEMCACHED_FATAL;
    if (UNLIKELY(request->status == MEMCACHED_STATUS_UNKNOWN_COMMAND)) {
        if (limits->before_auth) return fail_before_auth(request);
        request->consumed = MEMCACHED_HEADER_BYTES;
        parser->swallow_bytes = lengths.body;
        return MEMCACHED_REFUSED;
    }
    size_t head_bytes = MEMCACHED_HEADER_BYTES + lengths.extras + lengths.key;
    if (input.length < head_bytes) return MEMCACHED_INCOMPLETE;
    memcached_binary_read_arguments(input.data, lengths, request);
    request->consumed = head_bytes;
    return take_block(parser, limits, input, request, MEMCACHED_HEADER_BYTES + lengths.body - head_bytes);
}

enum memcached_result memcached_parse(struct memcached_parser *parser, const struct request_limits *limits,
                                      struct bytes input, struct request_arena *arena,
                                      struct memcached_request *request) {
    request->consumed = 0;
    request->is_binary = false;
    if (input.length == 0 || (input.length < parser->awaited && parser->awaited <= limits->max_request_bytes))
        return MEMCACHED_INCOMPLETE;
    parser->awaited = 0;
    if (UNLIKELY(parser->swallow_bytes)) {
        request->consumed = size_min(input.length, parser->swallow_bytes);
        parser->swallow_bytes -= request->consumed;
        return MEMCACHED_SKIPPED;
    }
    if (UNLIKELY(!parser->has_begun))
        parser->is_binary = (unsigned char)input.data[0] == MEMCACHED_REQUEST_MAGIC;
    if (parser->is_binary) {
        parser->has_begun = true;
        return parse_binary(parser, limits, input, request);
    }
    enum memcached_result result =
        LIKELY(parser->has_begun) ? MEMCACHED_READY : check_first_bytes(input, request);
    if (UNLIKELY(result != MEMCACHED_READY)) return result;
    parser->has_begun = true;

    struct bytes line = {0};
    result = find_line(parser, limits, input, request, &line);
    if (result != MEMCACHED_READY) return result;
    size_t block_bytes = MEMCACHED_NO_BLOCK;
    const char *error = memcached_line_parse(line, arena, request, &block_bytes);
    if (LIKELY(!error))
        return block_bytes == MEMCACHED_NO_BLOCK ? MEMCACHED_READY
                                                 : take_block(parser, limits, input, request, block_bytes);
    if (foreign_is_http(line) || foreign_ends_like_http(line))
        return fail(request, MEMCACHED_HTTP, "CLIENT_ERROR " FOREIGN_HTTP_CAUSE);
    /* A value must never be taken for commands. */
    if (block_bytes != MEMCACHED_NO_BLOCK) parser->swallow_bytes = block_bytes + LINE_END_BYTES;
    return fail(request, MEMCACHED_REFUSED, error);
}
