/* The password, the old one that still works during a change, and the brake on guessing. Thread-safe. */
#pragma once

#include <pthread.h>
#include <stdint.h>

#include "base/bytes.h"
#include "base/log_limit.h"
#include "client/clients.h"

enum { PASSWORD_MAX_BYTES = 1024, PASSWORD_SOURCES = 256 };

struct secret {
    char text[PASSWORD_MAX_BYTES]; /* padded with zeros */
    size_t length;
    uint32_t serial; /* 0: there is none. A text keeps it for as long as it is accepted. */
};

struct password {
    pthread_mutex_t mutex;
    struct secret current, old;
    uint32_t last_serial;
    _Atomic uint64_t old_logins;
    int64_t penalty_ends_ms[PASSWORD_SOURCES]; /* by a hash of the guesser's host */
    struct log_limit *old_login_notices;       /* likewise; made for the first */
};

struct password_verdict {
    bool right;
    uint32_t serial; /* of the one that it is, for the client's `password_serial` */
    /* Hold the answer back until then, also a good one: else silence would tell a guesser enough. */
    int64_t answer_at_ms;
};

void password_init(struct password *password);
void password_destroy(struct password *password);

/* An empty one is none. */
void password_set(struct password *password, const char *current, const char *old);

/* Takes the same time for any wrong guess of a length. `peer` is "host:port". */
struct password_verdict password_check(struct password *password, const char *peer, struct bytes guess,
                                       int64_t now_ms);

/* The clients that gave another one than the current, be it still accepted or not. */
uint64_t password_count_old_clients(struct password *password, struct clients *clients);
