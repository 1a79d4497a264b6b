/* A worker that keeps up with many busy connections finds a few ready each time it looks, and spends a core
 * on looking. It then rests for a moment, so that the next round is worth its system calls. With few
 * connections, with light traffic, or when it is behind, it never does. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { CROWD_REST_NS = 40000 };

/* All zeros is none. */
struct crowd {
    uint32_t window;        /* about a millisecond of the clock */
    size_t size, last_size; /* the connections seen in this window, and in the one before */
};

/* `seen_in_window` is the connection's own, and starts as 0. */
static inline void crowd_notice(struct crowd *crowd, uint32_t *seen_in_window, int64_t now_ns) {
    uint32_t window = (uint32_t)(now_ns >> 20);
    if (window != crowd->window)
        *crowd = (struct crowd){window, 0, window == crowd->window + 1 ? crowd->size : 0};
    crowd->size += *seen_in_window != window;
    *seen_in_window = window;
}

/* After a pass of the loop that found this many connections ready. */
static inline bool crowd_calls_for_rest(const struct crowd *crowd, size_t ready) {
    enum { SMALLEST_CROWD = 32, WORTHWHILE_ROUND = 12 };
    return crowd->last_size >= SMALLEST_CROWD && ready > 0 && ready < WORTHWHILE_ROUND;
}
