/* What clients have hung on a key, whether or not it has an item: watches, a lease, and waiters for the
 * lease's value. A hook lives as long as it has any of these, and its key is locked for all of this. */
#pragma once

#include "store/shard/state.h"

struct hook {
    struct hook *next_in_bucket;
    struct store_key key;
    size_t watches;
    /* A watch remembers these counts and compares them later. So a change costs the same however many watches
     * there are. */
    uint64_t writes, removals;

    struct list lease_link; /* in its table's `leased` while it has a lease or waiters */
    struct list waiters;
    uint64_t token; /* 0: no lease */
    int64_t lease_deadline_ms;
    /* Waiters get the key's new value only when the step ends, so they never see half a transaction. Until
     * then the hook is in the step's list of unsettled ones, and holds the value. */
    struct list unsettled_link;
    struct blob *outcome_blob; /* NULL: there is no value */
    struct bytes outcome;
    char name[];
};

static inline struct hook_table *hook_table_of(const struct store_access *access,
                                               const struct store_key *key) {
    return &access->store->hooks[stripe_of(key->hash)];
}

/* NULL if the key has none. */
struct hook *hook_find(const struct store_access *access, const struct store_key *key);

/* NULL when memory is short. The caller hangs something on a new hook, or drops it. */
struct hook *hook_find_or_add(struct store_access *access, const struct store_key *key);

void hook_drop_if_unused(struct store_access *access, struct hook *hook);
