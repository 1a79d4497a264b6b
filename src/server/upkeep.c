#include "server/upkeep.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "server/timer.h"

enum {
    SLICE_NS = 500000,
    TIDY_INTERVAL_MS = 100, /* also how soon a new sweep_interval is noticed */
    TIDY_BREAK_MS = 5,      /* between slices, so that tidying takes a small share of a core */
    WORKER_TIDY_INTERVAL_MS = 500,
};

struct upkeep {
    struct executor executor;
    struct event *timer;
    struct worker *workers;
    size_t worker_count;
    int64_t last_sweep_ms, next_tidy_ms, next_worker_tidy_ms;
};

/* Each of these does what is due, and returns when it is next. */
static int64_t sweep(struct upkeep *upkeep, int64_t now_ms) {
    int64_t interval_ms = upkeep->executor.options.sweep_interval_ms;
    uint64_t freed = 0;
    if (interval_ms == 0) return STORE_NEVER;
    if (now_ms - upkeep->last_sweep_ms >= interval_ms &&
        store_sweep(upkeep->executor.access, SLICE_NS, &freed))
        upkeep->last_sweep_ms = now_ms;
    return time_add(upkeep->last_sweep_ms, interval_ms);
}

static int64_t tidy(struct upkeep *upkeep, int64_t now_ms) {
    if (now_ms >= upkeep->next_tidy_ms)
        upkeep->next_tidy_ms =
            now_ms + (store_tidy(upkeep->executor.access, SLICE_NS) ? TIDY_INTERVAL_MS : TIDY_BREAK_MS);
    return upkeep->next_tidy_ms;
}

static void tidy_workers(struct upkeep *upkeep, int64_t now_ms) {
    if (now_ms < upkeep->next_worker_tidy_ms) return;
    upkeep->next_worker_tidy_ms = now_ms + WORKER_TIDY_INTERVAL_MS;
    for (struct worker *worker = upkeep->workers; worker < upkeep->workers + upkeep->worker_count; worker++)
        if (upkeep->executor.options.idle_timeout_ms || worker->holds_large_buffers)
            worker_request_tidy(worker);
}

static void on_timer(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct upkeep *upkeep = context;
    int64_t now_ms = executor_tick(&upkeep->executor);
    int64_t next_sweep_ms = sweep(upkeep, now_ms);
    int64_t next_tidy_ms = tidy(upkeep, now_ms);
    tidy_workers(upkeep, now_ms);
    timer_start(upkeep->timer, time_min(next_sweep_ms, next_tidy_ms) - now_ms);
}

struct upkeep *upkeep_create(struct event_base *base, struct service *service, struct worker *workers,
                             size_t worker_count) {
    struct upkeep *upkeep = malloc(sizeof *upkeep);
    if (!upkeep) return NULL;
    *upkeep = (struct upkeep){
        .workers = workers, .worker_count = worker_count, .last_sweep_ms = clock_monotonic_ms()};
    upkeep->timer = evtimer_new(base, on_timer, upkeep);
    if (upkeep->timer && executor_start(&upkeep->executor, service) && timer_start(upkeep->timer, 0))
        return upkeep;
    upkeep_destroy(upkeep);
    return NULL;
}

void upkeep_destroy(struct upkeep *upkeep) {
    if (!upkeep) return;
    if (upkeep->timer) event_free(upkeep->timer);
    executor_stop(&upkeep->executor);
    free(upkeep);
}
