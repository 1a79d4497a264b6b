#include "protocol/line.h"

#include "protocol/foreign.h"
#include "protocol/scan.h"
#include "protocol/telnet.h"
#include "protocol/words.h"

/* What ends a line's text, at `at`. What comes after it starts at `next`. */
struct stop {
    enum { STOP_NOT_YET, STOP_LINE_END, STOP_INPUT_END, STOP_HANG_UP, STOP_DOUBLED_IAC } kind;
    const char *at, *next;
};

static scan_hits may_stop(scan_chunk chunk) {
    return (chunk <= '\r') | (chunk == TELNET_IAC);
}

static inline struct stop find_stop(const struct parsing *parsing, const char *at) {
    const char *end = parsing->end;
    for (; (at = scan_until(at, end, may_stop)) < end; at++) {
        unsigned char byte = (unsigned char)*at;
        if (byte == '\n') return (struct stop){STOP_LINE_END, at, at + 1};
        if (byte == '\r') {
            if (at + 1 == end) break;
            if (at[1] == '\n' || at[1] == '\0') return (struct stop){STOP_LINE_END, at, at + 2};
        } else if (byte == TELNET_CTRL_C || byte == TELNET_CTRL_D) {
            return (struct stop){STOP_HANG_UP, at, at + 1};
        } else if (byte == TELNET_IAC) {
            if (at + 1 == end && parsing->ended) continue;
            if (at + 1 == end) break;
            if ((unsigned char)at[1] == TELNET_IAC) return (struct stop){STOP_DOUBLED_IAC, at, at + 2};
            if (telnet_hangs_up((unsigned char)at[1])) return (struct stop){STOP_HANG_UP, at, at + 2};
        }
    }
    return (struct stop){parsing->ended ? STOP_INPUT_END : STOP_NOT_YET, at, end};
}

/* A key press is the last thing to come, but for telnet's own commands. With text on both sides it is more
 * likely binary data, whose sender should learn why the connection closes. */
static enum request_result hang_up(struct parsing *parsing, struct stop stop) {
    if (stop.at > parsing->start && stop.next < parsing->end && (unsigned char)*stop.next != TELNET_IAC)
        return parsing_fail(parsing, "ERR the line holds Ctrl-C, Ctrl-D or a telnet interrupt; "
                                     "write binary data as \\xHH in double quotes, or use RESP");
    return parsing_finish(parsing, stop.next, REQUEST_HANG_UP);
}

/* Consumes a refused line up to `text_end`, but for the few bytes that may turn out to be an HTTP version. */
static enum request_result discard(struct parsing *parsing, const char *text_end, enum skipping skipping,
                                   enum request_result result) {
    size_t length = (size_t)(text_end - parsing->start);
    size_t kept = length < FOREIGN_HTTP_VERSION_BYTES ? length : FOREIGN_HTTP_VERSION_BYTES;
    parsing->request->consumed = length - kept;
    *parsing->parser = (struct request_parser){.scanned = kept, .skipping = (uint8_t)skipping};
    return result;
}

/* Gives up on a line whose error is set, and which has been scanned up to `text_end`. */
static enum request_result refuse(struct parsing *parsing, const char *text_end, enum request_result result) {
    struct bytes text = {parsing->start, (size_t)(text_end - parsing->start)};
    if (foreign_starts_like_http(text)) return parsing_reject_http(parsing);
    if (result == REQUEST_REFUSED && words_are_comment(text)) result = REQUEST_SKIPPED;
    return discard(parsing, text_end, foreign_starts_with_get(text) ? SKIPPING_GET_LINE : SKIPPING_LINE,
                   result);
}

/* Looks at no more than a request may hold, so that the error is the same however the bytes came. */
static inline enum limit find_excess(struct parsing *parsing, size_t length) {
    size_t max_request_bytes = parsing_max_request_bytes(parsing);
    size_t room = max_request_bytes > LINE_END_BYTES ? max_request_bytes - LINE_END_BYTES : 0;
    size_t allowed = length < room ? length : room;
    /* A shorter line can hold neither too long a word nor too many. */
    if (UNLIKELY(allowed > MAX_KEY_BYTES)) {
        enum limit limit = words_measure(parsing, parsing->start + allowed);
        if (limit != LIMIT_NONE) return limit;
    }
    return length > room ? LIMIT_REQUEST_BYTES : LIMIT_NONE;
}

static enum request_result parse_text(struct parsing *parsing) {
    struct stop stop = find_stop(parsing, parsing->start + parsing->parser->scanned);
    struct bytes text = {parsing->start, (size_t)(stop.at - parsing->start)};
    enum limit limit = find_excess(parsing, text.length);
    if (UNLIKELY(limit != LIMIT_NONE)) return refuse(parsing, stop.at, parsing_exceed(parsing, limit));

    if (UNLIKELY(stop.kind == STOP_NOT_YET)) {
        parsing->parser->scanned = text.length;
        return REQUEST_INCOMPLETE;
    }
    if (UNLIKELY(stop.kind == STOP_HANG_UP)) return hang_up(parsing, stop);
    if (UNLIKELY(stop.kind == STOP_DOUBLED_IAC)) {
        failure_set(parsing->error, "ERR two 0xFF bytes are one to telnet and two to other clients; "
                                    "write each as \\xff in double quotes");
        return refuse(parsing, stop.next, REQUEST_REFUSED);
    }
    if (UNLIKELY(foreign_is_http(text))) return parsing_reject_http(parsing);
    parsing->request->lacks_line_end = stop.kind == STOP_INPUT_END;
    return parsing_finish(parsing, stop.next, words_split(parsing, stop.at));
}

enum request_result line_parse(struct parsing *parsing) {
    struct bytes input = {parsing->start, (size_t)(parsing->end - parsing->start)};
    const unsigned char *first = (const unsigned char *)input.data;
    bool starts_oddly = input.length >= 2 && (first[0] < ' ' || first[0] > '~' || first[1] == '\0');
    if (UNLIKELY(starts_oddly)) {
        if (foreign_is_utf16(input)) return parsing_fail(parsing, FOREIGN_UTF16_ERROR);
        if (foreign_is_tls(input)) return parsing_fail(parsing, FOREIGN_TLS_ERROR);
        if (first[0] == TELNET_IAC && telnet_is_passed_over(first[1])) return telnet_skip(parsing);
        if (bytes_start_with(input, bytes_of(FOREIGN_UTF8_MARK)))
            return parsing_finish(parsing, input.data + strlen(FOREIGN_UTF8_MARK), REQUEST_SKIPPED);
    }
    return parse_text(parsing);
}

enum request_result line_skip(struct parsing *parsing) {
    enum skipping skipping = parsing->parser->skipping;
    struct stop stop = find_stop(parsing, parsing->start + parsing->parser->scanned);
    while (stop.kind == STOP_DOUBLED_IAC) stop = find_stop(parsing, stop.next);
    struct bytes text = {parsing->start, (size_t)(stop.at - parsing->start)};
    if (stop.kind == STOP_NOT_YET)
        return discard(parsing, stop.at, skipping,
                       text.length > FOREIGN_HTTP_VERSION_BYTES ? REQUEST_SKIPPED : REQUEST_INCOMPLETE);
    if (stop.kind == STOP_HANG_UP) return parsing_finish(parsing, stop.next, REQUEST_HANG_UP);
    if (skipping == SKIPPING_GET_LINE && foreign_ends_like_http(text)) return parsing_reject_http(parsing);
    return parsing_finish(parsing, stop.next, REQUEST_SKIPPED);
}
