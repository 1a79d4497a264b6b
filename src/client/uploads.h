/* Large requests, "uploads", take turns for memory. Thread-safe.
 *
 * An upload reserves what it needs before its bytes are read. One that does not fit waits in a queue, unread.
 * Together, uploads get a third of max_client_buffers. Requests that are half in could then wait for each
 * other in a circle, so one upload at a time may overdraw that third as far as it needs. Part of the third is
 * kept for modest uploads, so that they do not wait behind huge ones. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "base/list.h"

/* The client sets the first two fields and zeroes the others, which change only during its own calls. */
struct upload_claim {
    void (*wake)(void *context); /* runs on any thread: ask again */
    void *context;
    size_t bytes;
    size_t modest_bytes; /* the part of `bytes` that came from the modest share */
    bool is_queued, is_modest;
    struct list link;
};

struct uploads {
    pthread_mutex_t mutex;
    struct list queue;
    _Atomic size_t queued;
    size_t reserved_bytes, modest_bytes;
    const struct upload_claim *overdrawn; /* its bytes are not part of `reserved_bytes` */
};

void uploads_init(struct uploads *uploads);
void uploads_destroy(struct uploads *uploads);

/* Raises the claim to `bytes`, or queues it and returns false. `held_bytes` is what all clients hold. */
bool uploads_reserve(struct uploads *uploads, struct upload_claim *claim, size_t bytes, size_t held_bytes,
                     size_t budget);

/* Gives back the claim's bytes, and takes it out of the queue. It is not woken afterwards. */
void uploads_release(struct uploads *uploads, struct upload_claim *claim);

static inline bool uploads_are_waiting(const struct uploads *uploads) {
    return atomic_load_explicit(&uploads->queued, memory_order_relaxed) > 0;
}
