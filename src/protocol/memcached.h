/* A request to memcached_port. */
#pragma once

#include "protocol/request.h"

enum {
    MEMCACHED_MAX_KEY_BYTES = 250,
    /* Holds the longest key of the other protocols in base64. A line of keys to get may be longer. */
    MEMCACHED_MAX_LINE_BYTES = 96 << 10,
    MEMCACHED_MAX_RELATIVE_SECONDS = 30 * 24 * 3600, /* a larger exptime is a Unix time */
};

/* Clients tell errors apart by their whole text, so these are memcached's. */
#define MEMCACHED_UNKNOWN_ERROR "ERROR"
#define MEMCACHED_FORMAT_ERROR "CLIENT_ERROR bad command line format"
#define MEMCACHED_TOO_LARGE_ERROR "SERVER_ERROR object too large for cache"

enum memcached_action {
    MEMCACHED_RETRIEVE, /* get, gets, gat, gats */
    MEMCACHED_STORE,    /* set, add, replace, append, prepend, cas */
    MEMCACHED_DELETE,
    MEMCACHED_COUNT, /* incr, decr */
    MEMCACHED_TOUCH,
    MEMCACHED_META_GET,
    MEMCACHED_META_SET,
    MEMCACHED_META_DELETE,
    MEMCACHED_META_COUNT,
    MEMCACHED_META_DEBUG,
    MEMCACHED_META_NOTHING,
    MEMCACHED_FLUSH,
    MEMCACHED_STATS,
    MEMCACHED_VERSION,
    MEMCACHED_VERBOSITY,
    MEMCACHED_QUIT,
    MEMCACHED_CRAWL,
    MEMCACHED_SASL_LIST,
    MEMCACHED_SASL_LOGIN,
};

enum memcached_mode {
    MEMCACHED_SET,
    MEMCACHED_ADD,
    MEMCACHED_REPLACE,
    MEMCACHED_APPEND,
    MEMCACHED_PREPEND,
    MEMCACHED_INCREMENT,
    MEMCACHED_DECREMENT,
};

/* The bit for a meta flag, from 'A' to 'z'. */
#define MEMCACHED_FLAG(letter) ((uint64_t)1 << ((letter) - 'A'))

/* What a response in the binary protocol says. */
enum memcached_status {
    MEMCACHED_STATUS_OK = 0x00,
    MEMCACHED_STATUS_NOT_FOUND = 0x01,
    MEMCACHED_STATUS_EXISTS = 0x02,
    MEMCACHED_STATUS_TOO_LARGE = 0x03,
    MEMCACHED_STATUS_INVALID = 0x04,
    MEMCACHED_STATUS_NOT_STORED = 0x05,
    MEMCACHED_STATUS_NOT_A_NUMBER = 0x06,
    MEMCACHED_STATUS_AUTH_ERROR = 0x20,
    MEMCACHED_STATUS_UNKNOWN_COMMAND = 0x81,
    MEMCACHED_STATUS_NO_MEMORY = 0x82,
};

/* A classic or binary command is described by the meta flags that mean the same: `cas` has C, `gats` has T
 * and c, GETKQ has k and q. */
struct memcached_request {
    const char *name; /* static; NULL if the command is unknown, and then `key` is its word */
    enum memcached_action action;
    enum memcached_mode mode;
    uint64_t letters;   /* the MEMCACHED_FLAGs that it has */
    struct bytes key;   /* the first, if any; in the input, or in the arena if it came in base64 */
    struct bytes rest;  /* the line's further keys, its meta flags, or the arguments of `stats` */
    struct bytes value; /* the data block */
    int64_t exptime;    /* T, or the delay of flush_all; 0 if there is none */
    uint32_t client_flags;
    bool noreply; /* not even with an error */

    /* Each is set only with its flag. */
    struct bytes encoded_key; /* b */
    uint64_t cas, new_cas;    /* C, E */
    uint64_t delta, initial;  /* D, J */
    int64_t vivify_exptime;   /* N */
    int64_t recache_exptime;  /* R */

    bool is_binary; /* set with every result that is answered; the next three only with it */
    uint8_t opcode;
    enum memcached_status status; /* of a refusal */
    uint32_t opaque;

    size_t consumed;   /* bytes of input that are done with; set with every result */
    const char *error; /* static, with no line end */
};

static inline bool memcached_has(const struct memcached_request *request, char letter) {
    return request->letters & MEMCACHED_FLAG(letter);
}
