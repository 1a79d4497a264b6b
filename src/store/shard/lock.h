/* A shard's lock is the pointer to its owner. Steps are tens of nanoseconds long, so waiting starts with
 * spinning, and unlocking is a plain store. */
#pragma once

#include "store/shard/state.h"

static inline bool lock_borrow(struct store_access *access, struct shard *shard) {
    struct store_access *nobody = NULL;
    return atomic_compare_exchange_strong_explicit(&shard->owner, &nobody, access, memory_order_acquire,
                                                   memory_order_relaxed);
}

static inline void lock_return(struct shard *shard) {
    atomic_store_explicit(&shard->owner, NULL, memory_order_release);
}

static inline bool lock_is_held(const struct store_access *access, const struct shard *shard) {
    return atomic_load_explicit(&shard->owner, memory_order_relaxed) == access;
}

/* A lock's line is fetched only a few keys ahead. Earlier, another thread would often have taken it back. */
static inline void lock_prefetch_next(struct store_access *access) {
    if (access->prefetch.next_upcoming >= access->prefetch.upcoming_count) return;
    const void *line =
        &access->store->shards[access->prefetch.upcoming[access->prefetch.next_upcoming++]].owner;
#if defined(__x86_64__)
    /* Compilers leave this out of a build for any x86-64, though the few processors that lack it pass over
     * it. */
    __asm__("prefetchw %0" : : "m"(*(const char *)line));
#else
    __builtin_prefetch(line, 1);
#endif
}

/* Like store_lock, but it pins nothing. Returns the shard that the stripe belongs to. */
struct shard *lock_stripe(struct store_access *access, unsigned stripe);

/* The same, for work that can be put off, as the timer's can. NULL, with no step begun, if an open step has
 * kept the shard for about a millisecond: a script may keep it for seconds. */
struct shard *lock_stripe_for_upkeep(struct store_access *access, unsigned stripe);

/* For work that takes one shard again and again, before each step. A waiter that has left its core would
 * otherwise find the shard taken whenever it came back. It pauses briefly, and never inside a step. */
void lock_let_waiters_in(const struct store_access *access, unsigned stripe);

/* For a step that is locking several shards: adds the stripe's, which comes after all that are held. False if
 * it has let go of those in favour of an open step, and must start over. */
bool lock_add_stripe(struct store_access *access, unsigned stripe);

/* These add a shard to the current step: one that is not in use, and any if that needs no waiting. */
void lock_add_unused(struct store_access *access, struct shard *shard);
bool lock_try(struct store_access *access, struct shard *shard);

static inline void lock_let_go(struct store_access *access) {
    struct store *store = access->store;
    while (access->step.held_count > 0)
        lock_return(&store->shards[access->step.held[--access->step.held_count]]);
}
