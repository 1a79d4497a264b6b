#include "changelog/throttle.h"

#include "base/clock.h"

/* A request up to this size runs after one wait, even if other clients have filled the queue again, so it
 * cannot starve. Larger requests wait again, because all of them together could overrun the log. */
enum { SMALL_REQUEST_BYTES = 16 << 10 };

void throttle_init(struct throttle *throttle) {
    *throttle = (struct throttle){0};
    pthread_mutex_init(&throttle->mutex, NULL);
    list_init(&throttle->waiters);
}

void throttle_destroy(struct throttle *throttle) {
    pthread_mutex_destroy(&throttle->mutex);
}

void throttle_engage(struct throttle *throttle, int64_t stall_ms) {
    pthread_mutex_lock(&throttle->mutex);
    throttle->stall_ms = stall_ms;
    throttle->progress_ms = clock_monotonic_ms();
    throttle->engaged = true;
    pthread_mutex_unlock(&throttle->mutex);
}

void throttle_release(struct throttle *throttle) {
    pthread_mutex_lock(&throttle->mutex);
    throttle->engaged = false;
    LIST_EACH(link, &throttle->waiters) {
        struct throttle_waiter *waiter = CONTAINER_OF(link, struct throttle_waiter, link);
        list_remove(link);
        waiter->is_listed = false;
        waiter->was_released = true;
        waiter->wake(waiter->context);
    }
    pthread_mutex_unlock(&throttle->mutex);
}

void throttle_note_progress(struct throttle *throttle) {
    throttle->progress_ms = clock_monotonic_ms();
}

bool throttle_has_stalled(struct throttle *throttle) {
    pthread_mutex_lock(&throttle->mutex);
    bool stalled = clock_monotonic_ms() >= throttle->progress_ms + throttle->stall_ms;
    pthread_mutex_unlock(&throttle->mutex);
    return stalled;
}

/* Once the disk has stalled the client may go on. Its write then overruns the change log. */
bool throttle_wait(struct throttle *throttle, struct throttle_waiter *waiter, int64_t *retry_at_ms) {
    pthread_mutex_lock(&throttle->mutex);
    *retry_at_ms = throttle->progress_ms + throttle->stall_ms;
    bool has_its_turn = waiter->was_released && waiter->request_bytes <= SMALL_REQUEST_BYTES;
    bool waits = throttle->engaged && !has_its_turn && clock_monotonic_ms() < *retry_at_ms;
    if (waits && !waiter->is_listed) {
        list_append(&throttle->waiters, &waiter->link);
        waiter->is_listed = true;
    }
    pthread_mutex_unlock(&throttle->mutex);
    return waits;
}

void throttle_leave(struct throttle *throttle, struct throttle_waiter *waiter) {
    pthread_mutex_lock(&throttle->mutex);
    if (waiter->is_listed) list_remove(&waiter->link);
    pthread_mutex_unlock(&throttle->mutex);
}
