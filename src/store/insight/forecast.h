/* Forecasts the hit ratio at other memory limits, from the miniature simulations, and chooses how many keys
 * they sample.
 *
 * Most of a sample's error comes from whether it happens to include the few hottest keys. But the store's own
 * hit ratio is known exactly, so the miniatures only have to tell how the other sizes differ from it. Hot
 * keys hit at every size, and drop out of that difference. */
#pragma once

#include "store/insight/miniatures.h"

enum forecast_result { FORECAST_OK, FORECAST_OFF, FORECAST_NO_LIMIT, FORECAST_TOO_LITTLE_TRAFFIC };

struct forecast_point {
    uint64_t max_memory;
    double hit_ratio;
};

struct forecast_limits {
    uint64_t max_memory, max_items; /* 0: unlimited */
    bool by_recency, refuses, keeps_items_without_deadline;
};

/* The store's figures at one moment. */
struct store_reading {
    uint64_t hits, misses, changes;
    double usable_share; /* the uncompressed footprints that fit, as a share of max_memory; 0: unknown */
};

/* All zeros has no limit, and samples nothing. */
struct forecast {
    struct forecast_limits limits;
    double usable_share; /* the readings' usable_share, smoothed */
    double requests_per_second;
    struct store_reading last;
    int64_t last_ms;
    double unfaded_ms; /* elapsed time for which the counts have not been faded yet */
    /* Scaled to all keys, except sampled_reads. Old traffic fades from them. */
    struct forecast_counts {
        double reads, misses, sampled_reads, simulated_misses[MINIATURES];
    } counts;
    struct miniatures miniatures;
};

void forecast_set_limits(struct forecast *forecast, struct forecast_limits limits, int64_t now_ms);

/* Both ignore an item outside the sample. A read that is not counted is a use of the item, but neither hit
 * nor miss. */
void forecast_read(struct forecast *forecast, struct sampled_item item, bool is_counted, int64_t now_ms);
void forecast_write(struct forecast *forecast, struct sampled_item item, int64_t now_ms);

/* Call a few times a second, and before forecast_get. */
void forecast_update(struct forecast *forecast, struct store_reading reading, int64_t now_ms);

/* Call when the store's counts of hits and misses are reset. */
void forecast_reset_counts(struct forecast *forecast);

enum forecast_result forecast_get(const struct forecast *forecast, struct forecast_point points[MINIATURES]);
