/* What the store can tell of its traffic and its contents. All figures are estimates, from samples. */
#pragma once

#include "store/insight/forecast.h"
#include "store/insight/top.h"
#include "store/store.h"

/* With everything locked, or before any thread uses the store. Call it again after each store_set_limits.
 * Until the first call, a store takes no samples. */
void store_configure_insight(struct store *store, bool is_on);

/* Locks. For store_tidy. */
void store_tend_insight(struct store_access *access);

enum { FORECAST_POINTS = MINIATURES };

/* From a quarter of max_memory to four times as much. */
enum forecast_result store_forecast(struct store_access *access,
                                    struct forecast_point points[FORECAST_POINTS]);

/* A look at the largest items and at a sample of the others, which is all of them in a small store. */
struct store_key_sample;

struct key_sample_report {
    struct top_prefixes prefixes;
    struct top_keys hottest, largest; /* by requests, and by bytes */
};

/* For up to TOP_MOST_ROWS rows in each list. It is one allocation, for free(). NULL when memory is short. */
struct store_key_sample *store_key_sample_create(struct store_access *access, size_t rows);
size_t store_key_sample_bytes(void);

/* Locks. Works for about `budget_ns`. NULL until it is done. The report lasts as long as the sample. */
const struct key_sample_report *
store_key_sample_advance(struct store_access *access, struct store_key_sample *key_sample, int64_t budget_ns);
