#include "server/compression_thread.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/malloc_heap.h"
#include "base/thread.h"
#include "store/compression.h"

enum {
    COMPRESSION_SLICE_NS = NS_PER_MS,
    /* Of one core: at all, and for work that brings nothing. */
    MOST_CPU_PERCENT = 75,
    FRUITLESS_CPU_PERCENT = 1,
    MOST_BURST_NS = 100 * NS_PER_MS,
    MOST_FRUITLESS_NS = 20 * NS_PER_MS,
    NS_WORTH_A_BYTE = 200,
    SHORTEST_IDLE_MS = 8,
    LONGEST_IDLE_MS = 64,
    LONGEST_REST_MS = 250,
    FREES_MEMORY_AFTER_NS = 1500 * NS_PER_MS, /* by then idle workers have freed their buffers too */
};

struct compression_thread {
    pthread_t thread;
    struct store_access *access;
    struct store_compressor *compressor;
    pthread_mutex_t mutex;
    pthread_cond_t stop_signal;
    bool stops;
};

/* The CPU time that it may still spend: at all, and without gain. */
struct allowance {
    int64_t any_ns, fruitless_ns;
};

/* Returns how long to rest. */
static int64_t charge(struct allowance *allowance, const struct compression_report *report,
                      int64_t elapsed_ns) {
    int64_t earned_ns =
        elapsed_ns * FRUITLESS_CPU_PERCENT / 100 + (int64_t)report->gained_bytes * NS_WORTH_A_BYTE;
    allowance->any_ns =
        time_min(allowance->any_ns + elapsed_ns * MOST_CPU_PERCENT / 100 - report->cpu_ns, MOST_BURST_NS);
    allowance->fruitless_ns = time_min(
        allowance->fruitless_ns + earned_ns - (report->trained ? 0 : report->cpu_ns), MOST_FRUITLESS_NS);
    int64_t debt_ns = -100 * time_min(allowance->any_ns / MOST_CPU_PERCENT,
                                      allowance->fruitless_ns / FRUITLESS_CPU_PERCENT);
    return debt_ns > 0 ? time_min(debt_ns / NS_PER_MS + 1, LONGEST_REST_MS) : 0;
}

/* False if it is to stop. */
static bool rest(struct compression_thread *thread, int64_t duration_ms) {
    pthread_mutex_lock(&thread->mutex);
    if (duration_ms && !thread->stops) condition_wait_for(&thread->stop_signal, &thread->mutex, duration_ms);
    bool goes_on = !thread->stops;
    pthread_mutex_unlock(&thread->mutex);
    return goes_on;
}

static void free_working_memory(struct compression_thread *thread) {
    store_compressor_rest(thread->compressor);
    malloc_heap_trim();
}

static void *run(void *context) {
    struct compression_thread *thread = context;
    struct allowance allowance = {MOST_BURST_NS, MOST_FRUITLESS_NS};
    int64_t rest_ms = 0, idle_ms = SHORTEST_IDLE_MS, charged_at_ns = clock_monotonic_ns();
    int64_t frees_at_ns = INT64_MAX;
    while (rest(thread, rest_ms)) {
        struct compression_report report;
        store_tick(thread->access);
        bool is_done = store_compress(thread->compressor, COMPRESSION_SLICE_NS, &report);
        int64_t now_ns = clock_monotonic_ns();
        rest_ms = charge(&allowance, &report, now_ns - charged_at_ns);
        charged_at_ns = now_ns;
        if (report.gained_bytes) frees_at_ns = now_ns + FREES_MEMORY_AFTER_NS;
        if (now_ns >= frees_at_ns) free_working_memory(thread), frees_at_ns = INT64_MAX;
        idle_ms = report.gained_bytes ? SHORTEST_IDLE_MS : time_min(2 * idle_ms, LONGEST_IDLE_MS);
        if (is_done && rest_ms < idle_ms) rest_ms = idle_ms;
    }
    return NULL;
}

static void destroy(struct compression_thread *thread) {
    store_compressor_destroy(thread->compressor);
    store_detach(thread->access);
    pthread_cond_destroy(&thread->stop_signal);
    pthread_mutex_destroy(&thread->mutex);
    free(thread);
}

struct compression_thread *compression_thread_start(struct store *store) {
    struct compression_thread *thread = calloc(1, sizeof *thread);
    if (!thread) return NULL;
    pthread_mutex_init(&thread->mutex, NULL);
    condition_init(&thread->stop_signal);
    struct failure failure;
    if ((thread->access = store_attach(store)) &&
        (thread->compressor = store_compressor_create(thread->access)) &&
        thread_start(&thread->thread, "mayfly-compress", run, thread, &failure))
        return thread;
    destroy(thread);
    return NULL;
}

void compression_thread_stop(struct compression_thread *thread) {
    if (!thread) return;
    pthread_mutex_lock(&thread->mutex);
    thread->stops = true;
    pthread_cond_signal(&thread->stop_signal);
    pthread_mutex_unlock(&thread->mutex);
    pthread_join(thread->thread, NULL);
    destroy(thread);
}
