#include "changelog/changelog.h"

#include <stdatomic.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/thread.h"

enum {
    /* A step goes into one block, and a transaction can be of any size. These limits leave room in the
       block's 32-bit length for one more entry of the largest size. */
    MOST_STEP_COPIED_BYTES = 256 << 20,
    MOST_STEP_BYTES = INT32_MAX,
    /* Expiry, eviction and commands that are already running cannot wait at the throttle, so the queue may
       grow to this many times its budget before the log overruns. */
    MOST_COPIED_BUDGETS = 4,
};

struct changelog {
    struct store_observer observer;
    struct changelog_options options;
    pthread_key_t own_step;
    atomic_bool overran; /* set under the mutex */

    pthread_mutex_t mutex;
    pthread_cond_t has_work;
    struct list steps; /* of blocks: one for each thread, which collects its current step */
    struct list queue; /* of blocks, with whole steps */
    size_t queued_bytes, copied_bytes;
    bool throttles, stopped;
    int64_t throttled_at_ms, throttled_before_ms;
};

/* ---- With the mutex held ---- */

static void start_throttling(struct changelog *changelog) {
    changelog->throttles = true;
    changelog->throttled_at_ms = clock_monotonic_ms();
    throttle_engage(changelog->options.throttle, changelog->options.stall_ms);
}

static int64_t throttled_ms(const struct changelog *changelog) {
    return changelog->throttled_before_ms + clock_monotonic_ms() - changelog->throttled_at_ms;
}

static void stop_throttling(struct changelog *changelog) {
    if (!changelog->throttles) return;
    changelog->throttles = false;
    changelog->throttled_before_ms = throttled_ms(changelog);
    throttle_release(changelog->options.throttle);
}

/* False if the log had overrun already. */
static bool set_overran(struct changelog *changelog) {
    stop_throttling(changelog);
    pthread_cond_broadcast(&changelog->has_work);
    return !atomic_exchange(&changelog->overran, true);
}

/* Releases the mutex. A step that could not be `queued` overruns the log. */
static void unlock_after_step(struct changelog *changelog, bool queued) {
    bool is_first_loss = !queued && set_overran(changelog);
    pthread_mutex_unlock(&changelog->mutex);
    if (is_first_loss && changelog->options.overran) changelog->options.overran(changelog->options.context);
}

static bool takes_more(struct changelog *changelog) {
    const struct changelog_options *options = &changelog->options;
    if (changelog_overran(changelog)) return false;
    if (LIKELY(!changelog->throttles)) return true;
    return changelog->copied_bytes < MOST_COPIED_BUDGETS * options->budget_bytes &&
           !throttle_has_stalled(options->throttle) &&
           (options->most_throttled_ms == 0 || throttled_ms(changelog) < options->most_throttled_ms);
}

static bool is_filling(const struct changelog *changelog) {
    return changelog->queued_bytes >= changelog->options.budget_bytes / 4;
}

static bool enqueue(struct changelog *changelog, struct block *step) {
    size_t length = block_length(step), copied = buffer_length(&step->copied);
    struct block *block = blocks_make_room(&changelog->queue, length);
    if (!block || !block_move(block, step)) return false;
    bool was_empty = changelog->queued_bytes == 0, was_filling = is_filling(changelog);
    changelog->queued_bytes += length;
    changelog->copied_bytes += copied;
    if (was_empty || was_filling != is_filling(changelog)) pthread_cond_signal(&changelog->has_work);
    if (changelog->queued_bytes >= changelog->options.budget_bytes && !changelog->throttles)
        start_throttling(changelog);
    return true;
}

/* ---- The observer ---- */

static _Thread_local size_t step_bytes;

size_t changelog_step_bytes(void) {
    return step_bytes;
}

static struct block *own_step(struct changelog *changelog) {
    struct block *step = pthread_getspecific(changelog->own_step);
    if (LIKELY(step)) return step;
    pthread_mutex_lock(&changelog->mutex);
    step = blocks_add(&changelog->steps);
    if (step && pthread_setspecific(changelog->own_step, step) != 0) step = NULL;
    unlock_after_step(changelog, step != NULL);
    return step;
}

static void record_change(struct store_observer *observer, const struct store_change *change) {
    struct changelog *changelog = CONTAINER_OF(observer, struct changelog, observer);
    if (changelog_overran(changelog)) return;
    struct block *step = own_step(changelog);
    if (!step) return;
    if (buffer_length(&step->copied) > MOST_STEP_COPIED_BYTES || block_length(step) > MOST_STEP_BYTES) {
        step->copied.failed = true;
        return;
    }
    struct entry entry = entry_of_change(change);
    if (UNLIKELY(entry.kind == ENTRY_COLLECTION)) {
        block_add_collection(NULL, step, entry, change->access, change->item);
    } else if (UNLIKELY(!entry.value.data && entry.value.length)) {
        step->copied.failed = true; /* there was no memory to decompress the value */
    } else {
        block_add_entry(step, &entry, change->item);
    }
    step_bytes = size_max(step_bytes, block_length(step));
}

static void end_step(struct store_observer *observer, struct store_access *access) {
    (void)access;
    step_bytes = 0;
    struct changelog *changelog = CONTAINER_OF(observer, struct changelog, observer);
    struct block *step = pthread_getspecific(changelog->own_step);
    if (!step || (block_length(step) == 0 && !block_failed(step))) return;

    pthread_mutex_lock(&changelog->mutex);
    bool queued = !block_failed(step) && takes_more(changelog) && enqueue(changelog, step);
    unlock_after_step(changelog, queued);
    if (!queued) block_clear(step);
}

/* ---- The reader ---- */

struct changelog *changelog_start(struct store_access *access, struct changelog_options options) {
    struct changelog *changelog = calloc(1, sizeof *changelog);
    if (!changelog || pthread_key_create(&changelog->own_step, NULL) != 0) {
        free(changelog);
        return NULL;
    }
    changelog->observer = (struct store_observer){.changed = record_change, .step_ended = end_step};
    changelog->options = options;
    pthread_mutex_init(&changelog->mutex, NULL);
    condition_init(&changelog->has_work);
    list_init(&changelog->steps);
    list_init(&changelog->queue);
    store_observe(access, &changelog->observer);
    return changelog;
}

void changelog_stop(struct changelog *changelog, struct store_access *access) {
    store_unobserve(access, &changelog->observer);
    pthread_mutex_lock(&changelog->mutex);
    changelog->stopped = true;
    stop_throttling(changelog);
    pthread_cond_broadcast(&changelog->has_work);
    pthread_mutex_unlock(&changelog->mutex);
}

void changelog_destroy(struct changelog *changelog) {
    blocks_free(&changelog->steps);
    blocks_free(&changelog->queue);
    pthread_key_delete(changelog->own_step);
    pthread_cond_destroy(&changelog->has_work);
    pthread_mutex_destroy(&changelog->mutex);
    free(changelog);
}

bool changelog_wait(struct changelog *changelog, int64_t gather_ms) {
    pthread_mutex_lock(&changelog->mutex);
    while (!changelog->stopped && changelog->queued_bytes == 0 && !changelog_overran(changelog))
        pthread_cond_wait(&changelog->has_work, &changelog->mutex);
    if (!changelog->stopped && !is_filling(changelog))
        condition_wait_for(&changelog->has_work, &changelog->mutex, gather_ms);
    bool running = !changelog->stopped;
    pthread_mutex_unlock(&changelog->mutex);
    return running;
}

/* The throttle opens a little below the budget, so that clients are not woken and stopped for every block. */
struct block *changelog_take(struct changelog *changelog) {
    pthread_mutex_lock(&changelog->mutex);
    struct block *block = blocks_take_first(&changelog->queue);
    if (block) {
        changelog->queued_bytes -= block_length(block);
        changelog->copied_bytes -= buffer_length(&block->copied);
    }
    size_t budget = changelog->options.budget_bytes;
    if (changelog->queued_bytes <= budget - budget / 16) stop_throttling(changelog);
    pthread_mutex_unlock(&changelog->mutex);
    return block;
}

size_t changelog_queued_bytes(struct changelog *changelog) {
    pthread_mutex_lock(&changelog->mutex);
    size_t bytes = changelog->queued_bytes;
    pthread_mutex_unlock(&changelog->mutex);
    return bytes;
}

bool changelog_overran(struct changelog *changelog) {
    return atomic_load_explicit(&changelog->overran, memory_order_relaxed);
}

void changelog_give_up(struct changelog *changelog) {
    pthread_mutex_lock(&changelog->mutex);
    set_overran(changelog);
    pthread_mutex_unlock(&changelog->mutex);
    for (struct block *block; (block = changelog_take(changelog));) block_free(block);
}
