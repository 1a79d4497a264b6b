/* Keeps trouble that goes on from flooding the log. All zeros is a fresh one. */
#pragma once

#include <stdbool.h>

#include "base/clock.h"

enum { PACE_INTERVAL_MS = 60000 };

struct pace {
    int64_t quiet_until_ms;
};

/* True at most once in the interval. */
static inline bool pace_allows(struct pace *pace) {
    int64_t now_ms = clock_monotonic_ms();
    if (now_ms < pace->quiet_until_ms) return false;
    pace->quiet_until_ms = now_ms + PACE_INTERVAL_MS;
    return true;
}
