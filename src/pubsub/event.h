/* An event is a change, a message or a tracked read. It is stored once, however many subscribers hear of
 * it. */
#pragma once

#include <stdatomic.h>

#include "store/store.h"

/* What EVENTS calls a change. */
enum event_type { EVENT_SET, EVENT_DEL, EVENT_EVICT, EVENT_EXPIRE, EVENT_CLEAR, EVENT_TYPE_COUNT };

enum { EVENT_ALL_TYPES = (1 << EVENT_TYPE_COUNT) - 1 };

/* "set", "del", "evict", "expire" or "clear". */
const char *event_type_name(enum event_type type);

/* Parses a list such as "set,del" into one bit for each type. On failure, `unknown` is the word at fault. */
bool event_types_parse(struct bytes list, unsigned *types, struct bytes *unknown);

enum event_type event_type_of(enum store_cause cause);

enum { CHANNEL_STEM_BYTES = 32, CHANNEL_NAME_BYTES = CHANNEL_STEM_BYTES + MAX_KEY_BYTES };

/* Redis's keyspace notifications announce each change on two channels. */
enum keyspace_channel {
    CHANNEL_OF_KEY,   /* __keyspace@<db>__:<key> carries the event's name */
    CHANNEL_OF_EVENT, /* __keyevent@<db>__:<event> carries the key */
};

struct notification {
    struct bytes channel, message;
};

/* Writes the channel's name to `space`, which needs CHANNEL_STEM_BYTES plus the length of the key or of
 * the event's name. */
struct notification channels_notification(char *space, enum keyspace_channel channel, enum store_cause cause,
                                          int database, struct bytes key);

enum event_kind {
    KIND_CHANGE,
    KIND_VALUE,   /* an eviction or expiry with the value; separate, so only VALUES streams hold that */
    KIND_MESSAGE, /* from PUBLISH: `key` is the channel */
    KIND_READ,    /* a client with a near cache has read the key */
    KIND_GRACE,   /* the grace walk found an item whose deadline must be broadcast */
};

/* An event starts as a draft: a local variable with no references, whose key and value are borrowed. A draft
 * can be routed, but only a copy of it can wait in a list or a queue. */
struct shared_event {
    struct shared_event *next; /* in the list of events that wait to be routed */
    _Atomic uint32_t references;
    uint32_t step; /* the same for the changes of one atomic step */
    uint8_t kind, cause;
    int16_t database; /* STORE_ALL_DATABASES for a clear of all */
    bool has_grace;
    struct bytes key, value; /* `data` is NULL if the event has no key, or no value */
    struct blob *blob;       /* a large value lies here, and is shared instead of copied */
    uint64_t size;           /* of the item's value; for a clear, how many items were loaded */
    int64_t time_ms, deadline_ms;
    union {
        uint64_t author;        /* the id of the client that made a change, or 0 */
        struct tracker *reader; /* with KIND_READ */
    };
    char text[];
};

static inline struct shared_event event_draft(enum event_kind kind, struct bytes key, struct bytes value) {
    return (struct shared_event){
        .kind = (uint8_t)kind, .key = key, .value = value, .deadline_ms = STORE_NEVER};
}

static inline bool event_is_draft(const struct shared_event *event) {
    return event->references == 0;
}

/* What malloc takes for itself with each allocation, roughly. */
enum { MALLOC_OVERHEAD_BYTES = 16 };

/* The memory that the event keeps alive, or that a copy of the draft would. */
static inline size_t event_bytes(const struct shared_event *event) {
    return MALLOC_OVERHEAD_BYTES + sizeof *event + event->key.length +
           (event->blob ? blob_capacity(event->blob) : event->value.length);
}

/* Returns a copy with one reference, or NULL when memory is short. */
struct shared_event *event_copy(const struct shared_event *draft);

/* Any thread. Freeing the event subtracts its bytes from `claimed_bytes`. */
void event_release(struct shared_event *event, _Atomic size_t *claimed_bytes);
