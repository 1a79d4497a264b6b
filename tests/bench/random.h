/* SplitMix64: quick, and the same seed gives every server the same requests. */
#pragma once

#include <stdint.h>

static inline uint64_t random_scramble(uint64_t bits) {
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9U;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebU;
    return bits ^ (bits >> 31);
}

static inline uint64_t random_next(uint64_t *state) {
    *state += 0x9e3779b97f4a7c15U;
    return random_scramble(*state);
}

/* For bounds up to 2^32. It multiplies, as a division would show in the store's figures. */
static inline uint64_t random_below(uint64_t *state, uint64_t bound) {
    return (random_next(state) >> 32) * bound >> 32;
}

/* From 0 up to, but not including, 1. */
static inline double random_fraction(uint64_t *state) {
    return (double)(random_next(state) >> 11) * 0x1p-53;
}
