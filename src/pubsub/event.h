/* Something that happened, stored once and shared by all who hear of it. */
#pragma once

#include <stdatomic.h>

#include "store/store.h"

/* What EVENTS calls a change. */
enum event_type { EVENT_SET, EVENT_DEL, EVENT_EVICT, EVENT_EXPIRE, EVENT_CLEAR, EVENT_TYPE_COUNT };

enum { EVENT_ALL_TYPES = (1 << EVENT_TYPE_COUNT) - 1 };

/* "set", "del", "evict", "expire" or "clear". */
const char *event_type_name(enum event_type type);

/* A list such as "set,del" as one bit for each type. If it is false, `unknown` is the word at fault. */
bool event_types_parse(struct bytes list, unsigned *types, struct bytes *unknown);

enum event_type event_type_of(enum store_cause cause);

enum event_kind {
    KIND_CHANGE,
    KIND_VALUE,   /* an eviction or an expiry once more, with the value, so that others do not keep that alive
                   */
    KIND_MESSAGE, /* from PUBLISH: `key` is the channel */
    KIND_READ,    /* a client with a near cache has read the key */
    KIND_GRACE,   /* a walk has come upon an item with a grace */
};

struct shared_event {
    struct shared_event *next; /* until it is routed */
    _Atomic uint32_t references;
    uint32_t step; /* the same for the changes of one atomic step */
    uint8_t kind, cause;
    int16_t database; /* STORE_ALL_DATABASES for a clear of all */
    bool has_grace, is_charged;
    struct bytes key, value; /* with no data where there is none */
    struct blob *blob;       /* holds a large value */
    uint64_t size;           /* of the item's value; for a clear, how many items were loaded */
    int64_t time_ms, deadline_ms;
    union {
        uint64_t author;        /* the id of the client that made a change, or 0 */
        struct tracker *reader; /* with KIND_READ */
    };
    char text[];
};

/* With one reference. It copies the key, and the value unless that lies in `blob`. NULL when memory is short.
 */
struct shared_event *event_create(enum event_kind kind, struct bytes key, struct bytes value,
                                  struct blob *blob);

static inline size_t event_bytes(const struct shared_event *event) {
    enum { ALLOCATOR_BYTES = 16 };
    return ALLOCATOR_BYTES + sizeof *event + event->key.length + event->value.length;
}

/* Any thread. `charged_bytes` is the count that it was added to if it `is_charged`. */
void event_release(struct shared_event *event, _Atomic size_t *charged_bytes);
