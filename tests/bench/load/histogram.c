#include "histogram.h"

static unsigned bucket_of(uint64_t duration_ns) {
    unsigned shift = 0;
    while (duration_ns >> shift >= 2 * (uint64_t)HISTOGRAM_STEPS) shift++;
    return shift * HISTOGRAM_STEPS + (unsigned)(duration_ns >> shift);
}

static uint64_t longest_in(unsigned bucket) {
    unsigned shift = bucket < HISTOGRAM_STEPS ? 0 : bucket / HISTOGRAM_STEPS - 1;
    return ((uint64_t)(bucket - shift * HISTOGRAM_STEPS + 1) << shift) - 1;
}

void histogram_add(struct histogram *histogram, uint64_t duration_ns) {
    histogram->buckets[bucket_of(duration_ns)]++;
    histogram->count++;
    if (duration_ns > histogram->worst_ns) histogram->worst_ns = duration_ns;
}

uint64_t histogram_percentile_ns(const struct histogram *histogram, double share) {
    uint64_t seen = 0;
    for (unsigned bucket = 0; bucket < bucket_of(histogram->worst_ns); bucket++) {
        seen += histogram->buckets[bucket];
        if ((double)seen >= share * (double)histogram->count) return longest_in(bucket);
    }
    return histogram->worst_ns;
}
