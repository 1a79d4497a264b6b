#pragma once

#include <stdint.h>
#include <sys/time.h>
#include <time.h>

enum { NS_PER_MS = 1000000, MS_PER_SECOND = 1000 };

/* Never goes back, and keeps counting while the machine is suspended. Deadlines are on this clock. Its
 * milliseconds begin when those of Unix time do, so setting the wall clock moves it on by a part of one. */
int64_t clock_monotonic_ns(void);

static inline int64_t clock_monotonic_ms(void) {
    return clock_monotonic_ns() / NS_PER_MS;
}

/* Unix time minus monotonic time. It stays the same until the wall clock is set, so a Unix time turned
 * into a deadline and back is the same number. */
int64_t clock_unix_offset_ms(void);

static inline int64_t clock_unix_ms(void) {
    return clock_monotonic_ms() + clock_unix_offset_ms();
}

static inline int64_t clock_thread_cpu_ns(void) {
    struct timespec time = {0};
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (int64_t)time.tv_sec * MS_PER_SECOND * NS_PER_MS + time.tv_nsec;
}

static inline struct timeval timeval_of_ms(int64_t duration_ms) {
    return (struct timeval){duration_ms / MS_PER_SECOND, duration_ms % MS_PER_SECOND * 1000};
}
