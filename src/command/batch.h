/* What the dialects share. Each takes its requests a batch at a time: parsed, their keys hashed and
 * prefetched, then run in order. So the cache misses of a pipeline overlap. */
#pragma once

#include "command/session.h"

enum { BATCH_REQUESTS = 32 };

/* Until a client has logged in, the limits for the requests behind the next one are not known. */
static inline size_t batch_most_requests(const struct request_limits *limits) {
    return limits->before_auth ? 1 : BATCH_REQUESTS;
}

/* Whether to time a command that is fast by nature, and whose request and reply had this many bytes. */
static inline bool batch_times_fast_command(const struct executor *executor, size_t moved_bytes) {
    enum { QUICK_BYTES = 64 << 10, FINE_THRESHOLD_US = 1000 };
    return UNLIKELY(moved_bytes > QUICK_BYTES ||
                    (uint64_t)executor->options.slowlog_threshold_us < FINE_THRESHOLD_US);
}

/* Whether the command that has just run belongs in the slow log. The clock was last read before it and
 * perhaps a few fast ones, whose time is too short to matter. */
static inline bool batch_command_was_slow(const struct executor *executor, int64_t *took_us) {
    int64_t started_ns = store_now_ns(executor->access);
    store_tick(executor->access);
    *took_us = (store_now_ns(executor->access) - started_ns) / 1000;
    return executor->options.slowlog_threshold_us >= 0 && *took_us >= executor->options.slowlog_threshold_us;
}
