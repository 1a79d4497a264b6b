/* What classic, meta and binary commands all do to items. The call's key is locked, and nothing here replies.
 */
#pragma once

#include "base/number.h"
#include "memcached/call.h"

enum memcached_outcome {
    OUTCOME_DONE,
    OUTCOME_NOT_STORED,
    OUTCOME_EXISTS, /* the CAS value is another */
    OUTCOME_NOT_FOUND,
    /* Errors: */
    OUTCOME_NOT_A_NUMBER,
    OUTCOME_TOO_LARGE,
    OUTCOME_NO_ROOM,
};

/* The line for an outcome that is an error, or NULL. */
const char *memcached_error_of(enum memcached_outcome outcome);
enum memcached_outcome memcached_outcome_of(enum store_result result);

/* 0 is never, a negative one has passed, and one above 30 days is a Unix time. */
int64_t memcached_deadline_ms(int64_t exptime, int64_t now_ms);

int64_t memcached_lease_ms_until(int64_t ends_ms, int64_t now_ms);

/* How long a win should stand: as N says, if the request has it. A win on a live item, which may be NULL,
 * ends with that item, as does the CAS value that the winner got. */
int64_t memcached_lease_ms(const struct memcached_call *call, const struct store_metadata *live);

/* Gives the live item that `item` shows a CAS value if it has none, and renews the view. */
enum memcached_outcome memcached_ensure_cas(const struct memcached_call *call, struct store_item *item);

/* Gives the live item that has these metadata the request's exptime. */
enum memcached_outcome memcached_touch(const struct memcached_call *call, struct store_metadata metadata);

static inline void memcached_record_touch(const struct memcached_call *call, bool found) {
    executor_count(call->executor, found ? SERVICE_MEMCACHED_TOUCH_HITS : SERVICE_MEMCACHED_TOUCH_MISSES, 1);
}

/* Whether a store is unconditional. If such a one fails it removes the old value, which is outdated. */
static inline bool memcached_overwrites(const struct memcached_request *request) {
    return request->mode == MEMCACHED_SET && !memcached_has(request, 'C');
}

/* Stores the request's value as its mode and its flags C, I, N and T say. */
enum memcached_outcome memcached_store(const struct memcached_call *call);

/* Deletes the item, unless the request's flag C names another CAS value. */
enum memcached_outcome memcached_delete(const struct memcached_call *call);

struct memcached_counter {
    uint64_t number;
    char digits[NUMBER_MAX_DIGITS + 1]; /* ends with a NUL */
    struct store_metadata metadata;
    int64_t old_deadline_ms;
    bool is_new;
};

/* Counts up or down as the request's mode and its flags C, D, J, N and T say. */
enum memcached_outcome memcached_count(const struct memcached_call *call, struct memcached_counter *counter);
