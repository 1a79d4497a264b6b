#include "server/upkeep.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/malloc_heap.h"
#include "pubsub/broker.h"
#include "server/compression_thread.h"
#include "server/process.h"
#include "server/systemd.h"
#include "server/timer.h"
#include "service/stats.h"
#include "store/compression.h"

enum {
    UPKEEP_SLICE_NS = 500000,
    TIDY_INTERVAL_MS = 100, /* also how soon a new sweep_interval is noticed */
    TIDY_BREAK_MS = 5,      /* between slices, so that tidying takes a small share of a core */
    WORKER_TIDY_INTERVAL_MS = 500,
    TRIM_INTERVAL_MS = 5000,
    PULSES_PER_WATCHDOG = 4,
};

struct upkeep {
    struct executor executor;
    struct event *timer;
    struct worker *workers;
    size_t worker_count;
    struct grace_walk grace_walk;
    struct compression_thread *compression; /* NULL until it is first needed */
    int64_t last_sweep_ms, next_tidy_ms, next_worker_tidy_ms, next_recount_ms, next_trim_ms;
    struct rate_meter rate_meter;
    int64_t pulse_interval_ms, next_pulse_ms;
};

/* Each of these does what is due, and returns when it is next. */
static int64_t sweep(struct upkeep *upkeep, int64_t now_ms) {
    int64_t interval_ms = upkeep->executor.options.sweep_interval_ms;
    uint64_t freed = 0;
    if (near_caches_need_sweep(&upkeep->executor.service->broker))
        interval_ms = interval_ms ? time_min(interval_ms, TIDY_INTERVAL_MS) : TIDY_INTERVAL_MS;
    if (interval_ms == 0) return STORE_NEVER;
    if (now_ms - upkeep->last_sweep_ms >= interval_ms &&
        store_sweep(upkeep->executor.access, UPKEEP_SLICE_NS, &freed))
        upkeep->last_sweep_ms = now_ms;
    return time_add(upkeep->last_sweep_ms, interval_ms);
}

static int64_t tidy(struct upkeep *upkeep, int64_t now_ms) {
    if (now_ms < upkeep->next_tidy_ms) return upkeep->next_tidy_ms;
    /* In step with the sweep, so that one wake-up serves both. */
    int64_t rest_ms = TIDY_INTERVAL_MS - (now_ms - upkeep->last_sweep_ms) % TIDY_INTERVAL_MS;
    upkeep->next_tidy_ms =
        now_ms + (store_tidy(upkeep->executor.access, UPKEEP_SLICE_NS) ? rest_ms : TIDY_BREAK_MS);
    return upkeep->next_tidy_ms;
}

static void tidy_workers(struct upkeep *upkeep, int64_t now_ms) {
    if (now_ms < upkeep->next_worker_tidy_ms) return;
    upkeep->next_worker_tidy_ms = now_ms + WORKER_TIDY_INTERVAL_MS;
    for (struct worker *worker = upkeep->workers; worker < upkeep->workers + upkeep->worker_count; worker++)
        if (upkeep->executor.options.idle_timeout_ms || worker->holds_large_buffers)
            worker_request_tidy(worker);
}

/* Buffers that came and went leave free pages behind, which would add up over the threads' heaps. */
static void trim_heaps(struct upkeep *upkeep, int64_t now_ms) {
    if (now_ms < upkeep->next_trim_ms) return;
    upkeep->next_trim_ms = now_ms + TRIM_INTERVAL_MS;
    malloc_heap_trim();
}

/* A client that has stopped reading never runs, and the values that it was sent may lose their items. */
static void recount_clients(struct upkeep *upkeep, int64_t now_ms) {
    if (now_ms < upkeep->next_recount_ms) return;
    upkeep->next_recount_ms = now_ms + TIDY_INTERVAL_MS;
    struct service *service = upkeep->executor.service;
    size_t budget = upkeep->executor.options.max_client_buffers;
    size_t loose_bytes = store_loose_bytes(service->store);
    size_t held_bytes = service->clients.held_bytes;
    bool some_are_uncharged = loose_bytes > held_bytes;
    if (some_are_uncharged || (loose_bytes && held_bytes + loose_bytes > budget)) {
        clients_recount(&service->clients, loose_bytes);
    } else {
        clients_recount_if_due(&service->clients, loose_bytes, budget);
    }
}

static bool is_paused_by_load(const struct upkeep *upkeep) {
    struct persist *persist = upkeep->executor.service->persist;
    struct persist_status status = {0};
    if (persist) persist_get_status(persist, &status);
    return status.load_pauses_clients;
}

/* The service manager hears from us only while every worker's loop turns, or has a reason not to. */
static int64_t feed_watchdog(struct upkeep *upkeep, int64_t now_ms) {
    if (upkeep->pulse_interval_ms == 0) return STORE_NEVER;
    if (now_ms < upkeep->next_pulse_ms) return upkeep->next_pulse_ms;
    bool all_answered = true;
    for (size_t i = 0; i < upkeep->worker_count; i++) all_answered &= worker_check_pulse(&upkeep->workers[i]);
    if (all_answered || is_paused_by_load(upkeep)) systemd_report_alive();
    upkeep->next_pulse_ms = now_ms + upkeep->pulse_interval_ms;
    return upkeep->next_pulse_ms;
}

/* LOAD can hold every lock of the store, and waiting for one would keep this thread from its other work. */
static int64_t look_after_store(struct upkeep *upkeep, int64_t now_ms) {
    if (is_paused_by_load(upkeep)) return now_ms + TIDY_INTERVAL_MS;
    if (service_throttles_writes(upkeep->executor.service)) return now_ms + TIDY_BREAK_MS;
    struct store *store = upkeep->executor.service->store;
    if (!upkeep->compression && store_needs_compressor(store))
        upkeep->compression = compression_thread_start(store);
    int64_t next_sweep_ms = sweep(upkeep, now_ms);
    return time_min(next_sweep_ms, tidy(upkeep, now_ms));
}

static void on_timer(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct upkeep *upkeep = context;
    int64_t now_ms = executor_tick(&upkeep->executor);
    int64_t next_ms = look_after_store(upkeep, now_ms);
    next_ms = time_min(next_ms, near_caches_tend(&upkeep->executor.service->broker, upkeep->executor.access,
                                                 &upkeep->grace_walk));
    tidy_workers(upkeep, now_ms);
    trim_heaps(upkeep, now_ms);
    service_measure_rate(upkeep->executor.service, &upkeep->rate_meter, now_ms);
    recount_clients(upkeep, now_ms);
    process_check_descriptors(upkeep->executor.options.max_clients);
    timer_start(upkeep->timer, time_min(next_ms, feed_watchdog(upkeep, now_ms)) - now_ms);
}

struct upkeep *upkeep_create(struct event_base *base, struct service *service, struct worker *workers,
                             size_t worker_count) {
    struct upkeep *upkeep = malloc(sizeof *upkeep);
    if (!upkeep) return NULL;
    *upkeep = (struct upkeep){.workers = workers,
                              .worker_count = worker_count,
                              .last_sweep_ms = clock_monotonic_ms(),
                              .pulse_interval_ms =
                                  (systemd_watchdog_ms() + PULSES_PER_WATCHDOG - 1) / PULSES_PER_WATCHDOG};
    upkeep->timer = evtimer_new(base, on_timer, upkeep);
    if (upkeep->timer && executor_start(&upkeep->executor, service) && timer_start(upkeep->timer, 0))
        return upkeep;
    upkeep_destroy(upkeep);
    return NULL;
}

void upkeep_destroy(struct upkeep *upkeep) {
    if (!upkeep) return;
    compression_thread_stop(upkeep->compression);
    if (upkeep->timer) event_free(upkeep->timer);
    executor_stop(&upkeep->executor);
    free(upkeep);
}
