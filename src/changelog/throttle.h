/* Back-pressure. A change log whose queue is over its budget engages the throttle. Clients that are about to
 * write then wait here, with no lock held, until the disk has caught up or has stalled.
 *
 * Any thread may call these functions, also with the store locked. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>

#include "base/list.h"

struct throttle {
    atomic_bool engaged;         /* set under the mutex */
    _Atomic int64_t progress_ms; /* the later of when it was engaged and when the disk last took bytes */

    pthread_mutex_t mutex;
    int64_t stall_ms;
    struct list waiters;
};

void throttle_init(struct throttle *throttle);
void throttle_destroy(struct throttle *throttle);

/* The disk counts as stalled once `stall_ms` pass without a call of throttle_note_progress. */
void throttle_engage(struct throttle *throttle, int64_t stall_ms);

/* Wakes all waiters. */
void throttle_release(struct throttle *throttle);

static inline bool throttle_is_engaged(const struct throttle *throttle) {
    return atomic_load_explicit(&throttle->engaged, memory_order_relaxed);
}

void throttle_note_progress(struct throttle *throttle);

/* Meaningful only while the throttle is engaged. */
bool throttle_has_stalled(struct throttle *throttle);

/* Owned by the waiting client, which sets the first three fields and leaves the rest zero. */
struct throttle_waiter {
    void (*wake)(void *context); /* runs on any thread, and must not call the throttle */
    void *context;
    size_t request_bytes;
    struct list link;
    bool is_listed, was_released;
};

/* False if the client may write now. Otherwise the client asks again when woken, or at `retry_at_ms`. */
bool throttle_wait(struct throttle *throttle, struct throttle_waiter *waiter, int64_t *retry_at_ms);

/* `wake` is not called afterwards. */
void throttle_leave(struct throttle *throttle, struct throttle_waiter *waiter);
