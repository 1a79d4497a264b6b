/* A shard's lock is a pointer to the access that holds it. Most steps take tens of nanoseconds, so a waiter
 * first spins, then yields, and only then sleeps. Unlocking is a plain store, and wakes nobody. */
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

/* Prefetches the lock for a key a few requests ahead. If that were done earlier, another thread would often
 * have taken the cache line back. */
static inline void lock_prefetch_next(struct store_access *access) {
    if (access->prefetch.next_upcoming >= access->prefetch.upcoming_count) return;
    const void *line =
        &access->store->shards[access->prefetch.upcoming[access->prefetch.next_upcoming++]].owner;
#if defined(__x86_64__)
    /* Compilers do not emit prefetchw for a generic x86-64. The few processors that lack it ignore it, so it
     * is safe. */
    __asm__("prefetchw %0" : : "m"(*(const char *)line));
#else
    __builtin_prefetch(line, 1);
#endif
}

/* Like store_lock, but it pins nothing. Returns the shard that the stripe belongs to. */
struct shard *lock_stripe(struct store_access *access, unsigned stripe);

/* The same for work that can be put off, such as the timer's. If a script has held the shard for about a
 * millisecond, it gives up and returns NULL with no step begun, because a script may hold it for seconds. */
struct shard *lock_stripe_for_upkeep(struct store_access *access, unsigned stripe);

/* Work that locks one shard again and again calls this before each slice. The lock is not fair: a waiter that
 * has lost its core would find the shard taken whenever it came back. So this pauses briefly while there are
 * waiters. It does nothing inside a step. */
void lock_let_waiters_in(const struct store_access *access, unsigned stripe);

/* For a step that is locking several shards in rising order: adds the stripe's shard. False if the step had
 * to unlock everything in favour of a script, and must start over. */
bool lock_add_stripe(struct store_access *access, unsigned stripe);

/* Both add a shard to the current step. lock_add_unused is for a shard that no stripe belongs to. lock_try
 * takes any, in any order, and returns false where it would have to wait. */
void lock_add_unused(struct store_access *access, struct shard *shard);
bool lock_try(struct store_access *access, struct shard *shard);

static inline void lock_let_go(struct store_access *access) {
    struct store *store = access->store;
    while (access->step.held_count > 0)
        lock_return(&store->shards[access->step.held[--access->step.held_count]]);
}
