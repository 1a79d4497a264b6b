/* The load generator's command line. */
#pragma once

#include <stdint.h>
#include <stdio.h>

#include "base/failure.h"

enum protocol {
    PROTOCOL_RESP,
    PROTOCOL_LINE,
    PROTOCOL_INLINE, /* the line protocol's requests, answered in RESP */
    PROTOCOL_MEMCACHED,
};

enum order { ORDER_RANDOM, ORDER_SEQUENTIAL, ORDER_ZIPF, ORDER_SCANS, ORDER_SHIFTING };

enum values { VALUES_NOISE, VALUES_RECORDS };

/* Both ends are included. */
struct range {
    uint64_t least, most;
};

struct options {
    uint64_t port;
    const char *socket; /* points into argv */
    unsigned protocol;  /* enum protocol */
    uint64_t connections, depth, rate;

    uint64_t keys, first_key;
    unsigned order; /* enum order */
    uint64_t hot_percent, write_percent, keys_per_read;
    unsigned values; /* enum values */
    struct range value_bytes, ttl_seconds;
    bool fill_misses;
    uint64_t seed;

    uint64_t warm_up, requests, duration_ms;
    uint64_t server_pid;
};

bool options_parse(struct options *options, int argc, char **argv, struct failure *failure);
void options_print_usage(FILE *out);
