/* Samples the store's traffic, for FORECAST and TOP. It takes three kinds of samples:
 *
 * - every event of the keys with a low hash, for the forecast, which must see a key's whole life;
 * - events picked at random, for the hot keys and the prefixes;
 * - changes to large items, for the list of the largest.
 *
 * The monitor publishes thresholds, and each thread compares its events with its own copy of them
 * (sampling.h). Any thread may call, with or without shards locked. No other lock is taken while the
 * monitor's mutex is held. */
#pragma once

#include <pthread.h>

#include "base/compiler.h"
#include "store/insight/forecast.h"
#include "store/insight/top.h"

/* The monitor has a mapping of its own, so only the pages that traffic has touched are resident. */
struct monitor {
    /* The thresholds. Every batch of requests reads this cache line, and it seldom changes. */
    _Atomic uint64_t hashes_below;
    _Atomic size_t read_bytes_from;     /* an item's footprint */
    _Atomic size_t written_length_from; /* a value's length; values outside a record always pass */
    _Atomic bool is_on;

    _Alignas(CACHE_LINE_BYTES) pthread_mutex_t mutex; /* guards the rest, except large_items */
    /* Private to the thread that runs store_tend_insight: the counters it last saw, and how far it has
     * checked the large items. */
    struct tending {
        int64_t next_ms;
        uint64_t changes, reads;
        unsigned unchecked_slots, next_slot;
    } tending;
    struct forecast forecast;
    struct large_items large_items;
    struct hot_keys hot_keys;
    struct prefixes prefixes;
};

enum traffic_kind {
    TRAFFIC_READ,
    TRAFFIC_USE, /* like a read, but counted as neither hit nor miss */
    TRAFFIC_WRITE,
    TRAFFIC_LOAD, /* a loaded item or a refused write: like a write, but makes no key hot */
    TRAFFIC_DELETE,
    TRAFFIC_EVICT,
    TRAFFIC_EXPIRE,
};

struct traffic {
    enum traffic_kind kind;
    struct store_key key;
    size_t bytes;  /* the item's footprint, uncompressed; 0 if there is none */
    size_t length; /* of its value, if it lies in its record; else its footprint */
    int64_t deadline_ms, now_ms;
};

/* One thread's sampling state. All zeros is a valid start. */
struct sampler {
    int32_t countdown;     /* events to pass over before the next sample */
    uint32_t stride;       /* how many events that sample stands for, less one */
    uint64_t hashes_below; /* these three are copies of the monitor's */
    size_t read_bytes_from, written_length_from;
    uint32_t random;
    double recent_events;
    int64_t last_ms;
    /* Recent keys whose further uses in the same millisecond would change no miniature. Skipping those keeps
     * a hot key from taking the mutex at every request. */
    struct repeat {
        struct sampled_item item;
        int64_t now_ms;
    } repeats[4];
};

static inline void sampler_refresh(struct sampler *sampler, const struct monitor *monitor) {
    sampler->hashes_below = atomic_load_explicit(&monitor->hashes_below, memory_order_relaxed);
    sampler->read_bytes_from = atomic_load_explicit(&monitor->read_bytes_from, memory_order_relaxed);
    sampler->written_length_from = atomic_load_explicit(&monitor->written_length_from, memory_order_relaxed);
}

/* A new monitor is off. NULL when memory is short. */
struct monitor *monitor_create(void);
void monitor_destroy(struct monitor *monitor);

/* Turning it off forgets everything, and gives the memory back. */
void monitor_configure(struct monitor *monitor, bool is_on, struct forecast_limits limits,
                       struct store_reading reading, int64_t now_ms);

/* Takes an event that passed one of the thresholds, or at which the sampler's countdown ran out. */
void monitor_note(struct monitor *monitor, struct sampler *sampler, const struct traffic *traffic);

/* Calls large_items_note, and publishes the thresholds if that changed them. */
void monitor_note_size(struct monitor *monitor, uint64_t position, size_t length);

/* A database was emptied, or all if it is negative. */
void monitor_clear(struct monitor *monitor, int database);

void monitor_update(struct monitor *monitor, struct store_reading reading, int64_t now_ms);
void monitor_reset_counts(struct monitor *monitor);
