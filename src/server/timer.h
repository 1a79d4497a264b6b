#pragma once

#include <event2/event.h>

#include "base/clock.h"

/* libevent's clock is coarse, so the callback may come a few milliseconds early or late. With no delay it
 * comes after the sockets that are ready have had their turn. */
static inline bool timer_start(struct event *timer, int64_t delay_ms) {
    if (delay_ms < 0) delay_ms = 0;
    return event_add(timer, &(struct timeval){delay_ms / MS_PER_SECOND, delay_ms % MS_PER_SECOND * 1000}) ==
           0;
}
