/* What clients have hung on a key, whether or not it has an item: watches, a lease, and waiters for the
 * lease's value. A hook lives as long as it has any of these, and its key is locked for all of this. */
#pragma once

#include "base/list.h"
#include "store/item.h"

struct hook {
    struct hook *next_in_bucket;
    struct store_key key;
    /* A watch compares these with what they were, so a change costs the same however many there are. */
    size_t watches;
    uint64_t writes, removals;

    struct list lease_link; /* in its table's `leased` while it has a lease or waiters */
    struct list waiters;
    uint64_t token; /* 0: no lease */
    int64_t lease_deadline_ms;
    /* Waiters hear of a step's outcome when it ends, so they never see half a transaction. Until then: */
    struct list unsettled_link;
    struct blob *outcome_blob; /* NULL: there is no value */
    struct bytes outcome;
    char name[];
};

/* The hooks of one stripe. */
struct hook_table {
    struct hook **buckets;
    size_t bucket_count, count;
    struct list leased;
    int64_t earliest_lease_ms; /* no lease runs out before this; it may be too early, never too late */
};

struct hook *hooks_find(const struct hook_table *table, const struct store_key *key);

/* For a key that has none. NULL when memory is short. */
struct hook *hooks_add(struct hook_table *table, const struct store_key *key);

/* True if it was unused, and is freed. */
bool hooks_remove_if_unused(struct hook_table *table, struct hook *hook);
