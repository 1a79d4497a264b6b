/* Counts durations to within 2%, in fixed space. All zeros is an empty one. */
#pragma once

#include <stdint.h>

enum { HISTOGRAM_STEPS = 64 }; /* buckets for each doubling */

struct histogram {
    uint64_t count, worst_ns;
    uint64_t buckets[64 * HISTOGRAM_STEPS];
};

void histogram_add(struct histogram *histogram, uint64_t duration_ns);

/* A duration that `share` (0 to 1) of those added did not exceed. */
uint64_t histogram_percentile_ns(const struct histogram *histogram, double share);
