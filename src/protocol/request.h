/* A request on the main port, its limits, and the state of parsing it. */
#pragma once

#include <stdint.h>

#include "base/buffer.h"
#include "base/failure.h"
#include "base/limits.h"
#include "protocol/arena.h"

enum {
    LINE_END_BYTES = sizeof "\r\n" - 1,
    REQUEST_MAX_ARGUMENTS = 1 << 20,
    REQUEST_MAX_BYTES_BEFORE_AUTH = 16 << 10,
};

struct request_limits {
    size_t max_value_bytes;   /* one argument may hold this or MAX_KEY_BYTES, whichever is more */
    size_t max_request_bytes; /* a whole request as sent; from max_client_buffers */
    bool before_auth;         /* REQUEST_MAX_BYTES_BEFORE_AUTH holds in its place */
    bool lines_are_inline;    /* a line is read by Redis's rules, and answered in RESP */
};

/* How far a connection's next request has been looked at, so that no byte is looked at again and again.
 * It owns no memory, and is all zeros between requests. Zeroing it is safe where the input is at the start
 * of a request; after REQUEST_REFUSED it is not, until the rest of that request has been skipped. */
struct request_parser {
    size_t scanned;       /* RESP: where the next argument starts. Line: there is no line end before this. */
    size_t measured;      /* line: the words before this are within the limits */
    uint64_t value_bytes; /* RESP: still to skip of an argument. Line: in the last word so far. */
    uint32_t arguments;   /* RESP: still to come. Line: so far. */
    uint8_t place;        /* line: the kind of text that `measured` is in */
    uint8_t skipping;     /* what is being thrown away after a refusal */
};

enum request_result {
    REQUEST_READY,      /* `request` has one argument or more */
    REQUEST_INCOMPLETE, /* call again with the bytes not consumed and more behind them */
    REQUEST_SKIPPED,    /* nothing to answer: a blank line, a comment, the rest of a refused request */
    REQUEST_REFUSED,    /* answer `error` and go on; the parser will skip what is left of the request */
    REQUEST_FATAL,      /* answer `error` and close: the stream cannot be followed */
    REQUEST_HTTP,       /* an HTTP request line or a Host header: answer `error`, close, and log it */
    REQUEST_HANG_UP,    /* telnet's Ctrl-C or Ctrl-D */
};

struct request {
    const struct bytes *arguments; /* in the arena; they point into the input or the arena */
    uint32_t count;
    bool is_resp;        /* set with every result that is answered */
    bool lacks_line_end; /* the input ended first, so the line may have been cut off */
    size_t consumed;     /* bytes of input that are done with; set with every result */
};

/* A request that has come as far as a value of known length. For any other, the three sizes are 0. */
struct request_outline {
    size_t head_bytes, value_bytes;
    size_t tail_bytes; /* a guess, if more arguments follow */
    size_t arguments;  /* of any request: how many it declares, or has shown so far */
};

struct request_input {
    struct bytes bytes; /* never written to, so a request that could not run yet can be parsed again */
    bool ended;         /* no more will come */
};
