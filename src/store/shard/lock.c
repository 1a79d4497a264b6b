#include "store/shard/lock.h"

#include <sched.h>
#include <time.h>

enum {
    SPINS = 200,
    YIELDS = 20,
    /* A waiter announces itself only after its first yield. One yield is often enough, and if a save paused
     * for every waiter it would take half as long again. */
    TRIES_BEFORE_COUNTING = SPINS + 1,
    NAP_NS = 50000,
    NAPS_OF_SHORT_WAIT = 8,
    TRIES_OF_SHORT_WAIT = SPINS + YIELDS + NAPS_OF_SHORT_WAIT,
    NAPS_PER_DOUBLING = 64,
    MOST_DOUBLINGS = 5
};

/* What a thread does when a script holds the shard that it wants. */
enum patience { WAITS, GIVES_WAY, GIVES_UP };

static void relax_cpu(void) {
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("isb");
#endif
}

static void back_off(size_t tries) {
    if (tries < SPINS) {
        relax_cpu();
    } else if (tries < SPINS + YIELDS) {
        sched_yield();
    } else {
        size_t doublings = size_min((tries - SPINS - YIELDS) / NAPS_PER_DOUBLING, MOST_DOUBLINGS);
        nanosleep(&(struct timespec){.tv_nsec = NAP_NS << doublings}, NULL);
    }
}

static bool is_held_by_script(const struct store *store, const struct shard *wanted, size_t tries) {
    if (tries <= TRIES_OF_SHORT_WAIT) return false;
    const struct store_access *script_access = store->script_access;
    return script_access && lock_is_held(script_access, wanted);
}

/* A script takes shards in any order, and may hold them for long. So another step unlocks all its shards in
 * two cases: if the script is waiting for one of them, which would be a deadlock, and if the step itself has
 * waited long for the script, which would hold up everyone who needs those shards. */
static bool must_give_way(const struct store_access *access, const struct shard *wanted, size_t tries) {
    if (step_is_script(access) || access->step.held_count == 0) return false;
    const struct shard *awaited = access->store->script_awaits;
    return (awaited && lock_is_held(access, awaited)) || is_held_by_script(access->store, wanted, tries);
}

/* After a wait the thread's time is old, and it would serve items that have expired meanwhile. But time
 * stands still for a transaction once that has seen a key, and for a load. */
static bool may_read_clock(const struct store_access *access) {
    return !access->load.is_running && (!access->transaction.is_open || access->step.held_count == 0);
}

/* False if the step gave way or gave up. It then holds no shard at all. */
OUT_OF_LINE static bool wait_for(struct store_access *access, struct shard *shard, enum patience patience) {
    bool announces = step_is_script(access) && access->step.held_count > 0, gave_way = false, gave_up = false;
    if (announces) access->store->script_awaits = shard;
    size_t tries = 0;
    for (; atomic_load_explicit(&shard->owner, memory_order_relaxed) || !lock_borrow(access, shard);
         tries++) {
        gave_up = patience == GIVES_UP && is_held_by_script(access->store, shard, tries);
        if (gave_up) break;
        if (tries == TRIES_BEFORE_COUNTING) shard->waiter_count++;
        if (patience == GIVES_WAY && must_give_way(access, shard, tries)) {
            lock_let_go(access);
            gave_way = true;
        }
        back_off(tries);
    }
    if (tries > TRIES_BEFORE_COUNTING) shard->waiter_count--;
    if (announces) access->store->script_awaits = NULL;
    if (gave_way) lock_return(shard);
    if (tries > SPINS && may_read_clock(access)) store_tick(access);
    return !gave_way && !gave_up;
}

void lock_let_waiters_in(const struct store_access *access, unsigned stripe) {
    if (access->step.depth > 0) return;
    const struct shard *shard = &access->store->shards[store_shard_number(access->store, stripe)];
    for (size_t tries = 0; shard->waiter_count && tries < TRIES_OF_SHORT_WAIT; tries++) back_off(tries);
}

static inline bool hold(struct store_access *access, unsigned number, enum patience patience) {
    struct shard *shard = &access->store->shards[number];
    if (UNLIKELY(!lock_borrow(access, shard)) && !wait_for(access, shard, patience)) return false;
    access->step.held[access->step.held_count++] = (uint8_t)number;
    return true;
}

/* A stripe cannot leave a shard that is locked. But it may have moved to another shard during the wait, so
 * look again. */
static inline struct shard *hold_stripe(struct store_access *access, unsigned stripe,
                                        enum patience patience) {
    for (;;) {
        unsigned number = store_shard_number(access->store, stripe);
        struct shard *shard = &access->store->shards[number];
        if (UNLIKELY(!hold(access, number, patience))) return NULL;
        if (LIKELY(number == store_shard_number(access->store, stripe))) return shard;
        access->step.held_count--;
        lock_return(shard);
    }
}

OUT_OF_LINE bool lock_add_stripe(struct store_access *access, unsigned stripe) {
    return lock_is_held(access, &access->store->shards[store_shard_number(access->store, stripe)]) ||
           hold_stripe(access, stripe, GIVES_WAY);
}

struct shard *lock_stripe(struct store_access *access, unsigned stripe) {
    if (UNLIKELY(access->step.depth++ > 0)) {
        if (step_is_script(access)) lock_add_stripe(access, stripe);
        return &access->store->shards[store_shard_number(access->store, stripe)];
    }
    lock_prefetch_next(access);
    return hold_stripe(access, stripe, GIVES_WAY);
}

struct shard *lock_stripe_for_upkeep(struct store_access *access, unsigned stripe) {
    if (access->step.depth > 0) return lock_stripe(access, stripe);
    lock_let_waiters_in(access, stripe);
    struct shard *shard = hold_stripe(access, stripe, GIVES_UP);
    if (shard) access->step.depth++;
    return shard;
}

void lock_add_unused(struct store_access *access, struct shard *shard) {
    if (!lock_is_held(access, shard)) hold(access, (unsigned)(shard - access->store->shards), WAITS);
}

bool lock_try(struct store_access *access, struct shard *shard) {
    if (lock_is_held(access, shard)) return true;
    if (!lock_borrow(access, shard)) return false;
    access->step.held[access->step.held_count++] = (uint8_t)(shard - access->store->shards);
    return true;
}
