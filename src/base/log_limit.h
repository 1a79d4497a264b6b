/* Lets a lasting problem be logged once a minute. A limit starts as all zeros. */
#pragma once

#include <stdbool.h>

#include "base/clock.h"

enum { LOG_LIMIT_INTERVAL_MS = 60000 };

struct log_limit {
    int64_t quiet_until_ms;
};

/* True at most once in the interval. */
static inline bool log_limit_allows(struct log_limit *limit) {
    int64_t now_ms = clock_monotonic_ms();
    if (now_ms < limit->quiet_until_ms) return false;
    limit->quiet_until_ms = now_ms + LOG_LIMIT_INTERVAL_MS;
    return true;
}
