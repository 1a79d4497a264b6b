/* The log: one line for each message, on standard error. Any thread may log, and never waits for the write
 * (log_queue.h). Under journald a line starts with its priority, elsewhere with the time. Never log a
 * password or a stored value.
 *
 * While clients are served, each call site has a quota of lines, so that no client can flood the log. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "base/compiler.h"

enum log_level { LOG_LEVEL_ERROR, LOG_LEVEL_WARNING, LOG_LEVEL_INFO, LOG_LEVEL_DEBUG };

/* How many lines of one level a call site may write in a window. Debug lines always get the large quota. */
enum { LOG_QUOTA_WINDOW_MS = 10000, LOG_USUAL_QUOTA = 10, LOG_LARGE_QUOTA = 100 };

struct log_usage {
    int64_t window_ends_ms;
    unsigned written, suppressed;
};

void log_set_level(enum log_level level);

/* Quotas are off at first, because a start, a reload and a stop are to be logged in full. */
void log_enforce_quotas(bool enforces);
uint64_t log_suppressed_lines(void);

/* `usage` has an entry for each level. */
void log_counted(struct log_usage *usage, unsigned quota, enum log_level level, const char *format, ...)
    PRINTF_LIKE(4, 5);

#define log_with_quota(quota, level, ...)                                                                    \
    __extension__({                                                                                          \
        static struct log_usage usage_here[LOG_LEVEL_DEBUG + 1];                                             \
        log_counted(usage_here, quota, level, __VA_ARGS__);                                                  \
    })

#define log_write(level, ...) log_with_quota(LOG_USUAL_QUOTA, level, __VA_ARGS__)
#define log_error(...) log_write(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_write(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_write(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_write(LOG_LEVEL_DEBUG, __VA_ARGS__)
