/* A filter that tells a writer whether any subscriber might hear of a change, so that most changes need no
 * event.
 *
 * Writers ask with a shard locked, so the filter takes no lock, and a bounded time however many topics
 * there are. Like a counting Bloom filter, it can give a false yes but never a false no. */
#pragma once

#include "pubsub/event.h"

/* A signal is something to listen for: any enum store_cause, or the value of an item that is evicted or
 * expires. */
enum { SIGNAL_EVICTED_VALUE = CAUSE_CLEAR + 1, SIGNAL_EXPIRED_VALUE, SIGNAL_COUNT };

enum {
    INTERESTS_ALL_DATABASES = (1 << STORE_DATABASES) - 1,
    INTERESTS_PREFIX_BYTES = 64, /* a longer prefix is cut to this length */
    INTERESTS_SLOTS = 1 << 16,
};

struct signal_set {
    uint64_t signals;
    uint16_t databases;
};

_Static_assert(SIGNAL_COUNT <= 64, "a signal is a bit");

/* A topic's reach is the set of changes that it could hear: some signals for any key, and others only for
 * keys with a prefix. */
struct reach {
    struct signal_set any_key, prefixed;
    struct bytes prefix; /* of the keys in `prefixed`; not empty */
};

/* Each counter is a number of topics. All zeros is an empty filter. */
struct interests {
    _Atomic uint32_t any_key[SIGNAL_COUNT][STORE_DATABASES], prefixed[SIGNAL_COUNT][STORE_DATABASES];
    _Atomic uint64_t lengths; /* bit n: some prefix has n + 1 bytes */
    uint32_t by_length[INTERESTS_PREFIX_BYTES];
    _Atomic uint32_t by_hash[INTERESTS_SLOTS];
};

/* Adds these signals, for the keys that start with `prefix`. A reach has room for one prefix. */
void reach_extend(struct reach *reach, struct signal_set set, struct bytes prefix);

/* The reach of a channel or a pattern, through keyspace notifications. The result points into `name`. */
struct reach channels_reach(struct bytes name, bool is_pattern);

static inline uint64_t reach_signals(const struct reach *reach) {
    return reach->any_key.signals | reach->prefixed.signals;
}

/* Adds a topic's reach to the filter if `change` is 1, and removes it if -1. For one thread at a time. */
void interests_count(struct interests *interests, const struct reach *reach, int change);

bool interests_cover(const struct interests *interests, unsigned signal, unsigned database, struct bytes key);
