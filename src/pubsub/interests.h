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

/* How the filter recognizes the keys that a topic could hear of. */
enum key_test {
    KEY_ANY,
    KEY_HAS_PREFIX,   /* for `user:*` */
    KEY_HAS_FRAGMENT, /* for `*:user:7`: the key must contain the glob's last four literal bytes, "er:7" */
    KEY_TEST_COUNT,
};

/* A topic's reach is the set of changes that it could hear. It has a prefix or a fragment, never both. */
struct reach {
    struct signal_set by_test[KEY_TEST_COUNT];
    uint32_t hash;          /* of the prefix or the fragment */
    uint32_t prefix_length; /* at most INTERESTS_PREFIX_BYTES */
};

/* Each counter is a number of topics. All zeros is an empty filter. */
struct interests {
    _Atomic uint32_t by_test[KEY_TEST_COUNT][SIGNAL_COUNT][STORE_DATABASES];
    _Atomic uint64_t lengths; /* bit n: some prefix has n + 1 bytes */
    uint32_t by_length[INTERESTS_PREFIX_BYTES];
    _Atomic uint32_t by_hash[INTERESTS_SLOTS];
};

/* The reach of a topic that hears these signals, in all databases, for the keys that match a glob or else
 * start with a prefix. */
struct reach reach_of_keys(uint64_t signals, struct bytes name, bool is_glob);

/* The reach of a channel or a pattern, through keyspace notifications. */
struct reach reach_of_channel(struct bytes name, bool is_glob);

static inline uint64_t reach_signals(const struct reach *reach) {
    return reach->by_test[KEY_ANY].signals | reach->by_test[KEY_HAS_PREFIX].signals |
           reach->by_test[KEY_HAS_FRAGMENT].signals;
}

/* Adds a topic's reach to the filter if `change` is 1, and removes it if -1. For one thread at a time. */
void interests_count(struct interests *interests, const struct reach *reach, int change);

bool interests_cover(const struct interests *interests, unsigned signal, unsigned database, struct bytes key);
