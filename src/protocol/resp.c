#include "protocol/resp.h"

#include "protocol/foreign.h"

enum { SMALLEST_ARGUMENT_BYTES = sizeof "$0\r\n\r\n" - 1, MAX_NUMBER_DIGITS = 18 };

/* More than this is taken for garbage: skipping it would leave the client without answers for good. */
static const uint64_t MAX_SKIPPED_ARGUMENTS = INT32_MAX;
static const uint64_t MAX_SKIPPED_BYTES = UINT32_MAX;

static const char INVALID_COUNT[] = "ERR Protocol error: invalid multibulk length";
static const char INVALID_LENGTH[] = "ERR Protocol error: invalid bulk length";
static const char MISSING_CRLF[] =
    "ERR Protocol error: expected CRLF after a bulk string; is its length right?";

enum header_result { HEADER_READ, HEADER_INCOMPLETE, HEADER_MALFORMED };

static inline bool is_crlf(const char *at) {
    return memcmp(at, "\r\n", 2) == 0;
}

/* Reads digits with no leading zero, and CRLF. `*cursor` is on the byte before them, and moves past them. */
static inline enum header_result read_number(const char **cursor, const char *end, uint64_t *number) {
    const char *first = *cursor + 1, *at = first;
    uint64_t value = 0;
    for (unsigned digit; at < end && (digit = (unsigned)(*at - '0')) <= 9; at++) value = value * 10 + digit;
    size_t digits = (size_t)(at - first);
    if (UNLIKELY(digits > 1 && (*first == '0' || digits > MAX_NUMBER_DIGITS))) return HEADER_MALFORMED;
    if (UNLIKELY(end - at < 2)) return at == end || *at == '\r' ? HEADER_INCOMPLETE : HEADER_MALFORMED;
    if (UNLIKELY(digits == 0 || !is_crlf(at))) return HEADER_MALFORMED;
    *cursor = at + 2;
    *number = value;
    return HEADER_READ;
}

static inline enum header_result read_length(const char **cursor, const char *end, uint64_t *length) {
    if (UNLIKELY(*cursor == end)) return HEADER_INCOMPLETE;
    return LIKELY(**cursor == '$') ? read_number(cursor, end, length) : HEADER_MALFORMED;
}

static enum request_result fail_length(struct parsing *parsing, char type) {
    if (type == '$') return parsing_fail(parsing, INVALID_LENGTH);
    failure_set(parsing->error, "ERR Protocol error: expected '$', got '%c'", type ? type : ' ');
    return REQUEST_FATAL;
}

/* Redis's words first, and then the limit's. */
static enum request_result fail_absurd(struct parsing *parsing, const char *words, enum limit limit) {
    parsing_exceed(parsing, limit);
    failure_set(parsing->error, "%s;%s", words, parsing->error->text + strlen("ERR"));
    return REQUEST_FATAL;
}

/* Skipping starts at `header`, the first of `left` arguments. */
static enum request_result refuse(struct parsing *parsing, enum limit limit, const char *header,
                                  uint64_t left) {
    enum request_result result = parsing_finish(parsing, header, parsing_exceed(parsing, limit));
    *parsing->parser = (struct request_parser){.arguments = (uint32_t)left, .skipping = SKIPPING_RESP_HEADER};
    return result;
}

static enum request_result refuse_count(struct parsing *parsing, const char *header, uint64_t count) {
    if (count > MAX_SKIPPED_ARGUMENTS) return fail_absurd(parsing, INVALID_COUNT, LIMIT_ARGUMENTS);
    return refuse(parsing, count > REQUEST_MAX_ARGUMENTS ? LIMIT_ARGUMENTS : LIMIT_REQUEST_BYTES, header,
                  count);
}

static enum request_result refuse_length(struct parsing *parsing, const char *header, uint32_t left,
                                         uint64_t length) {
    enum limit limit =
        length > parsing_max_argument_bytes(parsing) ? LIMIT_ARGUMENT_BYTES : LIMIT_REQUEST_BYTES;
    if (length > MAX_SKIPPED_BYTES) return fail_absurd(parsing, INVALID_LENGTH, limit);
    return refuse(parsing, limit, header, left);
}

static enum request_result wait_at(struct parsing *parsing, const char *header, uint32_t left) {
    parsing->parser->scanned = (size_t)(header - parsing->start);
    parsing->parser->arguments = left;
    return REQUEST_INCOMPLETE;
}

/* Goes over the last `left` arguments, which start at `at`, and notes them in `out` unless that is NULL. */
static enum request_result read_arguments(struct parsing *parsing, const char *at, uint32_t left,
                                          struct bytes *out) {
    const char *start = parsing->start, *end = parsing->end;
    size_t max_argument_bytes = parsing_max_argument_bytes(parsing);
    size_t max_request_bytes = parsing_max_request_bytes(parsing);
    for (; left > 0; left--) {
        const char *header = at;
        uint64_t length;
        enum header_result result = read_length(&at, end, &length);
        if (UNLIKELY(result == HEADER_INCOMPLETE)) return wait_at(parsing, header, left);
        if (UNLIKELY(result == HEADER_MALFORMED)) return fail_length(parsing, *header);
        if (UNLIKELY(length > max_argument_bytes || (size_t)(at - start) + length + 2 > max_request_bytes))
            return refuse_length(parsing, header, left, length);
        if (UNLIKELY(length + 2 > (size_t)(end - at))) return wait_at(parsing, header, left);
        if (UNLIKELY(!is_crlf(at + length))) return parsing_fail(parsing, MISSING_CRLF);
        if (out) *out++ = (struct bytes){at, (size_t)length};
        at += length + 2;
    }
    return parsing_finish(parsing, at, REQUEST_READY);
}

/* What follows the `*` is not plain digits. Like Redis, this passes over a negative count. */
static enum request_result parse_odd_count(struct parsing *parsing) {
    const char *at = parsing->start + 1;
    if (*at == '\0') return parsing_fail(parsing, FOREIGN_UTF16_ERROR);
    uint64_t magnitude = 0;
    enum header_result result = *at == '-' ? read_number(&at, parsing->end, &magnitude) : HEADER_MALFORMED;
    if (result == HEADER_INCOMPLETE) return REQUEST_INCOMPLETE;
    if (magnitude == 0) return parsing_fail(parsing, INVALID_COUNT);
    return parsing_finish(parsing, at, REQUEST_SKIPPED);
}

static enum request_result parse_from_start(struct parsing *parsing) {
    const char *at = parsing->start;
    uint64_t count;
    enum header_result result = read_number(&at, parsing->end, &count);
    if (UNLIKELY(result != HEADER_READ))
        return result == HEADER_INCOMPLETE ? REQUEST_INCOMPLETE : parse_odd_count(parsing);
    if (UNLIKELY(count == 0)) return parsing_finish(parsing, at, REQUEST_SKIPPED);
    uint64_t least_bytes = count * SMALLEST_ARGUMENT_BYTES;
    if (UNLIKELY(count > REQUEST_MAX_ARGUMENTS || least_bytes > parsing_max_request_bytes(parsing)))
        return refuse_count(parsing, at, count);

    /* A count gets memory only once there are bytes enough to fill it. */
    bool may_be_whole = least_bytes <= (size_t)(parsing->end - at);
    struct bytes *arguments =
        LIKELY(may_be_whole) ? parsing_allocate(parsing, (size_t)count * sizeof *arguments) : NULL;
    parsing->request->arguments = arguments;
    parsing->request->count = (uint32_t)count;
    enum request_result outcome = read_arguments(parsing, at, (uint32_t)count, arguments);
    return UNLIKELY(!arguments) && outcome == REQUEST_READY ? REQUEST_REFUSED : outcome;
}

/* A request that comes in pieces is checked as they come, and read once more when it is whole. */
enum request_result resp_parse(struct parsing *parsing) {
    const struct request_parser *parser = parsing->parser;
    if (UNLIKELY(parser->scanned > 0)) {
        enum request_result result =
            read_arguments(parsing, parsing->start + parser->scanned, parser->arguments, NULL);
        if (result != REQUEST_READY) return result;
        parsing->request->consumed = 0;
    }
    return parse_from_start(parsing);
}

struct request_outline resp_outline(const struct request_parser *parser, struct bytes input) {
    enum { USUAL_OPTION_BYTES = 24 };
    const char *start = input.data, *end = start + input.length, *at = start + parser->scanned;
    uint64_t count = 0, length = 0;
    read_number(&start, end, &count);
    if (read_length(&at, end, &length) != HEADER_READ)
        return (struct request_outline){.arguments = (size_t)count};
    return (struct request_outline){(size_t)(at - input.data), (size_t)length,
                                    2 + (size_t)(parser->arguments - 1) * USUAL_OPTION_BYTES, (size_t)count};
}

/* "$<1 to 4 digits>\r\n<bytes>\r\n". Returns what follows, or NULL for anything else. */
static inline const char *read_short_argument(const char *at, const char *end, struct bytes *argument) {
    enum { MOST_DIGITS = 4 };
    if (UNLIKELY(end - at < 1 + MOST_DIGITS + 2 || at[0] != '$')) return NULL;
    size_t length = (unsigned)(at[1] - '1');
    if (UNLIKELY(length++ > 8)) return NULL;
    at += 2;
    for (int digits = 1; !is_crlf(at); digits++) {
        unsigned digit = (unsigned)(*at++ - '0');
        if (UNLIKELY(digit > 9 || digits == MOST_DIGITS)) return NULL;
        length = length * 10 + digit;
    }
    *argument = (struct bytes){at + 2, length};
    return LIKELY(length + 4 <= (size_t)(end - at) && is_crlf(at + 2 + length)) ? at + length + 4 : NULL;
}

bool resp_parse_short(struct bytes input, struct request_arena *arena, struct request *request) {
    const char *at = input.data;
    const char *end =
        at + (input.length < REQUEST_MAX_BYTES_BEFORE_AUTH ? input.length : REQUEST_MAX_BYTES_BEFORE_AUTH);
    if (input.length < 4 || at[0] != '*' || at[1] < '1' || at[1] > '9' || !is_crlf(at + 2)) return false;
    uint32_t count = (uint32_t)(at[1] - '0');
    struct bytes *arguments = request_arena_allocate(arena, count * sizeof *arguments);
    if (UNLIKELY(!arguments)) return false;
    at += 4;
    for (struct bytes *argument = arguments; argument < arguments + count; argument++)
        if (UNLIKELY(!(at = read_short_argument(at, end, argument)))) return false;
    *request = (struct request){
        .arguments = arguments, .count = count, .is_resp = true, .consumed = (size_t)(at - input.data)};
    return true;
}

enum request_result resp_skip(struct parsing *parsing) {
    struct request_parser *parser = parsing->parser;
    const char *at = parsing->start, *end = parsing->end;
    while (parser->arguments > 0) {
        if (parser->skipping == SKIPPING_RESP_HEADER) {
            char type = at < end ? *at : '$';
            enum header_result result = read_length(&at, end, &parser->value_bytes);
            if (result == HEADER_INCOMPLETE) break;
            if (result == HEADER_MALFORMED || parser->value_bytes > MAX_SKIPPED_BYTES)
                return fail_length(parsing, type);
            parser->skipping = SKIPPING_RESP_VALUE;
        }
        size_t here =
            parser->value_bytes < (size_t)(end - at) ? (size_t)parser->value_bytes : (size_t)(end - at);
        at += here;
        parser->value_bytes -= here;
        if (end - at < 2) break;
        if (!is_crlf(at)) return parsing_fail(parsing, MISSING_CRLF);
        at += 2;
        parser->arguments--;
        parser->skipping = SKIPPING_RESP_HEADER;
    }
    if (parser->arguments == 0) return parsing_finish(parsing, at, REQUEST_SKIPPED);
    parsing->request->consumed = (size_t)(at - parsing->start);
    return at > parsing->start ? REQUEST_SKIPPED : REQUEST_INCOMPLETE;
}
