/* A count that one thread adds to and any thread may read, at the cost of a plain add. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>

#include "base/list.h"

struct counter {
    _Atomic uint64_t value;
};

static inline uint64_t counter_read(const struct counter *counter) {
    return atomic_load_explicit(&counter->value, memory_order_relaxed);
}

static inline void counter_set(struct counter *counter, uint64_t value) {
    atomic_store_explicit(&counter->value, value, memory_order_relaxed);
}

static inline void counter_add(struct counter *counter, uint64_t amount) {
    counter_set(counter, counter_read(counter) + amount);
}

/* Counts that many threads add to. Each thread is a member with its own array of counters, and a reader sums
 * the arrays. Thread-safe; nothing else is locked while the group's mutex is held. */
struct counter_group {
    pthread_mutex_t mutex;
    struct list members;
    size_t count;
    uint64_t *offsets; /* what members that left had counted, less what was reset */
};

struct counter_member {
    struct list link;
    const struct counter *counters;
};

/* `offsets`, like each member's counters, is the caller's array of `count`, all zeros. */
void counter_group_init(struct counter_group *group, uint64_t *offsets, size_t count);
void counter_group_destroy(struct counter_group *group);

/* What a member has counted stays in the sums after it has left. */
void counter_group_join(struct counter_group *group, struct counter_member *member,
                        const struct counter *counters);
void counter_group_leave(struct counter_group *group, struct counter_member *member);

void counter_group_sum(struct counter_group *group, uint64_t *sums);

/* The first `count` sums start again from 0. */
void counter_group_reset(struct counter_group *group, size_t count);
