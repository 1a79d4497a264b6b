#include "memcached/items.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "command/set.h"
#include "command/ttl.h"
#include "protocol/memcached_words.h"
#include "store/fetch.h"

enum {
    USUAL_LEASE_MS = 30 * MS_PER_SECOND,
    LONGEST_LEASE_MS = 24 * 3600 * MS_PER_SECOND,
};

const char *memcached_error_of(enum memcached_outcome outcome) {
    switch (outcome) {
    case OUTCOME_NOT_A_NUMBER:
        return "CLIENT_ERROR cannot increment or decrement non-numeric value";
    case OUTCOME_TOO_LARGE:
        return MEMCACHED_TOO_LARGE_ERROR;
    case OUTCOME_NO_ROOM:
        return "SERVER_ERROR out of memory storing object";
    default:
        return NULL;
    }
}

enum memcached_outcome memcached_outcome_of(enum store_result result) {
    if (LIKELY(result == STORE_OK)) return OUTCOME_DONE;
    if (result == STORE_MISSING) return OUTCOME_NOT_FOUND;
    return result == STORE_TOO_LARGE ? OUTCOME_TOO_LARGE : OUTCOME_NO_ROOM;
}

int64_t memcached_deadline_ms(int64_t exptime, int64_t now_ms) {
    if (exptime == 0) return STORE_NEVER;
    bool is_unix_time = exptime > MEMCACHED_MAX_RELATIVE_SECONDS;
    return exptime * MS_PER_SECOND + (is_unix_time ? -clock_unix_offset_ms() : now_ms);
}

int64_t memcached_lease_ms_until(int64_t ends_ms, int64_t now_ms) {
    return ends_ms > now_ms ? time_min(ends_ms - now_ms, LONGEST_LEASE_MS) : 1;
}

int64_t memcached_lease_ms(const struct memcached_call *call, const struct store_metadata *live) {
    int64_t now_ms = memcached_now_ms(call);
    int64_t ends_ms = memcached_has(call->request, 'N')
                          ? memcached_deadline_ms(call->request->vivify_exptime, now_ms)
                          : now_ms + USUAL_LEASE_MS;
    return memcached_lease_ms_until(live ? time_min(ends_ms, live->deadline_ms) : ends_ms, now_ms);
}

static struct store_metadata with_exptime(const struct memcached_call *call, struct store_metadata metadata,
                                          int64_t exptime) {
    int64_t now_ms = memcached_now_ms(call);
    return ttl_with_deadline(&call->executor->options, now_ms, metadata,
                             memcached_deadline_ms(exptime, now_ms));
}

/* An exptime of 0 is how these clients name no ttl, so default_ttl applies to it. */
static struct store_metadata metadata_of_new_value(const struct memcached_call *call, int64_t exptime) {
    struct store_metadata metadata =
        exptime ? with_exptime(call, STORE_PLAIN, exptime)
                : ttl_default_metadata(&call->executor->options, memcached_now_ms(call));
    metadata.flags = call->request->client_flags;
    return metadata;
}

enum memcached_outcome memcached_ensure_cas(const struct memcached_call *call, struct store_item *item) {
    if (item->version) return OUTCOME_DONE;
    uint64_t version = 0;
    enum store_result result = store_get_version(call->access, call->key, 0, &version);
    if (result == STORE_OK && !store_get(call->access, call->key, STORE_PEEK, item)) result = STORE_MISSING;
    return memcached_outcome_of(result);
}

enum memcached_outcome memcached_touch(const struct memcached_call *call, struct store_metadata metadata) {
    struct store_metadata touched = with_exptime(call, metadata, call->request->exptime);
    if (touched.deadline_ms == metadata.deadline_ms) return OUTCOME_DONE;
    return memcached_outcome_of(store_set_metadata(call->access, call->key, touched));
}

/* ---- Storing ---- */

static enum memcached_outcome put(const struct memcached_call *call, struct bytes value,
                                  struct store_metadata metadata, enum store_cause cause) {
    return memcached_outcome_of(store_put(call->access, call->key, value, metadata, cause));
}

static enum memcached_outcome set(const struct memcached_call *call, struct store_metadata metadata,
                                  enum set_condition condition) {
    struct set_request request = {
        .value = call->request->value, .metadata = metadata, .condition = condition};
    struct set_result result = set_value(call->executor, call->key, &request);
    if (result.outcome == SET_UNMET) return OUTCOME_NOT_STORED;
    return result.outcome == SET_TOO_LONG ? OUTCOME_TOO_LARGE : memcached_outcome_of(result.failure);
}

static enum memcached_outcome put_value(const struct memcached_call *call, int64_t exptime) {
    return set(call, metadata_of_new_value(call, exptime), SET_ALWAYS);
}

/* An item that was never asked for its CAS value has none that a client could know. */
static bool cas_matches(const struct memcached_request *request, const struct store_item *item) {
    return item->version && item->version == request->cas;
}

/* Where comparing is optional, C0 asks for none. */
static bool cas_conflicts(const struct memcached_request *request, const struct store_item *item) {
    return memcached_has(request, 'C') && request->cas && !cas_matches(request, item);
}

/* The value comes too late to count as fresh: the deadline stays, and so does another client's win. */
static enum memcached_outcome put_stale(const struct memcached_call *call, struct store_metadata metadata) {
    bool was_won = store_lease_token(call->access, call->key) != 0;
    metadata.flags = call->request->client_flags;
    enum memcached_outcome outcome = set(call, metadata, SET_ALWAYS);
    if (outcome != OUTCOME_DONE) return outcome;
    outcome = memcached_outcome_of(store_invalidate(call->access, call->key));
    struct fetch_request terms = {.lease_ms = memcached_lease_ms(call, &metadata), .look = STORE_PEEK};
    struct fetch_answer answer;
    if (was_won && outcome == OUTCOME_DONE) store_fetch(call->access, call->key, terms, &answer);
    return outcome;
}

static enum memcached_outcome compare_and_put(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    struct store_item item;
    if (!store_find(call->access, call->key, STORE_PEEK, &item) || item.type != ITEM_STRING) {
        /* Who won a missing key was given the lease's token as its CAS value. */
        uint64_t token = store_lease_token(call->access, call->key);
        if (!token) return OUTCOME_NOT_FOUND;
        return token == request->cas ? put_value(call, request->exptime) : OUTCOME_EXISTS;
    }
    if (cas_matches(request, &item)) return put_value(call, request->exptime);
    bool is_older = request->cas && (!item.version || request->cas < item.version);
    return memcached_has(request, 'I') && is_older ? put_stale(call, item.metadata) : OUTCOME_EXISTS;
}

static enum memcached_outcome prepend(const struct memcached_call *call, const struct store_item *item) {
    struct bytes part = call->request->value;
    size_t length = part.length + item->value.length;
    char *joined = claim_scratch(&call->executor->claim, length) ? malloc(length + 1) : NULL;
    if (!joined) return OUTCOME_NO_ROOM;
    bytes_copy(bytes_copy(joined, part), item->value);
    enum memcached_outcome outcome = put(call, (struct bytes){joined, length}, item->metadata, CAUSE_APPEND);
    free(joined);
    return outcome;
}

static enum memcached_outcome extend(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    struct store_item item;
    bool prepends = request->mode == MEMCACHED_PREPEND;
    if (!(prepends ? store_get_any : store_find)(call->access, call->key, STORE_PEEK, &item))
        return memcached_has(request, 'N') ? put_value(call, request->vivify_exptime) : OUTCOME_NOT_STORED;
    if (item.type != ITEM_STRING) return item.type == ITEM_UNREADABLE ? OUTCOME_NO_ROOM : OUTCOME_NOT_STORED;
    if (cas_conflicts(request, &item)) return OUTCOME_EXISTS;
    if (!set_allows_length(&call->executor->options, item.value.length + request->value.length))
        return OUTCOME_TOO_LARGE;
    if (prepends) return prepend(call, &item);
    enum store_result result =
        store_patch(call->access, call->key, item.value.length, request->value, CAUSE_APPEND);
    return result == STORE_MISSING ? OUTCOME_NOT_STORED : memcached_outcome_of(result);
}

static enum memcached_outcome store_on_condition(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    if (request->mode == MEMCACHED_APPEND || request->mode == MEMCACHED_PREPEND) return extend(call);
    if (request->mode != MEMCACHED_ADD && memcached_has(request, 'C')) {
        enum memcached_outcome outcome = compare_and_put(call);
        if (outcome == OUTCOME_DONE) executor_count(call->executor, SERVICE_MEMCACHED_CAS_HITS, 1);
        if (outcome == OUTCOME_NOT_FOUND) executor_count(call->executor, SERVICE_MEMCACHED_CAS_MISSES, 1);
        if (outcome == OUTCOME_EXISTS) executor_count(call->executor, SERVICE_MEMCACHED_CAS_CONFLICTS, 1);
        return outcome;
    }
    return set(call, metadata_of_new_value(call, request->exptime),
               request->mode == MEMCACHED_REPLACE ? SET_IF_PRESENT : SET_IF_MISSING);
}

enum memcached_outcome memcached_store(const struct memcached_call *call) {
    bool overwrites = memcached_overwrites(call->request);
    enum memcached_outcome outcome =
        overwrites ? put_value(call, call->request->exptime) : store_on_condition(call);
    if (LIKELY(outcome == OUTCOME_DONE)) return outcome;
    if (outcome == OUTCOME_NO_ROOM) executor_count(call->executor, SERVICE_MEMCACHED_NO_MEMORY, 1);
    if (overwrites) store_delete(call->access, call->key);
    return outcome;
}

enum memcached_outcome memcached_delete(const struct memcached_call *call) {
    struct store_item item;
    if (memcached_has(call->request, 'C') && store_find(call->access, call->key, STORE_PEEK, &item) &&
        cas_conflicts(call->request, &item))
        return OUTCOME_EXISTS;
    bool found = store_delete(call->access, call->key);
    executor_count(call->executor, found ? SERVICE_MEMCACHED_DELETE_HITS : SERVICE_MEMCACHED_DELETE_MISSES,
                   1);
    return found ? OUTCOME_DONE : OUTCOME_NOT_FOUND;
}

/* ---- Counting ---- */

/* memcached pads a number that gets shorter with spaces, and such values get copied here. */
static bool parse_counter(struct bytes text, uint64_t *number) {
    while (text.length && isspace((unsigned char)text.data[text.length - 1])) text.length--;
    while (text.length && isspace((unsigned char)text.data[0]))
        text = (struct bytes){text.data + 1, text.length - 1};
    return memcached_parse_unsigned(text, UINT64_MAX, number);
}

/* Up it wraps around, and down it stops at 0. */
static uint64_t apply_delta(const struct memcached_request *request, uint64_t number) {
    uint64_t delta = memcached_has(request, 'D') ? request->delta : 1;
    if (request->mode == MEMCACHED_INCREMENT) return number + delta;
    return number > delta ? number - delta : 0;
}

static void record_lookup(const struct memcached_call *call, bool found) {
    enum service_counter up = found ? SERVICE_MEMCACHED_INCR_HITS : SERVICE_MEMCACHED_INCR_MISSES;
    enum service_counter down = found ? SERVICE_MEMCACHED_DECR_HITS : SERVICE_MEMCACHED_DECR_MISSES;
    executor_count(call->executor, call->request->mode == MEMCACHED_INCREMENT ? up : down, 1);
}

enum memcached_outcome memcached_count(const struct memcached_call *call, struct memcached_counter *counter) {
    const struct memcached_request *request = call->request;
    struct store_item item;
    uint64_t number = 0;
    counter->is_new = !store_get_any(call->access, call->key, STORE_PEEK, &item);
    if (!counter->is_new) {
        if (item.type == ITEM_UNREADABLE) return OUTCOME_NO_ROOM;
        if (cas_conflicts(request, &item)) return OUTCOME_EXISTS;
        if (!parse_counter(item.value, &number)) return OUTCOME_NOT_A_NUMBER;
        record_lookup(call, true);
        number = apply_delta(request, number);
        counter->metadata = item.metadata;
        counter->old_deadline_ms = item.metadata.deadline_ms;
    } else if (memcached_has(request, 'N')) {
        number = memcached_has(request, 'J') ? request->initial : 0;
        counter->old_deadline_ms = STORE_NEVER;
        counter->metadata = with_exptime(call, STORE_PLAIN, request->vivify_exptime);
    } else {
        record_lookup(call, false);
        return OUTCOME_NOT_FOUND;
    }
    if (memcached_has(request, 'T'))
        counter->metadata = with_exptime(call, counter->metadata, request->exptime);
    counter->number = number;
    size_t length = number_format_unsigned(counter->digits, number);
    counter->digits[length] = '\0';
    return put(call, (struct bytes){counter->digits, length}, counter->metadata, CAUSE_INCREMENT);
}
