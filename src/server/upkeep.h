/* The timer on the main thread that sweeps out expired items, tidies up and feeds the watchdog. The workers'
 * loops thus have no timer of their own, which makes each of their sleeps cheaper. */
#pragma once

#include "server/worker.h"

struct upkeep;

/* The workers outlive it. NULL when memory is short. */
struct upkeep *upkeep_create(struct event_base *base, struct service *service, struct worker *workers,
                             size_t worker_count);
void upkeep_destroy(struct upkeep *upkeep);
