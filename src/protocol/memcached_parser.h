/* Bytes to requests, in memcached's text or binary protocol. A connection's first byte says which. */
#pragma once

#include "protocol/memcached.h"

/* How far a connection's next request has been looked at. It owns no memory and starts as all zeros. */
struct memcached_parser {
    size_t scanned;         /* there is no line end before this */
    size_t awaited;         /* the size of a request whose data block is still coming */
    uint64_t swallow_bytes; /* left of a refused data block */
    uint32_t head_bytes;    /* of the awaited request, before its block */
    bool has_begun;         /* the client's first bytes were not those of another protocol */
    bool is_binary;
};

/* For input that was taken back to the start of a request which was READY. */
static inline void memcached_parser_rewind(struct memcached_parser *parser) {
    *parser = (struct memcached_parser){.has_begun = true, .is_binary = parser->is_binary};
}

enum memcached_result {
    MEMCACHED_READY,
    MEMCACHED_INCOMPLETE, /* nothing is consumed; call again with more bytes behind these */
    MEMCACHED_SKIPPED,    /* part of a refused data block */
    MEMCACHED_REFUSED,    /* answer `error` unless `noreply`, or `status`, and go on */
    MEMCACHED_TOO_LARGE,  /* likewise; the request is whole but for its value, which will be skipped */
    MEMCACHED_FATAL,      /* answer `error` or `status`, and close */
    MEMCACHED_HTTP,       /* likewise, and log it */
    MEMCACHED_GARBLED,    /* no binary header where one is due, so there is nothing to answer: close */
};

/* Looks at the first request in `input`, which is never written to. */
enum memcached_result memcached_parse(struct memcached_parser *parser, const struct request_limits *limits,
                                      struct bytes input, struct request_arena *arena,
                                      struct memcached_request *request);

/* After MEMCACHED_INCOMPLETE. The block's line end counts with the value. */
static inline struct request_outline memcached_outline(const struct memcached_parser *parser) {
    if (!parser->awaited) return (struct request_outline){0};
    return (struct request_outline){parser->head_bytes, parser->awaited - parser->head_bytes, 0, 0};
}
