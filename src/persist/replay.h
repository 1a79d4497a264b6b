/* Puts an archive's contents into the store. */
#pragma once

#include "persist/archive.h"

/* The part of a load's allowance that does not depend on the files; see replay.c. */
enum { LOAD_SPARE_BYTES = 16 << 20 };

struct replay_options {
    bool (*report)(void *context, uint64_t bytes_done, uint64_t bytes_total); /* optional; false stops */
    void *context;
    bool only_whole; /* for a staging store: give up as soon as it is full */
};

struct replay_summary {
    uint64_t items;         /* in the store afterwards */
    uint64_t left_out;      /* values that were evicted or refused because they did not fit in the limits */
    uint64_t changes;       /* COUNTER_CHANGES afterwards */
    int64_t unix_offset_ms; /* Unix time minus the store's, as used for the deadlines */
    bool is_over_limits;    /* by a little, with items that the policy may not evict */
};

enum load_result { LOAD_DONE, LOAD_FAILED, LOAD_NO_ROOM /* only with `only_whole` */ };

/* With everything locked, or on a store that no other thread uses. `limits` are the store's. Replaces its
 * contents, and sets the archive's findings. Only damage and the store's limits may cost items: if the system
 * gives no memory or zstd cannot be loaded, the load fails. A failure leaves the store as it was, or else
 * empty. */
enum load_result replay_archive(struct archive *archive, struct store_access *access,
                                struct store_limits limits, struct replay_options options,
                                struct replay_summary *summary, struct failure *failure);
