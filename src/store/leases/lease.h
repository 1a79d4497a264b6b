/* Leases, and the callers who wait on them. No timer runs here: a lease that has run out is noticed by
 * whoever looks next, and each waiter looks at the lease's deadline. The key is locked. */
#pragma once

#include "store/fetch.h"
#include "store/leases/hooks.h"

struct store_waiter {
    struct list link; /* in its hook's waiters while it is FETCH_BUSY */
    void (*wake)(void *context);
    void *context;
    int64_t lease_ms;
    int64_t next_look_ms; /* when it will poll without being woken */
    bool deferred;
    enum fetch_state state;
    struct blob *blob; /* holds the value, since the item may be evicted at once */
    struct bytes value;
    uint64_t token; /* with FETCH_MISS, until it is polled for */
    struct store_key key;
    char name[];
};

/* The key's hook, if a lease stands on it. */
struct hook *lease_find(struct store_access *access, const struct store_key *key);

/* NULL if too many are out, or memory is short. */
struct hook *lease_grant(struct store_access *access, const struct store_key *key, int64_t lease_ms);

/* The lease ends `lease_ms` from now. Waiters who would poll only after that are woken. */
void lease_set_length(const struct store_access *access, struct hook *hook, int64_t lease_ms);

/* Both end the lease, and may free the hook. lease_pass_on gives the lease to a waiter. lease_void is for a
 * key that was written, with its new `item`, or removed, with NULL. */
void lease_pass_on(struct store_access *access, struct hook *hook);
void lease_void(struct store_access *access, struct hook *hook, const struct store_item *item);

/* Voids the stripe's leases on the database's keys that start with `prefix`. */
void leases_void_prefixed(struct store_access *access, unsigned stripe, int database, struct bytes prefix);

/* Ends the stripe's leases that have run out. */
void leases_expire(struct store_access *access, unsigned stripe);

/* Wakes the waiters of the leases that this step voided. */
void leases_settle(struct store_access *access);
