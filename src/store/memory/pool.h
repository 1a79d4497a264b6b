/* The page pool, from which segments, index tables and blobs take their memory.
 *
 * The store maps its own pages because max_memory is meant to bound what the process really holds. With
 * malloc, freed memory could stay resident where the store can neither count it nor return it.
 *
 * The pool maps regions of 32 MiB and hands out runs of whole pages from them. A run that is given back joins
 * its free neighbours and stays resident ("warm"), so its next user pays no page faults. Warm pages beyond a
 * small allowance go back to the kernel and become "cold". The pool uses huge pages where it can, so that
 * lookups have fewer TLB misses.
 *
 * Thread-safe. */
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

/* A region has one of these for each page. The entry of a run's first page describes the run. The entry of
 * its last page repeats `pages` and `state`, so that the next run can find its neighbour. */
struct run {
    uint16_t pages;
    uint8_t state;
    /* For a run that is a slab (heap.c). While the run is free, `link` holds it in its bin instead. */
    bool is_draining;
    uint32_t free_slots;
    struct list link;
};

/* A region is one mapping, cut into many runs because Linux limits the number of mappings of a process.
 *
 *   | struct region, with a struct run for each page | pages ... |
 *
 * A region is aligned to its size, so masking an address finds its region, and from there its run. */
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

/* The free runs of all regions, in bins by state and length. `filled_bins` has a bit for each bin that is not
 * empty. */
struct free_runs {
    size_t pages[RUN_STATES];
    uint64_t filled_bins[RUN_STATES][RUN_BINS / 64];
    struct list bins[RUN_STATES][RUN_BINS];
};

/* ---- The pool ---- */

/* A larger request gets a mapping of its own, which starts as zeros. */
enum { POOL_LONGEST_RUN_BYTES = 8 << 20 };

struct pool {
    _Alignas(CACHE_LINE_BYTES) _Atomic size_t used_bytes;
    _Atomic size_t loose_bytes; /* the part of used_bytes in loose blobs */
    _Atomic size_t peak_bytes;  /* of pool_stored_bytes */
    /* max_memory, or 0. The pool never refuses a request for it, but keeps fewer pages warm. */
    _Alignas(CACHE_LINE_BYTES) _Atomic size_t limit_bytes;
    struct mapping *_Atomic given_mappings; /* waiting for pool_unmap_given */
    _Alignas(CACHE_LINE_BYTES) pthread_mutex_t mutex;
    struct free_runs free;
    size_t usual_run_bytes; /* a slowly decaying maximum of the recent requests */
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

/* Call whenever pool_stored_bytes has grown. */
static inline void pool_note_peak(struct pool *pool) {
    size_t bytes = pool_stored_bytes(pool);
    size_t peak = atomic_load_explicit(&pool->peak_bytes, memory_order_relaxed);
    while (bytes > peak && !atomic_compare_exchange_weak(&pool->peak_bytes, &peak, bytes)) continue;
}

/* All sizes are whole pages. The three functions that take memory return NULL when the kernel gives none. A
 * run is not zeroed. */
char *pool_take(struct pool *pool, size_t bytes);

/* Takes `*bytes`, but settles for a warm run as short as `least`, and sets `*bytes` to what it took. */
char *pool_take_some(struct pool *pool, size_t least, size_t *bytes);

/* Grows memory that has a mapping of its own. The address may change, but no bytes are copied. */
char *pool_grow(struct pool *pool, char *base, size_t bytes, size_t new_bytes);

/* Accepts NULL. Memory with a mapping of its own stops counting at once, but stays mapped until
 * pool_unmap_given. */
void pool_give(struct pool *pool, char *base, size_t bytes);

/* Gives back all of a run but its first `kept_bytes`. */
void pool_shrink(struct pool *pool, char *base, size_t kept_bytes);

/* Unmapping is slow, so call this with no lock held. */
void pool_unmap_given(struct pool *pool);

/* Changes the count of used bytes. The store also counts its memory from malloc this way. */
static inline void pool_recount(struct pool *pool, size_t old_bytes, size_t new_bytes) {
    atomic_fetch_add_explicit(&pool->used_bytes, new_bytes - old_bytes, memory_order_relaxed);
    if (new_bytes > old_bytes) pool_note_peak(pool);
}

/* Returns up to 2 MiB of warm pages to the kernel if they exceed the allowance. False if they do not. */
bool pool_trim(struct pool *pool);

/* Returns a small share of the warm pages to the kernel. Called regularly, it frees those that nobody
 * reuses. */
void pool_decay(struct pool *pool);
