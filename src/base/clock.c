#include "base/clock.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <time.h>

#include "base/compiler.h"

enum { JUMP_MS = 5, UNINTERRUPTED_NS = 200000, MOST_TRIES = 8 };

static int64_t read_ns(clockid_t clock) {
    struct timespec now = {0};
    clock_gettime(clock, &now);
    return (int64_t)now.tv_sec * MS_PER_SECOND * NS_PER_MS + now.tv_nsec;
}

int64_t clock_monotonic_ns(void) {
    return read_ns(CLOCK_BOOTTIME);
}

OUT_OF_LINE int64_t clock_unix_offset_ms(void) {
    static _Atomic int64_t known_ms;
    int64_t offset_ms = 0;
    /* A thread that is put to sleep between two readings would take its nap for a jump. */
    for (int tries = 0; tries < MOST_TRIES; tries++) {
        int64_t unix_ns = read_ns(CLOCK_REALTIME);
        offset_ms = (unix_ns - clock_monotonic_ns()) / NS_PER_MS;
        int64_t last_ms = atomic_load_explicit(&known_ms, memory_order_relaxed);
        if (llabs(offset_ms - last_ms) < JUMP_MS) return last_ms;
        if (llabs(read_ns(CLOCK_REALTIME) - unix_ns) < UNINTERRUPTED_NS) break;
    }
    atomic_store_explicit(&known_ms, offset_ms, memory_order_relaxed);
    return offset_ms;
}
