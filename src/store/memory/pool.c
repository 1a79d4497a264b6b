#include "store/memory/pool.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/kernel_file.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25 /* Linux 6.1 */
#endif

enum {
    HUGE_PAGE_BYTES = 2 << 20,
    HUGE_PAGE_PAGES = HUGE_PAGE_BYTES / PAGE_BYTES,
    /* A smaller pool does not fault in huge pages. */
    HUGE_PAGES_FROM_BYTES = 16 << 20,
    /* A smaller pool fills small pages and then has the kernel collapse them into a huge one, because a
     * half-used huge page would cost about a byte for each small item. */
    COLLAPSES_BELOW_BYTES = 256 << 20,
    LONGEST_COLLAPSED_RUN_BYTES = 128 << 10,
    /* The warm allowance, in runs of the usual size. Values of varying sizes need a choice of warm runs, or
     * most of them would fault in new pages. */
    RUNS_TO_CHOOSE_FROM = 48,
    LEAST_WARM_BYTES = 5 * HUGE_PAGE_BYTES / 4, /* room for a new huge page and a few short runs */
    WARM_SHARE_OF_USED = 8,
    WARM_SHARE_OVER_LIMIT = 32,
    MOST_WARM_OVER_LIMIT_BYTES = 64 << 20,
    DECAY_SHARE = 16,
};

/* Written over the start of a mapping that waits to be unmapped. */
struct mapping {
    struct mapping *next;
    size_t bytes;
};

/* ---- The free runs. The mutex is held. ---- */

enum { BIN_BITS = 4, EXACT_BINS = 2 << BIN_BITS, TRIES_IN_OWN_BIN = 8 };

/* Short runs have a bin for each length. Longer ones have 16 bins for each doubling. */
static unsigned bin_of(size_t pages) {
    if (pages < EXACT_BINS) return (unsigned)pages;
    unsigned shift = floor_log2(pages) - BIN_BITS;
    return (shift << BIN_BITS) + (unsigned)(pages >> shift);
}

static struct run *run_of(struct list *link) {
    return CONTAINER_OF(link, struct run, link);
}

static void free_runs_init(struct free_runs *free) {
    *free = (struct free_runs){0};
    for (size_t state = RUN_WARM; state < RUN_STATES; state++)
        for (size_t bin = 0; bin < RUN_BINS; bin++) list_init(&free->bins[state][bin]);
}

static void describe(struct run *first, size_t pages, enum run_state state) {
    first->pages = first[pages - 1].pages = (uint16_t)pages;
    first->state = first[pages - 1].state = (uint8_t)state;
}

/* Marks these pages as one taken run. */
static struct run *run_define(struct run *first, size_t pages) {
    describe(first, pages, RUN_TAKEN);
    return first;
}

/* The length of the run that ends just before this one, if that neighbour is in `state`; otherwise 0. */
static size_t run_pages_before(const struct run *run, enum run_state state) {
    return run[-1].state == state ? run[-1].pages : 0;
}

static void link_run(struct free_runs *free, struct run *first, size_t pages, enum run_state state) {
    if (pages == 0) return;
    unsigned bin = bin_of(pages);
    describe(first, pages, state);
    list_append(&free->bins[state][bin], &first->link);
    free->filled_bins[state][bin / 64] |= (uint64_t)1 << bin % 64;
    free->pages[state] += pages;
}

static void unlink_run(struct free_runs *free, struct run *run) {
    unsigned bin = bin_of(run->pages);
    list_remove(&run->link);
    if (list_is_empty(&free->bins[run->state][bin]))
        free->filled_bins[run->state][bin / 64] &= ~((uint64_t)1 << bin % 64);
    free->pages[run->state] -= run->pages;
}

/* Finds roughly the shortest run of at least `pages`, or NULL. Within a bin the run freed last comes first,
 * since the CPU's caches may still hold it. */
static struct run *free_runs_find(const struct free_runs *free, enum run_state state, size_t pages) {
    unsigned bin = bin_of(pages);
    const struct list *own = &free->bins[state][bin];
    struct list *link = own->previous;
    for (int tries = 0; link != own && tries < TRIES_IN_OWN_BIN; tries++, link = link->previous)
        if (run_of(link)->pages >= pages) return run_of(link);
    for (bin++; bin < RUN_BINS; bin = (bin / 64 + 1) * 64) {
        uint64_t filled = free->filled_bins[state][bin / 64] >> bin % 64;
        if (filled) return run_of(free->bins[state][bin + (unsigned)__builtin_ctzll(filled)].previous);
    }
    return NULL;
}

/* Roughly the longest run, or NULL. */
static struct run *free_runs_longest(const struct free_runs *free, enum run_state state) {
    for (unsigned word = RUN_BINS / 64; word-- > 0;) {
        uint64_t filled = free->filled_bins[state][word];
        if (filled) return run_of(free->bins[state][word * 64 + floor_log2(filled)].next);
    }
    return NULL;
}

/* Takes `pages` out of a free run, after its first `skipped` pages. The rest stays free. */
static struct run *free_runs_cut(struct free_runs *free, struct run *run, size_t skipped, size_t pages) {
    enum run_state state = run->state;
    size_t rest = run->pages - skipped - pages;
    unlink_run(free, run);
    link_run(free, run, skipped, state);
    link_run(free, run + skipped + pages, rest, state);
    return run_define(run + skipped, pages);
}

/* Frees a taken run and joins it with its neighbours of the same state. Returns the joined run. */
static struct run *free_runs_add(struct free_runs *free, struct run *run, enum run_state state) {
    size_t pages = run->pages;
    size_t before = run_pages_before(run, state);
    struct run *next = run + pages;
    if (run_first_page(run) + pages < REGION_PAGES && next->state == state) {
        pages += next->pages;
        unlink_run(free, next);
    }
    if (before) unlink_run(free, run - before);
    link_run(free, run - before, before + pages, state);
    return run - before;
}

/* ---- Starting ---- */

/* MADV_COLLAPSE ignores the machine's settings for transparent huge pages. To respect them, use it only where
 * they would also let a page fault wait for a huge page. */
static bool may_collapse(void) {
    struct kernel_file enabled = kernel_file_read("/sys/kernel/mm/transparent_hugepage/enabled");
    struct kernel_file defrag = kernel_file_read("/sys/kernel/mm/transparent_hugepage/defrag");
    return (strstr(enabled.text, "[always]") || strstr(enabled.text, "[madvise]")) &&
           (strstr(defrag.text, "[always]") || strstr(defrag.text, "madvise]")) &&
           madvise(NULL, 0, MADV_COLLAPSE) == 0;
}

void pool_init(struct pool *pool) {
    *pool = (struct pool){.system_page_bytes = (size_t)sysconf(_SC_PAGESIZE)};
    pool->can_collapse = pool->system_page_bytes == PAGE_BYTES && may_collapse();
    pthread_mutex_init(&pool->mutex, NULL);
    free_runs_init(&pool->free);
}

/* ---- Giving pages back to the kernel. The mutex is held. ---- */

static size_t warm_bytes(const struct pool *pool) {
    return pool->free.pages[RUN_WARM] * PAGE_BYTES;
}

/* The warm allowance once `coming_bytes` more are in use. It is enough for a choice of runs, but small beside
 * what is stored, and it passes the limit by at most 1/32. */
static size_t allowed_warm_bytes(const struct pool *pool, size_t coming_bytes) {
    size_t stored = pool_stored_bytes(pool) + coming_bytes, limit = pool->limit_bytes;
    size_t choice = RUNS_TO_CHOOSE_FROM * pool->usual_run_bytes;
    size_t allowed =
        size_min(2 * HUGE_PAGE_BYTES + stored / WARM_SHARE_OF_USED, size_max(choice, LEAST_WARM_BYTES));
    if (limit == 0) return allowed;
    size_t beyond = size_min(size_min(limit / WARM_SHARE_OVER_LIMIT, MOST_WARM_OVER_LIMIT_BYTES), choice);
    return size_min(allowed, size_excess(limit, stored) + beyond);
}

/* Returns pages from the end of the longest warm run to the kernel, at most one huge page's worth. Returns
 * their bytes. */
static size_t cool_some(struct pool *pool, size_t most_bytes) {
    struct run *run = free_runs_longest(&pool->free, RUN_WARM);
    if (!run) return 0;
    size_t to_boundary = (run_first_page(run) + run->pages - 1) % HUGE_PAGE_PAGES + 1;
    size_t pages = size_min(size_min(run->pages, to_boundary), round_up_to_pages(most_bytes) / PAGE_BYTES);
    run = free_runs_cut(&pool->free, run, run->pages - pages, pages);
    uintptr_t start = (uintptr_t)run_base(run), end = start + pages * PAGE_BYTES;
    struct run *cold = free_runs_add(&pool->free, run, RUN_COLD);
    if (cold->pages == REGION_USABLE_PAGES) {
        munmap(region_of(free_runs_cut(&pool->free, cold, 0, cold->pages)), REGION_BYTES);
        return pages * PAGE_BYTES;
    }
    /* Where the system's pages are larger than ours, return only those that are now entirely cold. */
    uintptr_t mask = pool->system_page_bytes - 1, cold_start = (uintptr_t)run_base(cold);
    start = size_max(start & ~mask, (cold_start + mask) & ~mask);
    end = size_min((end + mask) & ~mask, (cold_start + (size_t)cold->pages * PAGE_BYTES) & ~mask);
    if (start < end) madvise((void *)start, end - start, MADV_DONTNEED);
    return pages * PAGE_BYTES;
}

/* Called when no warm run fits and `bytes` of cold memory must be touched. Returns surplus warm pages first,
 * so that the process does not grow by runs too short to use. */
static void cool_in_exchange(struct pool *pool, size_t bytes) {
    size_t kept = size_min(allowed_warm_bytes(pool, bytes), RUNS_TO_CHOOSE_FROM * pool->usual_run_bytes);
    size_t excess = size_min(size_excess(warm_bytes(pool), kept), 2 * bytes);
    while (excess > 0 && warm_bytes(pool) > 0) excess = size_excess(excess, cool_some(pool, excess));
}

bool pool_trim(struct pool *pool) {
    pthread_mutex_lock(&pool->mutex);
    size_t excess = size_excess(warm_bytes(pool), allowed_warm_bytes(pool, 0));
    if (excess) cool_some(pool, excess);
    pthread_mutex_unlock(&pool->mutex);
    return excess > 0;
}

/* The warm bytes that decay leaves alone. Returning the unused rest of the newest huge page would split it
 * into small pages for good. */
static size_t undecayed_bytes(const struct pool *pool) {
    size_t allowed = allowed_warm_bytes(pool, 0);
    if (pool->used_bytes >= HUGE_PAGES_FROM_BYTES && allowed >= LEAST_WARM_BYTES) return LEAST_WARM_BYTES;
    return size_min(HUGE_PAGE_BYTES, allowed / 2);
}

void pool_decay(struct pool *pool) {
    pthread_mutex_lock(&pool->mutex);
    if (warm_bytes(pool) > undecayed_bytes(pool)) cool_some(pool, warm_bytes(pool) / DECAY_SHARE);
    pthread_mutex_unlock(&pool->mutex);
}

void pool_destroy(struct pool *pool) {
    pool_unmap_given(pool);
    while (cool_some(pool, REGION_BYTES)) continue;
    pthread_mutex_destroy(&pool->mutex);
}

/* ---- Getting pages from the kernel ---- */

static char *map_pages(size_t bytes) {
    void *base = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return base == MAP_FAILED ? NULL : base;
}

/* If mmap does not happen to align the region, map twice the size and trim both ends. */
static char *map_region(void) {
    char *base = map_pages(REGION_BYTES);
    if (!base || (uintptr_t)base % REGION_BYTES == 0) return base;
    munmap(base, REGION_BYTES);
    char *padded = map_pages(2 * REGION_BYTES);
    if (!padded) return NULL;
    size_t before = REGION_BYTES - (uintptr_t)padded % REGION_BYTES;
    munmap(padded, before);
    if (before < REGION_BYTES) munmap(padded + before + REGION_BYTES, REGION_BYTES - before);
    return padded + before;
}

/* Whether a run of this size takes small pages, which collapse_behind later joins into huge ones. */
static bool collapses(const struct pool *pool, size_t run_bytes) {
    return pool->can_collapse && pool->used_bytes < COLLAPSES_BELOW_BYTES &&
           run_bytes <= LONGEST_COLLAPSED_RUN_BYTES;
}

static bool wants_huge_pages(const struct pool *pool, size_t run_bytes, size_t surplus_bytes) {
    return pool->system_page_bytes == PAGE_BYTES && pool->used_bytes >= HUGE_PAGES_FROM_BYTES &&
           !collapses(pool, run_bytes) &&
           warm_bytes(pool) + surplus_bytes <= allowed_warm_bytes(pool, run_bytes);
}

/* Faults in huge pages, with MADV_HUGEPAGE set only meanwhile; the pages stay huge afterwards. If the advice
 * stayed, the kernel would refill pages that the pool has returned, and would keep the region split into
 * several mappings. */
static void fault_huge_pages(char *base, size_t advised_bytes, size_t touched_bytes) {
    madvise(base, advised_bytes, MADV_HUGEPAGE);
    for (size_t at = 0; at < touched_bytes; at += HUGE_PAGE_BYTES) *(volatile char *)(base + at) = 0;
    madvise(base, advised_bytes, MADV_NOHUGEPAGE);
}

/* Called for a run cut from the unused end of its region. If the run completes an aligned 2 MiB with no cold
 * page in it, the kernel is asked to make that one huge page. */
static void collapse_behind(const struct run *run) {
    size_t end = (run_first_page(run) + run->pages) / HUGE_PAGE_PAGES * HUGE_PAGE_PAGES;
    if (end <= run_first_page(run)) return;
    size_t start = end - HUGE_PAGE_PAGES;
    for (; run_first_page(run) > size_max(start, REGION_FIRST_PAGE); run -= run[-1].pages)
        if (run[-1].state == RUN_COLD) return;
    char *base = (char *)region_of(run) + start * PAGE_BYTES;
    madvise(base, HUGE_PAGE_BYTES, MADV_HUGEPAGE);
    madvise(base, HUGE_PAGE_BYTES, MADV_COLLAPSE);
    madvise(base, HUGE_PAGE_BYTES, MADV_NOHUGEPAGE);
}

static bool add_region(struct pool *pool, size_t pages) {
    char *base = map_region();
    if (!base) return false;
    /* Linux never merges mappings that were first touched while they were separate. So the advice covers the
     * whole region here, and the region is touched before any later advice splits it. */
    bool is_huge =
        wants_huge_pages(pool, pages * PAGE_BYTES, HUGE_PAGE_BYTES - REGION_FIRST_PAGE * PAGE_BYTES);
    fault_huge_pages(base, REGION_BYTES, is_huge ? HUGE_PAGE_BYTES : 0);
    struct region *region = region_of(base);
    region->pool = pool;
    struct run *run = run_define(&region->runs[REGION_FIRST_PAGE], REGION_USABLE_PAGES);
    free_runs_add(&pool->free, run, RUN_COLD);
    if (is_huge)
        free_runs_add(&pool->free, free_runs_cut(&pool->free, run, 0, HUGE_PAGE_PAGES - REGION_FIRST_PAGE),
                      RUN_WARM);
    return true;
}

/* Faults in the start of a cold run as huge pages, and returns a warm run of at least `pages`. NULL if huge
 * pages do not suit. */
static struct run *warm_up(struct pool *pool, struct run *cold, size_t pages) {
    size_t first = run_first_page(cold);
    size_t missing = size_max(size_excess(pages, run_pages_before(cold, RUN_WARM)), 1);
    size_t count = (first + missing + HUGE_PAGE_PAGES - 1) / HUGE_PAGE_PAGES * HUGE_PAGE_PAGES - first;
    size_t huge_bytes = count / HUGE_PAGE_PAGES * HUGE_PAGE_BYTES;
    if (huge_bytes == 0 || count > cold->pages ||
        !wants_huge_pages(pool, pages * PAGE_BYTES, (count - missing) * PAGE_BYTES))
        return NULL;
    struct run *run = free_runs_cut(&pool->free, cold, 0, count);
    fault_huge_pages(run_base(run) + count * PAGE_BYTES - huge_bytes, huge_bytes, huge_bytes);
    return free_runs_add(&pool->free, run, RUN_WARM);
}

static struct run *find_run(struct pool *pool, size_t least_pages, size_t pages) {
    struct run *run = free_runs_find(&pool->free, RUN_WARM, least_pages);
    if (run) return run;
    cool_in_exchange(pool, pages * PAGE_BYTES);
    if (!(run = free_runs_find(&pool->free, RUN_COLD, pages))) {
        if (!add_region(pool, pages)) return NULL;
        if ((run = free_runs_find(&pool->free, RUN_WARM, least_pages))) return run;
        run = free_runs_find(&pool->free, RUN_COLD, pages);
    }
    struct run *warm = warm_up(pool, run, pages);
    return warm ? warm : run;
}

/* The last resort when the kernel gives no memory. Warm and cold neighbours join only once both are cold, and
 * a region that is entirely cold is unmapped. False if nothing was warm. */
static bool cool_all(struct pool *pool) {
    bool had_warm = warm_bytes(pool) > 0;
    while (cool_some(pool, REGION_BYTES)) continue;
    return had_warm;
}

OUT_OF_LINE char *pool_take_some(struct pool *pool, size_t least, size_t *bytes) {
    size_t pages = *bytes / PAGE_BYTES;
    pthread_mutex_lock(&pool->mutex);
    pool->usual_run_bytes = size_max(*bytes, pool->usual_run_bytes - pool->usual_run_bytes / 16);
    struct run *run = find_run(pool, least / PAGE_BYTES, pages);
    if (!run && cool_all(pool)) run = free_runs_find(&pool->free, RUN_COLD, least / PAGE_BYTES);
    if (run) {
        bool is_fresh = run->state == RUN_COLD && run_first_page(run) + run->pages == REGION_PAGES;
        run = free_runs_cut(&pool->free, run, 0, size_min(pages, run->pages));
        if (is_fresh && collapses(pool, *bytes)) collapse_behind(run);
        *bytes = (size_t)run->pages * PAGE_BYTES;
        pool_recount(pool, 0, *bytes);
    }
    pthread_mutex_unlock(&pool->mutex);
    return run ? run_base(run) : NULL;
}

static char *remap(char *base, size_t bytes, size_t new_bytes) {
    if (!base) return map_pages(new_bytes);
    char *moved = mremap(base, bytes, new_bytes, MREMAP_MAYMOVE);
    return moved == MAP_FAILED ? NULL : moved;
}

OUT_OF_LINE char *pool_grow(struct pool *pool, char *base, size_t bytes, size_t new_bytes) {
    char *grown = remap(base, bytes, new_bytes);
    if (!grown) {
        pool_unmap_given(pool);
        pthread_mutex_lock(&pool->mutex);
        cool_all(pool);
        pthread_mutex_unlock(&pool->mutex);
        if (!(grown = remap(base, bytes, new_bytes))) return NULL;
    }
    madvise(grown, new_bytes, MADV_HUGEPAGE);
    pool_recount(pool, bytes, new_bytes);
    return grown;
}

char *pool_take(struct pool *pool, size_t bytes) {
    return bytes > POOL_LONGEST_RUN_BYTES ? pool_grow(pool, NULL, 0, bytes)
                                          : pool_take_some(pool, bytes, &bytes);
}

/* ---- Giving runs back to the pool ---- */

OUT_OF_LINE void pool_give(struct pool *pool, char *base, size_t bytes) {
    if (!base) return;
    pthread_mutex_lock(&pool->mutex);
    if (bytes > POOL_LONGEST_RUN_BYTES) {
        struct mapping *mapping = (struct mapping *)(void *)base;
        *mapping = (struct mapping){pool->given_mappings, bytes};
        pool->given_mappings = mapping;
    } else {
        free_runs_add(&pool->free, run_at(base), RUN_WARM);
    }
    pool_recount(pool, bytes, 0);
    pthread_mutex_unlock(&pool->mutex);
}

void pool_shrink(struct pool *pool, char *base, size_t kept_bytes) {
    struct run *run = run_at(base);
    size_t kept = kept_bytes / PAGE_BYTES, rest = run->pages - kept;
    if (rest == 0) return;
    pthread_mutex_lock(&pool->mutex);
    run_define(run, kept);
    free_runs_add(&pool->free, run_define(run + kept, rest), RUN_WARM);
    pool_recount(pool, rest * PAGE_BYTES, 0);
    pthread_mutex_unlock(&pool->mutex);
}

void pool_unmap_given(struct pool *pool) {
    if (LIKELY(!atomic_load_explicit(&pool->given_mappings, memory_order_relaxed))) return;
    pthread_mutex_lock(&pool->mutex);
    struct mapping *mapping = atomic_exchange(&pool->given_mappings, NULL);
    pthread_mutex_unlock(&pool->mutex);
    for (struct mapping *next = NULL; mapping; mapping = next) {
        next = mapping->next;
        munmap(mapping, mapping->bytes);
    }
}
