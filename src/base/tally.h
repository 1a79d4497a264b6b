/* A count that one thread adds to and any thread may read, at the cost of a plain add. */
#pragma once

#include <stdatomic.h>
#include <stdint.h>

struct tally {
    _Atomic uint64_t value;
};

static inline uint64_t tally_read(const struct tally *tally) {
    return atomic_load_explicit(&tally->value, memory_order_relaxed);
}

static inline void tally_set(struct tally *tally, uint64_t value) {
    atomic_store_explicit(&tally->value, value, memory_order_relaxed);
}

static inline void tally_add(struct tally *tally, uint64_t amount) {
    tally_set(tally, tally_read(tally) + amount);
}
