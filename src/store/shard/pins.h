/* The keys that a thread is working on, which making room neither evicts nor moves the blobs of. All zeros
 * is none. */
#pragma once

#include "store/item.h"

struct pins {
    /* The hashes of the last one or two keys that were locked or written. */
    uint64_t hashes[2];
    /* A command's keys, and a set of their hashes that is built when it is first asked. */
    const struct store_key *keys;
    size_t count;
    uint64_t *set; /* followed by a mark for each slot */
    size_t set_size, distinct;
};

void pins_set_keys(struct pins *pins, const struct store_key *keys, size_t count);
bool pins_hold(struct pins *pins, uint64_t hash);

/* For one of the command's keys. False if it was marked before. */
bool pins_mark(struct pins *pins, uint64_t hash);

/* How many of the command's keys differ. */
size_t pins_count_distinct(struct pins *pins);

static inline size_t pins_most(const struct pins *pins) {
    return pins->count + 2;
}
