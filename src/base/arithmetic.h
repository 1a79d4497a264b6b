#pragma once

#include <stddef.h>
#include <stdint.h>

static inline size_t size_min(size_t a, size_t b) {
    return a < b ? a : b;
}

static inline size_t size_max(size_t a, size_t b) {
    return a > b ? a : b;
}

/* a - b, or 0. */
static inline size_t size_excess(size_t a, size_t b) {
    return a > b ? a - b : 0;
}

static inline int64_t time_max(int64_t a, int64_t b) {
    return a > b ? a : b;
}

static inline int64_t time_min(int64_t a, int64_t b) {
    return a < b ? a : b;
}

/* Saturates instead of overflowing. */
static inline int64_t time_add(int64_t moment, int64_t duration) {
    int64_t sum = 0;
    if (__builtin_add_overflow(moment, duration, &sum)) return duration > 0 ? INT64_MAX : INT64_MIN;
    return sum;
}

/* `number` is not 0. */
static inline unsigned floor_log2(uint64_t number) {
    return 63U - (unsigned)__builtin_clzll(number);
}

/* fmin and fmax would link libm, which costs every daemon memory. With a NaN, these give `b`. */
static inline double double_min(double a, double b) {
    return a < b ? a : b;
}

static inline double double_max(double a, double b) {
    return a > b ? a : b;
}

/* 2^64 divided by the golden ratio. A product with this has well-mixed high bits. */
#define GOLDEN_RATIO UINT64_C(0x9E3779B97F4A7C15)
