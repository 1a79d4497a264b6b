/* Changes to the store as a stream, for one reader. Writers only copy an event into its bounded queue, so a
 * slow reader loses events, learns how many, and holds nobody up. */
#pragma once

#include "store/store.h"

enum event_type { EVENT_SET, EVENT_DEL, EVENT_EVICT, EVENT_EXPIRE, EVENT_CLEAR, EVENT_TYPE_COUNT };

enum { EVENT_ALL_TYPES = (1 << EVENT_TYPE_COUNT) - 1, EVENTS_QUEUE_BYTES = 4 << 20 };

/* "set", "del", "evict", "expire" or "clear". */
const char *event_type_name(enum event_type type);

/* A list such as "set,del" as one bit for each type. If it is false, `unknown` is the word at fault. */
bool event_types_parse(struct bytes list, unsigned *types, struct bytes *unknown);

struct event_filter {
    unsigned types;
    struct bytes pattern; /* a glob for keys; with no data, any key. A clear has no key and passes. */
    bool with_values;     /* on evict and expire */
    bool with_deadlines;  /* a change of the deadline alone is a set too */
};

struct event {
    enum event_type type;
    enum store_cause cause;
    int database;       /* STORE_ALL_DATABASES for a clear of all */
    struct bytes key;   /* no data for a clear */
    struct bytes value; /* no data unless it was asked for */
    size_t value_length;
    bool has_deadline;
    int64_t unix_ms;
    uint64_t lost; /* if this is not 0, it is no event: that many were dropped here */
};

struct event_stream;

/* Locks. `wake` runs on any thread with a shard locked and must not call the store. It runs once, and again
 * only after events_next has returned false. The filter is copied. NULL when memory is short. */
struct event_stream *events_open(struct store_access *access, const struct event_filter *filter,
                                 void (*wake)(void *context), void *context);

/* Locks, both. */
void events_set_types(struct store_access *access, struct event_stream *stream, unsigned types);
void events_close(struct store_access *access, struct event_stream *stream);

/* The event is valid until the next call. False if there is none now. */
bool events_next(struct event_stream *stream, struct event *event);

/* The memory that its queue holds. For the reader's thread. */
size_t events_held_bytes(struct event_stream *stream);
