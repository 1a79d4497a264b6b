#pragma once

#include <event2/event.h>

#include "base/clock.h"

/* A worker's loop has a coarse clock, so there the callback may come a few milliseconds early or late. With
 * no delay it comes after the sockets that are ready have had their turn. */
static inline bool timer_start(struct event *timer, int64_t delay_ms) {
    struct timeval delay = timeval_of_ms(delay_ms < 0 ? 0 : delay_ms);
    return event_add(timer, &delay) == 0;
}
