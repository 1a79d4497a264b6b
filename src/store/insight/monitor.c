#include "store/insight/monitor.h"

#include <sys/mman.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "store/index/hash.h"
#include "store/memory/record.h"

enum {
    /* A thread aims at this many samples in RECENT_MS. With fewer events than that, it samples them all. */
    RECENT_SAMPLES = 8192,
    RECENT_MS = 40000,
    PAUSE_MS = 2000, /* a longer gap between samples makes the earlier traffic fade much faster */
    LONGEST_STRIDE = 1024,
    STRIDE_WHILE_OFF = 64,
};

struct monitor *monitor_create(void) {
    struct monitor *monitor =
        mmap(NULL, sizeof *monitor, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (monitor == MAP_FAILED) return NULL;
    madvise(monitor, sizeof *monitor, MADV_NOHUGEPAGE);
    pthread_mutex_init(&monitor->mutex, NULL);
    monitor->read_bytes_from = monitor->written_length_from = SIZE_MAX;
    return monitor;
}

void monitor_destroy(struct monitor *monitor) {
    if (!monitor) return;
    pthread_mutex_destroy(&monitor->mutex);
    munmap(monitor, sizeof *monitor);
}

/* Sets a part of the mapping to zeros, and gives its whole pages back. */
static void wipe(void *part, size_t bytes) {
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    size_t head = size_min(-(uintptr_t)part % page, bytes), whole = (bytes - head) / page * page;
    memset(part, 0, head);
    if (madvise((char *)part + head, whole, MADV_DONTNEED) != 0) whole = 0;
    memset((char *)part + head + whole, 0, bytes - head - whole);
}

/* The mutex is held. Writes only the thresholds that have changed, since a write would take the cache line
 * from every thread. */
static void publish_thresholds(struct monitor *monitor) {
    const struct miniature_plan *plan = &monitor->forecast.miniatures.plan;
    uint64_t below = plan->rate < 1 ? (uint64_t)(plan->rate * 0x1p64) : UINT64_MAX;
    size_t bytes = plan->rate > 0 ? (size_t)double_min(plan->large_bytes * plan->rate, 0x1p62) : SIZE_MAX;
    size_t length = size_min(size_min(bytes, monitor->large_items.least_bytes), RECORD_VALUE_IS_OUTSIDE);
    if (!monitor->is_on) length = SIZE_MAX;
    if (monitor->hashes_below != below) monitor->hashes_below = below;
    if (monitor->read_bytes_from != bytes) monitor->read_bytes_from = bytes;
    if (monitor->written_length_from != length) monitor->written_length_from = length;
}

static void unlock(struct monitor *monitor) {
    publish_thresholds(monitor);
    pthread_mutex_unlock(&monitor->mutex);
}

static void forget_large_items(struct monitor *monitor) {
    large_items_copy(&monitor->large_items, &(struct large_items){0});
}

static void forget_requests(struct monitor *monitor) {
    wipe(&monitor->hot_keys, sizeof monitor->hot_keys);
    wipe(&monitor->prefixes, sizeof monitor->prefixes);
}

void monitor_configure(struct monitor *monitor, bool is_on, struct forecast_limits limits,
                       struct store_reading reading, int64_t now_ms) {
    pthread_mutex_lock(&monitor->mutex);
    if (is_on) {
        forecast_update(&monitor->forecast, reading, now_ms);
        forecast_set_limits(&monitor->forecast, limits, now_ms);
    } else if (monitor->is_on) {
        wipe(&monitor->forecast, sizeof monitor->forecast);
        forget_large_items(monitor);
        forget_requests(monitor);
    }
    monitor->is_on = is_on;
    unlock(monitor);
}

/* ---- Requests ---- */

/* Sets the stride from the recent rate of events. The countdown is random with the stride as its mean, since
 * a fixed one could keep hitting the same request of a repeating pattern. */
static void restart_countdown(struct sampler *sampler, int64_t now_ms) {
    double elapsed_ms = (double)(now_ms - sampler->last_ms);
    double fading = elapsed_ms / RECENT_MS + (elapsed_ms / PAUSE_MS) * (elapsed_ms / PAUSE_MS);
    double recent = sampler->recent_events / (1 + fading) + sampler->stride + 1;
    sampler->recent_events = double_min(recent, RECENT_SAMPLES * (LONGEST_STRIDE - 1));
    sampler->last_ms = now_ms;
    sampler->stride = (uint32_t)(sampler->recent_events / RECENT_SAMPLES);
    sampler->random = sampler->random * 1664525 + 1013904223;
    sampler->countdown = (int32_t)((sampler->random >> 16) * (2 * sampler->stride + 1) >> 16);
}

OUT_OF_LINE static void count_request(struct monitor *monitor, const struct traffic *traffic,
                                      uint32_t events) {
    if (traffic->kind == TRAFFIC_LOAD || traffic->kind == TRAFFIC_EXPIRE) return;
    struct prefix_counts counts = {0};
    counts.of[traffic->kind == TRAFFIC_EVICT ? PREFIX_EVICTIONS
              : traffic->bytes               ? PREFIX_HITS
                                             : PREFIX_MISSES] = events;
    pthread_mutex_lock(&monitor->mutex);
    if (monitor->is_on && traffic->kind != TRAFFIC_EVICT)
        hot_keys_count(&monitor->hot_keys, &traffic->key, events, traffic->now_ms);
    if (monitor->is_on && (traffic->kind == TRAFFIC_READ || traffic->kind == TRAFFIC_EVICT))
        prefixes_count(&monitor->prefixes, &traffic->key, &counts);
    pthread_mutex_unlock(&monitor->mutex);
}

/* ---- Keys ---- */

/* The test of miniatures_sample, from the published thresholds and so without the mutex. */
static bool is_sampled(const struct monitor *monitor, const struct traffic *traffic) {
    uint64_t below = monitor->hashes_below;
    return traffic->key.hash < below || (double)traffic->key.hash * (double)monitor->read_bytes_from <
                                            (double)below * (double)traffic->bytes;
}

OUT_OF_LINE static void simulate(struct monitor *monitor, struct sampler *sampler,
                                 const struct traffic *traffic) {
    struct sampled_item item = {traffic->key.hash, traffic->bytes, traffic->deadline_ms};
    struct repeat *repeat = &sampler->repeats[(item.hash >> 8) % COUNT_OF(sampler->repeats)];
    if (repeat->item.hash == item.hash && repeat->item.bytes == item.bytes &&
        repeat->item.deadline_ms == item.deadline_ms && repeat->now_ms == traffic->now_ms &&
        traffic->kind != TRAFFIC_DELETE)
        return;
    struct forecast *forecast = &monitor->forecast;
    pthread_mutex_lock(&monitor->mutex);
    double rate = forecast->miniatures.plan.rate;
    if (traffic->kind == TRAFFIC_DELETE) {
        miniatures_remove(&forecast->miniatures, item.hash);
    } else if (rate > 0 && (traffic->kind == TRAFFIC_READ || traffic->kind == TRAFFIC_USE)) {
        forecast_read(forecast, item, traffic->kind == TRAFFIC_READ, traffic->now_ms);
    } else if (rate > 0) {
        forecast_write(forecast, item, traffic->now_ms);
    }
    bool repeats =
        repeat->item.hash == item.hash && miniatures_are_saturated(&forecast->miniatures, item.hash);
    *repeat = (struct repeat){item, repeats ? traffic->now_ms : -1};
    if (forecast->miniatures.plan.rate != rate) publish_thresholds(monitor);
    pthread_mutex_unlock(&monitor->mutex);
}

void monitor_note_size(struct monitor *monitor, uint64_t position, size_t length) {
    if (!large_items_note(&monitor->large_items, position, length)) return;
    pthread_mutex_lock(&monitor->mutex);
    unlock(monitor);
}

void monitor_note(struct monitor *monitor, struct sampler *sampler, const struct traffic *traffic) {
    if (!monitor->is_on) {
        sampler->countdown = STRIDE_WHILE_OFF;
        sampler->stride = 0;
        return;
    }
    if (sampler->countdown < 0) {
        count_request(monitor, traffic, sampler->stride + 1);
        restart_countdown(sampler, traffic->now_ms);
    }
    /* The miniatures evict and expire by themselves. */
    if (traffic->kind < TRAFFIC_EVICT && is_sampled(monitor, traffic)) simulate(monitor, sampler, traffic);
    if (traffic->kind >= TRAFFIC_WRITE && traffic->length &&
        traffic->length >= monitor->large_items.least_bytes)
        monitor_note_size(monitor, traffic->key.hash >> HASH_POSITION_SHIFT,
                          traffic->kind < TRAFFIC_DELETE ? traffic->length : 0);
    sampler_refresh(sampler, monitor);
}

/* ---- The whole store ---- */

void monitor_clear(struct monitor *monitor, int database) {
    pthread_mutex_lock(&monitor->mutex);
    if (database < 0) {
        miniatures_remove_all(&monitor->forecast.miniatures, 0, 0);
        forget_large_items(monitor);
    } else {
        miniatures_remove_all(&monitor->forecast.miniatures, HASH_DATABASE_MASK, (uint64_t)database);
    }
    unlock(monitor);
}

void monitor_update(struct monitor *monitor, struct store_reading reading, int64_t now_ms) {
    pthread_mutex_lock(&monitor->mutex);
    if (monitor->is_on) forecast_update(&monitor->forecast, reading, now_ms);
    unlock(monitor);
}

void monitor_reset_counts(struct monitor *monitor) {
    pthread_mutex_lock(&monitor->mutex);
    forecast_reset_counts(&monitor->forecast);
    forget_requests(monitor);
    unlock(monitor);
}
