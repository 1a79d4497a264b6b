#include "base/clock.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <time.h>

#include "base/arithmetic.h"
#include "base/compiler.h"

enum { JUMP_MS = 5, CAREFUL_READINGS = 8 };

/* Added to the kernel's clock, so that our milliseconds begin when those of Unix time do. It only grows. */
static _Atomic int64_t phase_ns;
static _Atomic int64_t known_offset_ms;

static int64_t read_ns(clockid_t clock) {
    struct timespec now = {0};
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * MS_PER_SECOND * NS_PER_MS + now.tv_nsec;
}

int64_t clock_monotonic_ns(void) {
    return read_ns(CLOCK_BOOTTIME) + atomic_load_explicit(&phase_ns, memory_order_relaxed);
}

/* Unix time minus ours. The result is too large by the time between the two readings, which is long if the
 * thread is preempted there. So follow_wall_clock takes the least of several results. */
static int64_t read_offset_ns(void) {
    int64_t monotonic_ns = clock_monotonic_ns();
    return read_ns(CLOCK_REALTIME) - monotonic_ns;
}

static bool is_known(int64_t offset_ns) {
    return llabs(offset_ns / NS_PER_MS - known_offset_ms) < JUMP_MS;
}

/* Runs before main too, so that the two clocks are aligned from the first reading. */
__attribute__((constructor)) static void follow_wall_clock(void) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&mutex);
    int64_t offset_ns = INT64_MAX;
    for (int i = 0; i < CAREFUL_READINGS; i++) offset_ns = time_min(offset_ns, read_offset_ns());
    if (!is_known(offset_ns)) {
        int64_t lag_ns = (offset_ns % NS_PER_MS + NS_PER_MS) % NS_PER_MS;
        phase_ns += lag_ns;
        known_offset_ms = (offset_ns - lag_ns) / NS_PER_MS;
    }
    pthread_mutex_unlock(&mutex);
}

OUT_OF_LINE int64_t clock_unix_offset_ms(void) {
    if (UNLIKELY(!is_known(read_offset_ns()))) follow_wall_clock();
    return known_offset_ms;
}
