#include "service/password.h"

#include <stdlib.h>
#include <xxhash.h>

#include "base/arithmetic.h"
#include "base/log.h"

enum { PENALTY_MS = 100, LONGEST_PENALTY_MS = 2000 };

void password_init(struct password *password) {
    *password = (struct password){0};
    pthread_mutex_init(&password->mutex, NULL);
}

void password_destroy(struct password *password) {
    free(password->old_login_notices);
    pthread_mutex_destroy(&password->mutex);
}

static bool matches(const struct secret *secret, struct bytes guess) {
    char padded[PASSWORD_MAX_BYTES] = {0};
    bytes_copy(padded, (struct bytes){guess.data, size_min(guess.length, sizeof padded)});
    /* Volatile, so that the compiler cannot stop at the first difference. */
    volatile size_t difference = guess.length ^ secret->length;
    for (size_t i = 0; i < sizeof padded; i++) difference |= (unsigned char)(padded[i] ^ secret->text[i]);
    return difference == 0;
}

/* Returns the serial of the password that the guess matches, or 0. Call with the mutex held. */
static uint32_t identify(const struct password *password, struct bytes guess) {
    bool is_current = matches(&password->current, guess), is_old = matches(&password->old, guess);
    return is_current ? password->current.serial : is_old ? password->old.serial : 0;
}

/* A text that is accepted already keeps its serial. Call with the mutex held. */
static struct secret secret_of(struct password *password, const char *text) {
    struct secret secret = {.length = strnlen(text, PASSWORD_MAX_BYTES)};
    memcpy(secret.text, text, secret.length);
    secret.serial = identify(password, (struct bytes){text, secret.length});
    if (secret.length && !secret.serial) secret.serial = ++password->last_serial;
    return secret;
}

/* Whether to log that this source gave the old password. Call with the mutex held. */
static bool is_notice_due(struct password *password, size_t source) {
    if (!password->old_login_notices)
        password->old_login_notices = calloc(PASSWORD_SOURCES, sizeof *password->old_login_notices);
    return password->old_login_notices && log_limit_allows(&password->old_login_notices[source]);
}

void password_set(struct password *password, const char *current, const char *old) {
    pthread_mutex_lock(&password->mutex);
    struct secret next = secret_of(password, current);
    password->old = secret_of(password, old);
    password->current = next;
    pthread_mutex_unlock(&password->mutex);
}

struct password_verdict password_check(struct password *password, const char *peer, struct bytes guess,
                                       int64_t now_ms) {
    const char *port = strrchr(peer, ':');
    size_t source = XXH3_64bits(peer, port ? (size_t)(port - peer) : strlen(peer)) % PASSWORD_SOURCES;
    pthread_mutex_lock(&password->mutex);
    int64_t *ends_ms = &password->penalty_ends_ms[source];
    uint32_t serial = identify(password, guess);
    if (*ends_ms < now_ms) *ends_ms = now_ms;
    if (!serial) *ends_ms = time_min(*ends_ms + PENALTY_MS, now_ms + LONGEST_PENALTY_MS);
    struct password_verdict verdict = {serial != 0, serial, *ends_ms};
    bool is_old = serial && serial != password->current.serial;
    bool is_news = is_old && is_notice_due(password, source);
    pthread_mutex_unlock(&password->mutex);
    if (is_old) password->old_logins++;
    if (!serial) password->wrong_guesses++;
    if (is_news) log_info("client %s gave the old password", peer);
    return verdict;
}

struct old_clients {
    uint32_t current_serial;
    uint64_t count;
};

static void count_if_old(void *context, struct client *client) {
    struct old_clients *old_clients = context;
    uint32_t serial = client->password_serial;
    old_clients->count += serial && serial != old_clients->current_serial;
}

uint64_t password_count_old_clients(struct password *password, struct clients *clients) {
    pthread_mutex_lock(&password->mutex);
    struct old_clients old_clients = {password->current.serial, 0};
    bool has_changed = password->last_serial > 1;
    pthread_mutex_unlock(&password->mutex);
    if (has_changed && old_clients.current_serial) clients_each(clients, count_if_old, &old_clients);
    return old_clients.count;
}
