/* Decides whether the store may grow, and keeps it within its limits. The caller has a shard locked, and what
 * makes room moves records: see reclaim.h. */
#pragma once

#include "store/shard/state.h"

/* What a group of writes asks for. */
struct need {
    struct usage usage;    /* by how much that grows; either part may be negative */
    size_t payload_bytes;  /* what it takes if nothing else is stored */
    size_t bytes;          /* by how much the memory is expected to grow */
    size_t freed_bytes;    /* memory that goes when it is committed */
    size_t blob_capacity;  /* of a lone blob, whose slab `bytes` leaves out; 0: none */
    int64_t own_deadlines; /* how many items that it replaces have one, and yet cannot be evicted */
    bool is_metadata;      /* it stores no new value */
    bool has_its_trees;    /* a large collection, whose leaves were admitted one by one */
    struct shard *shard;   /* one that it writes to */
};

bool admission_could_ever_fit(const struct store *store, size_t payload_bytes);

/* Keeps a large write from evicting all that has a deadline, only to be refused. */
bool admission_could_evict_enough(const struct store *store, size_t bytes);

/* What the memory is to be below once a writer has made room. A store that is far above its watermark, as
 * after its limit was lowered, comes down a little with each write. */
size_t admission_goal_bytes(const struct store_access *access);

/* Growth may come at a moment when nothing else may move. So it starts by noting a goal, and admission_end
 * frees memory down to that. Whoever may fail before calling it sets `needs_cleanup`, so that the end of the
 * step does: a goal that stayed would outlast its limit. */
static inline void admission_begin(struct store_access *access) {
    if (!access->goal_bytes && access->store->watermark_bytes)
        access->goal_bytes = admission_goal_bytes(access);
}

/* For a read that moves a record. It may use the room that writers leave, and so seldom evicts. False if it
 * must not take a new segment. */
bool admission_begin_move(struct store_access *access);

void admission_end(struct store_access *access);

/* Counts what grows in `need->usage` against the limits, evicting if need be. Returns that in `reserved`. */
enum store_result admission_reserve(struct store_access *access, const struct need *need,
                                    struct usage *reserved);

void admission_make_room(struct store_access *access, const struct need *need);

/* Whether the writes may keep the memory that they have taken, and `more_bytes`. */
bool admission_may_keep(const struct store_access *access, const struct need *need, size_t more_bytes);

/* After the memory could not be had or kept, in `shard`, this many times: frees some. False to give up. */
bool admission_free_for_retry(struct store_access *access, const struct need *need, struct shard *shard,
                              size_t failures);
