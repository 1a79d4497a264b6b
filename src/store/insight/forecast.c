#include "store/insight/forecast.h"

#include "base/arithmetic.h"
#include "base/clock.h"
#include "store/memory/heap.h"

enum {
    LARGEST = MINIATURES - 1,
    KEYS_TO_JUDGE_SIZES_BY = 64,
    PRESUMED_ITEM_BYTES = 4 << 10,
    LARGE_ITEM_SHARE = 256, /* an item with this share of the limit is always sampled */
    /* To bound the CPU cost, the rate is lowered under heavy traffic to give at most this many samples, but
     * not below CHEAP_RATE. */
    MOST_SAMPLES_PER_SECOND = 50000,
    TRAFFIC_SMOOTHING_MS = 10 * MS_PER_SECOND,
    /* Counts fade with this time constant, but no faster than new reads replace them. */
    FADING_MS = 600 * MS_PER_SECOND,
    MOST_UNFADED_MS = 5 * FADING_MS,
    SAMPLED_READS_KEPT = 8000,
    FEWEST_READS = 1000,
    FEWEST_SAMPLED_READS = 250,
};

static const double CHEAP_RATE = 1.0 / 128;
static const double USUAL_USABLE_SHARE = 0.95;

static uint64_t limit_of(const struct forecast *forecast, size_t size) {
    uint64_t quarter = forecast->limits.max_memory / 4;
    if (size == TRUE_SIZE_MINIATURE) return forecast->limits.max_memory;
    return quarter > (uint64_t)INT64_MAX >> size ? INT64_MAX : quarter << size;
}

/* ---- The sampling rate ---- */

/* How many times its limit the store holds through compression. */
static double gain_of(const struct forecast *forecast) {
    return double_max(forecast->usable_share, 1);
}

/* The size from which every item is sampled. It grows with the gain from compression, or large items alone
 * could fill the sample. It moves in powers of two, since each change recounts every sampled key. */
static double large_bytes_of(const struct forecast *forecast) {
    uint64_t gain = (uint64_t)1 << floor_log2((uint64_t)gain_of(forecast));
    return (double)forecast->limits.max_memory / LARGE_ITEM_SHARE * (double)gain;
}

OUT_OF_LINE static void replan(struct forecast *forecast, double rate, int64_t now_ms) {
    const struct forecast_limits *limits = &forecast->limits;
    struct miniature_plan plan = {
        .rate = rate,
        /* Simulating max_items needs every key to be equally likely, so size then plays no part. */
        .large_bytes = limits->max_items || rate == 0 ? 0x1p96 : large_bytes_of(forecast),
        .capacity_items = limits->max_items ? (double)limits->max_items : 0x1p64,
        .by_recency = limits->by_recency,
        .refuses = limits->refuses,
        .keeps_items_without_deadline = limits->keeps_items_without_deadline,
    };
    for (size_t size = 0; size < MINIATURES; size++) {
        plan.capacity_bytes[size] = (double)limit_of(forecast, size) * forecast->usable_share;
        plan.largest_slot_bytes[size] = heap_largest_slot_bytes(limit_of(forecast, size));
    }
    miniatures_replan(&forecast->miniatures, plan, now_ms);
}

/* The sample's memory comes on top of max_memory, so a small cache gets a smaller sample. */
static size_t most_keys(const struct forecast *forecast) {
    size_t limit = forecast->limits.max_memory;
    return limit < 8 << 20    ? MOST_SAMPLED_KEYS / 4
           : limit < 64 << 20 ? MOST_SAMPLED_KEYS / 2
                              : MOST_SAMPLED_KEYS;
}

/* The rate at which the largest miniature, once full of items like its present ones, would use all the
 * sample's keys. It may exceed 1. */
static double fitting_rate(const struct forecast *forecast) {
    const struct queue_sizes *sizes = &forecast->miniatures.each[LARGEST].sizes;
    size_t bytes = sizes->bytes[QUEUE_PROBATION] + sizes->bytes[QUEUE_MAIN] + sizes->bytes[QUEUE_KEPT];
    double item_bytes = sizes->items < KEYS_TO_JUDGE_SIZES_BY
                            ? PRESUMED_ITEM_BYTES
                            : (double)bytes * forecast->miniatures.plan.rate / (double)sizes->items;
    double items = (double)limit_of(forecast, LARGEST) * gain_of(forecast) / item_bytes;
    if (forecast->limits.max_items) items = double_min(items, (double)forecast->limits.max_items);
    return (double)most_keys(forecast) / items;
}

static double affordable_rate(const struct forecast *forecast) {
    double rate = MOST_SAMPLES_PER_SECOND / double_max(forecast->requests_per_second, 1);
    return double_min(double_max(rate, CHEAP_RATE), 1);
}

/* Lowering the rate only drops keys, but raising it adds keys whose past the miniatures have missed. So the
 * rate starts out generous, and is raised only when it is far too low. */
OUT_OF_LINE static void adjust_rate(struct forecast *forecast, bool limits_are_new, int64_t now_ms) {
    const struct miniatures *all = &forecast->miniatures;
    double rate = all->plan.rate, fitting = fitting_rate(forecast), affordable = affordable_rate(forecast);
    double highest = double_min(1.25 * fitting, affordable), wanted = double_min(fitting, affordable);
    if (rate > 1.25 * highest) {
        rate = highest;
    } else if (rate < wanted / 3 &&
               (all->key_count == 0 || all->key_count >= KEYS_TO_JUDGE_SIZES_BY || limits_are_new)) {
        rate = wanted;
    }
    replan(forecast, rate, now_ms);
}

/* Lowers the rate until the sample has room for one more key. */
static void keep_a_key_free(struct forecast *forecast, int64_t now_ms) {
    const struct miniatures *all = &forecast->miniatures;
    while (all->key_count >= most_keys(forecast)) replan(forecast, all->plan.rate * 0.875, now_ms);
}

static void restart_counts(struct forecast *forecast) {
    forecast->counts = (struct forecast_counts){0};
    forecast->unfaded_ms = 0;
}

void forecast_set_limits(struct forecast *forecast, struct forecast_limits limits, int64_t now_ms) {
    const struct forecast_limits *old = &forecast->limits;
    if (limits.max_memory == old->max_memory && limits.max_items == old->max_items &&
        limits.by_recency == old->by_recency && limits.refuses == old->refuses &&
        limits.keeps_items_without_deadline == old->keeps_items_without_deadline)
        return;
    forecast->limits = limits;
    if (forecast->usable_share == 0) forecast->usable_share = USUAL_USABLE_SHARE;
    restart_counts(forecast);
    if (limits.max_memory) {
        adjust_rate(forecast, true, now_ms);
    } else {
        replan(forecast, 0, now_ms);
    }
}

/* ---- Counting ---- */

void forecast_read(struct forecast *forecast, struct sampled_item item, bool is_counted, int64_t now_ms) {
    struct miniatures *all = &forecast->miniatures;
    if (!item.bytes && !is_counted) return;
    keep_a_key_free(forecast, now_ms);
    if (!miniatures_sample(&all->plan, item.hash, item.bytes)) return;
    unsigned missed = miniatures_read(all, item, now_ms);
    /* A key that is sampled only for its size is not counted: when the store misses it, it has no size and is
     * not seen. */
    if (!missed || !is_counted || !miniatures_sample(&all->plan, item.hash, 0)) return;
    for (size_t size = 0; size < MINIATURES; size++)
        if (missed >> size & 1) forecast->counts.simulated_misses[size] += all->keys_per_sample;
}

void forecast_write(struct forecast *forecast, struct sampled_item item, int64_t now_ms) {
    struct miniatures *all = &forecast->miniatures;
    size_t keys_before = all->key_count;
    keep_a_key_free(forecast, now_ms);
    if (miniatures_sample(&all->plan, item.hash, item.bytes)) miniatures_write(all, item, now_ms);
    if (all->key_count > keys_before && all->key_count == all->last_used &&
        all->key_count % KEYS_TO_JUDGE_SIZES_BY == 0)
        adjust_rate(forecast, false, now_ms);
}

static void add_reads(struct forecast *forecast, double hits, double misses, double elapsed_ms) {
    struct forecast_counts *counts = &forecast->counts;
    const struct miniatures *all = &forecast->miniatures;
    double sampled = (hits + misses) * all->plan.rate;
    counts->reads += hits + misses;
    counts->misses += misses;
    counts->sampled_reads += sampled;
    double news = (all->have_overflowed ? sampled : hits + misses) / SAMPLED_READS_KEPT;
    forecast->unfaded_ms = double_min(forecast->unfaded_ms + elapsed_ms, MOST_UNFADED_MS);
    double fading = double_min(forecast->unfaded_ms / FADING_MS, news), kept = 1 / (1 + fading);
    forecast->unfaded_ms -= fading * FADING_MS;
    counts->reads *= kept;
    counts->misses *= kept;
    counts->sampled_reads *= kept;
    for (size_t size = 0; size < MINIATURES; size++) counts->simulated_misses[size] *= kept;
}

void forecast_update(struct forecast *forecast, struct store_reading reading, int64_t now_ms) {
    double hits = (double)size_excess(reading.hits, forecast->last.hits);
    double misses = (double)size_excess(reading.misses, forecast->last.misses);
    double requests = hits + misses + (double)size_excess(reading.changes, forecast->last.changes);
    double elapsed_ms = double_max((double)(now_ms - forecast->last_ms), 0);
    forecast->last = reading;
    forecast->last_ms = now_ms;
    if (!forecast->limits.max_memory) return;
    forecast->requests_per_second =
        (forecast->requests_per_second * TRAFFIC_SMOOTHING_MS + requests * MS_PER_SECOND) /
        (TRAFFIC_SMOOTHING_MS + elapsed_ms);
    add_reads(forecast, hits, misses, elapsed_ms);
    if (reading.usable_share > 0)
        forecast->usable_share += (reading.usable_share - forecast->usable_share) / 2;
    miniatures_expire(&forecast->miniatures, now_ms);
    adjust_rate(forecast, false, now_ms);
}

void forecast_reset_counts(struct forecast *forecast) {
    restart_counts(forecast);
    forecast->last.hits = forecast->last.misses = 0;
}

/* ---- The answer ---- */

enum forecast_result forecast_get(const struct forecast *forecast, struct forecast_point points[MINIATURES]) {
    const struct forecast_counts *counts = &forecast->counts;
    if (!forecast->limits.max_memory) return FORECAST_NO_LIMIT;
    if (counts->reads < FEWEST_READS ||
        (forecast->miniatures.have_overflowed && counts->sampled_reads < FEWEST_SAMPLED_READS))
        return FORECAST_TOO_LITTLE_TRAFFIC;
    const double *simulated = counts->simulated_misses;
    double misses[MINIATURES] = {[TRUE_SIZE_MINIATURE] = counts->misses};
    /* Start from the store's real misses. A larger size scales them down as the simulation did, and a smaller
     * size adds the simulation's extra misses. If the sample shows more misses with more memory, that is
     * taken for noise. */
    for (size_t size = TRUE_SIZE_MINIATURE + 1; size < MINIATURES; size++)
        misses[size] = misses[size - 1] *
                       (simulated[size] < simulated[size - 1] ? simulated[size] / simulated[size - 1] : 1);
    for (size_t size = TRUE_SIZE_MINIATURE; size-- > 0;)
        misses[size] = misses[size + 1] + double_max(simulated[size] - simulated[size + 1], 0);
    for (size_t size = 0; size < MINIATURES; size++)
        points[size] = (struct forecast_point){limit_of(forecast, size),
                                               double_max(1 - misses[size] / counts->reads, 0)};
    return FORECAST_OK;
}
