/* Large requests take turns for memory. Each reserves what it needs before its bytes are read, and those that
 * do not fit wait in a queue, unread. Together they get a third of max_client_buffers. One at a time may go
 * beyond that as far as it needs, so requests that are half in never wait for each other in a circle.
 * A part of that third is kept for modest requests, which so do not wait behind huge ones. Thread-safe. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "base/list.h"

/* A client sets the first two fields, and leaves the rest zero. Only its own calls change them. */
struct upload_claim {
    void (*wake)(void *context); /* runs on any thread: ask again */
    void *context;
    size_t bytes;
    size_t modest_bytes; /* those of them that came from the modest share */
    bool is_queued, is_modest;
    struct list link;
};

struct uploads {
    pthread_mutex_t mutex;
    struct list queue;
    _Atomic size_t queued;
    size_t reserved_bytes, modest_bytes;
    const struct upload_claim *overdrawn; /* its bytes are not in the first sum */
};

void uploads_init(struct uploads *uploads);
void uploads_destroy(struct uploads *uploads);

/* Raises the claim to `bytes`, or queues it and returns false. `held_bytes` is what all clients hold.
 */
bool uploads_reserve(struct uploads *uploads, struct upload_claim *claim, size_t bytes, size_t held_bytes,
                     size_t budget);

/* Gives back its bytes and its place in the queue. It is not woken afterwards. */
void uploads_release(struct uploads *uploads, struct upload_claim *claim);

static inline bool uploads_are_waiting(const struct uploads *uploads) {
    return atomic_load_explicit(&uploads->queued, memory_order_relaxed) > 0;
}
