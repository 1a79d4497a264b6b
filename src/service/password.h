/* Checks passwords. While the password is being changed, the old one is accepted too. Wrong guesses delay the
 * answers to the host that they came from, which makes guessing slow. Thread-safe. */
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
    /* Identifies this password, so that a client can remember which one it gave without holding a copy. It
     * stays the same when the current password becomes the old one. 0: no password is set. */
    uint32_t serial;
};

struct password {
    pthread_mutex_t mutex;
    struct secret current, old;
    uint32_t last_serial;
    _Atomic uint64_t old_logins, wrong_guesses;
    /* Both arrays are indexed by a hash of the client's host. */
    int64_t penalty_ends_ms[PASSWORD_SOURCES];
    struct log_limit *old_login_notices; /* allocated at the first login with the old password */
};

struct password_verdict {
    bool right;
    uint32_t serial; /* of the password that matched; store it in the client's `password_serial` */
    /* The caller must not answer before this time, even if the guess was right. Otherwise a guesser could
     * take any delay to mean "wrong", and try again without waiting. */
    int64_t answer_at_ms;
};

void password_init(struct password *password);
void password_destroy(struct password *password);

/* An empty string means no password. */
void password_set(struct password *password, const char *current, const char *old);

/* The time taken does not depend on how much of a wrong guess matches. `peer` is "host:port". */
struct password_verdict password_check(struct password *password, const char *peer, struct bytes guess,
                                       int64_t now_ms);

/* Counts the connected clients that logged in with a password other than the current one, whether or not that
 * password is still accepted. */
uint64_t password_count_old_clients(struct password *password, struct clients *clients);
