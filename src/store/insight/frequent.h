/* Finds the hashes that come up often, in fixed memory. It is a variant of Misra and Gries's algorithm, on
 * buckets of eight slots. A hash that has a slot gains a vote each time. One that has none takes a vote from
 * the weakest of its bucket, and gets that slot when its votes run out. The user keeps its own data in arrays
 * with the same slot numbers. All zeros is empty. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { FREQUENT_SLOTS = 512, NO_SLOT = -1 };

struct frequent {
    uint64_t hashes[FREQUENT_SLOTS];
    uint8_t votes[FREQUENT_SLOTS]; /* 0: the slot is free */
};

struct vote {
    int slot;    /* NO_SLOT if the hash has not won a slot */
    bool is_new; /* the slot has just changed hands, so the user must reset its data */
};

struct vote frequent_vote(struct frequent *frequent, uint64_t hash);
int frequent_find(const struct frequent *frequent, uint64_t hash);
