/* Back-pressure. A recorder whose queue is over its budget engages the throttle, and clients that are about
 * to write then wait here, with no lock held, until the disk has caught up or has stalled.
 *
 * Any thread may call these, also with the store locked. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>

#include "base/list.h"

struct throttle {
    atomic_bool engaged;         /* set under the mutex */
    _Atomic int64_t progress_ms; /* when it was engaged, or since then the disk last took something */

    pthread_mutex_t mutex;
    int64_t stall_ms;
    struct list waiters;
};

void throttle_init(struct throttle *throttle);
void throttle_destroy(struct throttle *throttle);

/* A disk that takes nothing for `stall_ms` from now on has stalled. */
void throttle_engage(struct throttle *throttle, int64_t stall_ms);

/* Wakes all waiters. */
void throttle_release(struct throttle *throttle);

static inline bool throttle_is_engaged(const struct throttle *throttle) {
    return atomic_load_explicit(&throttle->engaged, memory_order_relaxed);
}

/* While it is engaged. */
bool throttle_has_stalled(struct throttle *throttle);

/* What a client that waits owns. It sets the first three fields, and leaves the rest zero. */
struct throttle_waiter {
    void (*wake)(void *context); /* runs on any thread, and must not call back */
    void *context;
    size_t request_bytes;
    struct list link;
    bool is_listed, was_released;
};

/* False if the client may write now. Otherwise ask again when woken, or at `retry_at_ms`. */
bool throttle_wait(struct throttle *throttle, struct throttle_waiter *waiter, int64_t *retry_at_ms);

/* `wake` is not called afterwards. */
void throttle_leave(struct throttle *throttle, struct throttle_waiter *waiter);
