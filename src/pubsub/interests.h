/* Whether anybody might hear of a change. Writers ask with a shard locked, so the answer takes no lock and a
 * bounded time, however many listen. It errs only towards yes. */
#pragma once

#include "pubsub/event.h"

/* A signal is a cause, or this: an item's value as it is evicted or expires. */
enum { SIGNAL_EVICTED_VALUE = CAUSE_CLEAR + 1, SIGNAL_EXPIRED_VALUE, SIGNAL_COUNT };

enum {
    INTERESTS_ALL_DATABASES = (1 << STORE_DATABASES) - 1,
    INTERESTS_PREFIX_BYTES = 64, /* of a longer prefix, only these count */
    INTERESTS_SLOTS = 1 << 16,
};

struct signal_set {
    uint64_t signals;
    uint16_t databases;
};

_Static_assert(SIGNAL_COUNT <= 64, "a signal is a bit");

/* What one topic could hear. */
struct reach {
    struct signal_set any_key, prefixed;
    struct bytes prefix; /* of the keys in `prefixed`; not empty */
};

/* Counts of topics. All zeros is none. */
struct interests {
    _Atomic uint32_t any_key[SIGNAL_COUNT][STORE_DATABASES], prefixed[SIGNAL_COUNT][STORE_DATABASES];
    _Atomic uint64_t lengths; /* bit n: some prefix has n + 1 bytes */
    uint32_t by_length[INTERESTS_PREFIX_BYTES];
    _Atomic uint32_t by_hash[INTERESTS_SLOTS];
};

/* Adds these signals, for the keys that start with `prefix`. A reach has room for one prefix. */
void reach_extend(struct reach *reach, struct signal_set set, struct bytes prefix);

static inline uint64_t reach_signals(const struct reach *reach) {
    return reach->any_key.signals | reach->prefixed.signals;
}

/* `change` is 1 or -1. For one thread at a time. */
void interests_count(struct interests *interests, const struct reach *reach, int change);

bool interests_cover(const struct interests *interests, unsigned signal, unsigned database, struct bytes key);
