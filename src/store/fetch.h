/* Leases, by which one caller computes a missing value while the others wait for it. "Locked" and "Locks" are
 * as in store.h. */
#pragma once

#include "store/store.h"

enum { STORE_MAX_LEASES = 1 << 16, STORE_MAX_LEASED_KEY_BYTES = 8 << 20 };

enum fetch_state {
    FETCH_HIT,        /* the item is live */
    FETCH_MISS,       /* there is none, and the caller has the lease */
    FETCH_REFRESH,    /* it is due to be replaced, and the caller has the lease */
    FETCH_STALE,      /* it is due to be replaced, and another caller has the lease */
    FETCH_BUSY,       /* there is none, and another caller has the lease */
    FETCH_REFUSED,    /* too many leases are out, or memory is short */
    FETCH_WRONG_TYPE, /* the item is a collection */
};

struct fetch_request {
    int64_t lease_ms; /* how long a lease granted now would stand */
    int64_t early_ms; /* a live item with less than this left is due to be replaced */
    enum store_look look;
    bool only_if_found; /* with no item, the answer is FETCH_REFUSED */
};

struct fetch_answer {
    enum fetch_state state;
    struct store_item item;    /* with HIT, REFRESH and STALE */
    uint64_t token;            /* with MISS and REFRESH; tokens do not repeat across restarts */
    int64_t lease_deadline_ms; /* unless HIT or REFUSED */
};

/* Locked. A lease ends when it runs out or is released, and when its key is written, deleted or flushed.
 * Eviction and expiry do not end it. */
void store_fetch(struct store_access *access, const struct store_key *key, struct fetch_request request,
                 struct fetch_answer *answer);

/* Locked. The token of the lease that stands on the key, or 0. Filling is this check and a store_put. */
uint64_t store_lease_token(struct store_access *access, const struct store_key *key);

/* Locked. If the key has a lease, gives that a new token, and a new length counted from now. A 0 leaves
 * either as it is. */
void store_amend_lease(struct store_access *access, const struct store_key *key, uint64_t token,
                       int64_t lease_ms);

/* Locked. Ends the lease that stands on the key, if any, and passes it on to one waiter. */
void store_release(struct store_access *access, const struct store_key *key);

/* Locks. Voids the leases on the database's keys that start with `prefix`. */
void store_release_prefix(struct store_access *access, unsigned database, struct bytes prefix);

/* Locked. Marks a live item as due to be replaced, until its next write. It loses its version and its
 * lease; store_get still finds it. */
enum store_result store_invalidate(struct store_access *access, const struct store_key *key);

/* A caller who got FETCH_BUSY and waits for the value, or for the lease. */
struct store_waiter;

/* Locked, in the same step as that answer. `wake` runs on any thread with the key locked, must not call
 * the store, and means that store_waiter_poll should be called. NULL when memory is short. */
struct store_waiter *store_wait(struct store_access *access, const struct store_key *key, int64_t lease_ms,
                                void (*wake)(void *context), void *context);

/* Locks. The answer is FETCH_HIT, FETCH_MISS or FETCH_BUSY. After FETCH_BUSY, poll again when woken or at
 * `lease_deadline_ms`. After FETCH_HIT only the item's value and blob are set, and they last as long as the
 * waiter. */
void store_waiter_poll(struct store_access *access, struct store_waiter *waiter, struct fetch_answer *answer);

/* Locks. The waiter's client has stopped sending and may be gone, so other waiters get the lease first. */
void store_waiter_defer(struct store_access *access, struct store_waiter *waiter);

/* Locks. Frees the waiter. If it was given the lease and never polled for it, the lease passes on to another.
 */
void store_waiter_end(struct store_access *access, struct store_waiter *waiter);
