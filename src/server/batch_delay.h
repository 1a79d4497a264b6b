/* A worker that keeps up with many busy connections finds only a few ready each time it polls, and spends its
 * core on system calls for tiny rounds. Such a worker pauses for a moment, so that the next round is fuller.
 * It never pauses with few connections, under light traffic, or when it has fallen behind. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Counts the connections served in each window of time. All zeros is a valid start. */
struct batch_delay {
    uint32_t window;        /* about a millisecond of the clock */
    size_t size, last_size; /* the connections seen in this window, and in the one before */
};

static inline uint32_t batch_delay_window(int64_t now_ns) {
    return (uint32_t)(now_ns >> 20);
}

/* Counts a connection, once in each window. `seen_in_window` is a field of the connection, and starts as
 * 0. */
static inline void batch_delay_notice(struct batch_delay *delay, uint32_t *seen_in_window, int64_t now_ns) {
    uint32_t window = batch_delay_window(now_ns);
    if (window != delay->window)
        *delay = (struct batch_delay){window, 0, window == delay->window + 1 ? delay->size : 0};
    delay->size += *seen_in_window != window;
    *seen_in_window = window;
}

/* How long to pause after an iteration of the event loop that found this many connections ready; 0 for no
 * pause. */
static inline int64_t batch_delay_ns(const struct batch_delay *delay, size_t ready, int64_t setting_us,
                                     int64_t now_ns) {
    enum { FEWEST_CONNECTIONS = 32, WORTHWHILE_ROUND = 12, NS_PER_US = 1000 };
    /* Only rounds update the counts, so they may be stale while other connections, such as TLS ones, keep the
     * worker busy. */
    bool is_due = delay->last_size >= FEWEST_CONNECTIONS && ready > 0 && ready < WORTHWHILE_ROUND &&
                  batch_delay_window(now_ns) - delay->window <= 1;
    return is_due && setting_us > 0 ? setting_us * NS_PER_US : 0;
}
