/* All of the store's memory: runs of whole pages, mapped here so that what is counted is what the process
 * holds. Freed pages stay resident ("warm") for the next taker, within an allowance. Thread-safe. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "base/arithmetic.h"
#include "base/compiler.h"
#include "base/list.h"

/* ---- Regions and runs ---- */

/* A page here is 4 KiB whatever the system's is, so that a cache holds the same everywhere. */
enum {
    PAGE_BYTES = 4 << 10,
    REGION_BYTES = 32 << 20,
    REGION_PAGES = REGION_BYTES / PAGE_BYTES,
    RUN_BINS = 192,
};

enum run_state { RUN_TAKEN, RUN_WARM, RUN_COLD, RUN_STATES };

/* The first page of a run describes it, and its last page repeats `pages` and `state`. */
struct run {
    uint16_t pages;
    uint8_t state;
    /* While it is taken, the rest is the taker's. */
    bool is_draining;
    uint32_t free_slots;
    struct list link;
};

/* A region is one large mapping, cut into runs of pages; a process may have only so many mappings.
 *
 *   | struct region, with a struct run for each page | pages ... |
 *
 * It is aligned to its size, so an address leads to its run. The pool's mutex is held. */
struct region {
    struct pool *pool;
    struct run runs[REGION_PAGES];
};

enum {
    REGION_FIRST_PAGE = sizeof(struct region) / PAGE_BYTES + 1,
    REGION_USABLE_PAGES = REGION_PAGES - REGION_FIRST_PAGE,
};

static inline size_t round_up_to_pages(size_t bytes) {
    return (bytes + PAGE_BYTES - 1) & ~(size_t)(PAGE_BYTES - 1);
}

static inline struct region *region_of(const void *address) {
    return (struct region *)((uintptr_t)address & ~(uintptr_t)(REGION_BYTES - 1));
}

static inline struct run *run_at(const void *address) {
    return &region_of(address)->runs[(uintptr_t)address % REGION_BYTES / PAGE_BYTES];
}

static inline size_t run_first_page(const struct run *run) {
    return (size_t)(run - region_of(run)->runs);
}

static inline char *run_base(const struct run *run) {
    return (char *)region_of(run) + run_first_page(run) * PAGE_BYTES;
}

/* The free runs of all regions, by state and length. */
struct free_runs {
    size_t pages[RUN_STATES];
    uint64_t filled_bins[RUN_STATES][RUN_BINS / 64];
    struct list bins[RUN_STATES][RUN_BINS];
};

/* ---- The pool ---- */

/* Anything larger has a mapping to itself, which starts as zeros. */
enum { POOL_LONGEST_RUN_BYTES = 8 << 20 };

struct pool {
    _Alignas(CACHE_LINE_BYTES) _Atomic size_t used_bytes;
    _Atomic size_t loose_bytes;                            /* the part of those that belongs to no store */
    _Atomic size_t peak_bytes;                             /* of pool_stored_bytes */
    _Alignas(CACHE_LINE_BYTES) _Atomic size_t limit_bytes; /* 0: none. It only bounds the warm pages. */
    struct mapping *_Atomic given_mappings;
    _Alignas(CACHE_LINE_BYTES) pthread_mutex_t mutex;
    struct free_runs free;
    size_t usual_run_bytes; /* among the longest that were taken of late */
    size_t system_page_bytes;
    bool can_collapse;
};

void pool_init(struct pool *pool);

/* After everything has been given back. */
void pool_destroy(struct pool *pool);

/* What counts against max_memory. */
static inline size_t pool_stored_bytes(const struct pool *pool) {
    return size_excess(atomic_load_explicit(&pool->used_bytes, memory_order_relaxed),
                       atomic_load_explicit(&pool->loose_bytes, memory_order_relaxed));
}

/* After pool_stored_bytes has grown. */
static inline void pool_note_peak(struct pool *pool) {
    size_t bytes = pool_stored_bytes(pool);
    size_t peak = atomic_load_explicit(&pool->peak_bytes, memory_order_relaxed);
    while (bytes > peak && !atomic_compare_exchange_weak(&pool->peak_bytes, &peak, bytes)) continue;
}

/* Sizes are whole pages. These three return NULL when the kernel gives no memory. The contents of a run are
 * arbitrary. */
char *pool_take(struct pool *pool, size_t bytes);

/* Takes `*bytes`, or as few as `least` if that uses up a warm scrap. */
char *pool_take_some(struct pool *pool, size_t least, size_t *bytes);

/* Only for a mapping. It may move, but is not copied. */
char *pool_grow(struct pool *pool, char *base, size_t bytes, size_t new_bytes);

/* A mapping goes only with pool_unmap_given. NULL is nothing. */
void pool_give(struct pool *pool, char *base, size_t bytes);

/* Gives back all of a run but its first `kept_bytes`. */
void pool_shrink(struct pool *pool, char *base, size_t kept_bytes);

/* This takes time, so it is for a thread that holds no lock. */
void pool_unmap_given(struct pool *pool);

/* Counts memory from malloc that the store holds beside its pages. */
static inline void pool_recount(struct pool *pool, size_t old_bytes, size_t new_bytes) {
    atomic_fetch_add_explicit(&pool->used_bytes, new_bytes - old_bytes, memory_order_relaxed);
    if (new_bytes > old_bytes) pool_note_peak(pool);
}

/* Returns some warm pages to the kernel if there are too many. False if there are not. */
bool pool_trim(struct pool *pool);

/* Returns a small share of the warm pages, so that those which nobody needs go in the end. */
void pool_decay(struct pool *pool);
