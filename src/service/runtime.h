/* What commands know of the process around them, and how they ask it to stop. The main thread fills it in,
 * and any thread may read it. All zeros is valid: a service that runs without a server leaves it so. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/arithmetic.h"
#include "base/compiler.h"

enum { RUN_ID_DIGITS = 40, LISTEN_BACKLOG = 4096 };

enum rate { RATE_COMMANDS, RATE_BYTES_IN, RATE_BYTES_OUT, RATE_COUNT };

/* The largest figure of the last few seconds. service_measure_rate retires the old ones. */
struct recent_peak {
    _Atomic size_t current, previous;
};

struct runtime {
    /* These are set before any client is served. */
    char run_id[RUN_ID_DIGITS + 1]; /* random, so that clients can tell that the daemon has restarted */
    const char *config_path;        /* NULL: there is no settings file */
    bool is_supervised;             /* by systemd */
    uint64_t own_resident_bytes;    /* what the process held at its start, apart from the store */
    void (*stop)(void);             /* has the main thread stop the daemon, as SIGTERM does */

    _Atomic bool is_stopping;                     /* because of SHUTDOWN */
    _Atomic bool stop_is_forced;                  /* by SHUTDOWN FORCE */
    _Atomic unsigned waiting_shutdowns;           /* SHUTDOWN commands that wait for their snapshot */
    _Atomic unsigned aborted_shutdowns;           /* how often SHUTDOWN ABORT has called those off */
    _Atomic unsigned watching_clients;            /* clients with a WATCH in force */
    _Atomic uint64_t per_second[RATE_COUNT];      /* see service_measure_rate */
    struct recent_peak input_bytes, output_bytes; /* that one connection held */

    /* The daemon stops accepting for a moment when it runs out of descriptors or memory. */
    _Atomic bool accepting_is_paused;
    _Atomic uint64_t accept_pauses, accept_paused_us;
};

/* Two threads that race may leave the smaller figure, which is good enough for a statistic. */
static inline void recent_peak_note(struct recent_peak *peak, size_t bytes) {
    if (UNLIKELY(bytes) && bytes > atomic_load_explicit(&peak->current, memory_order_relaxed))
        atomic_store_explicit(&peak->current, bytes, memory_order_relaxed);
}

static inline size_t recent_peak_read(const struct recent_peak *peak) {
    return size_max(peak->current, peak->previous);
}
