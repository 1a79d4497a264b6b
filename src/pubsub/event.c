#include "pubsub/event.h"

#include <stdlib.h>

static const char *const type_names[] = {"set", "del", "evict", "expire", "clear"};

const char *event_type_name(enum event_type type) {
    return type_names[type];
}

bool event_types_parse(struct bytes list, unsigned *types, struct bytes *unknown) {
    *types = 0;
    for (size_t start = 0; start <= list.length; start += unknown->length + 1) {
        const char *comma = memchr(list.data + start, ',', list.length - start);
        *unknown =
            (struct bytes){list.data + start, (comma ? (size_t)(comma - list.data) : list.length) - start};
        unsigned type = 0;
        while (type < EVENT_TYPE_COUNT && !bytes_are_word(*unknown, type_names[type])) type++;
        if (type == EVENT_TYPE_COUNT) return false;
        *types |= 1U << type;
    }
    return true;
}

enum event_type event_type_of(enum store_cause cause) {
    if (cause == CAUSE_EVICT) return EVENT_EVICT;
    if (cause == CAUSE_EXPIRE) return EVENT_EXPIRE;
    if (cause == CAUSE_CLEAR) return EVENT_CLEAR;
    return store_cause_removes(cause) ? EVENT_DEL : EVENT_SET;
}

struct shared_event *event_create(enum event_kind kind, struct bytes key, struct bytes value,
                                  struct blob *blob) {
    bool holds_blob = blob && value.length >= BLOB_WORTH_HOLDING_BYTES;
    struct shared_event *event = malloc(sizeof *event + key.length + (holds_blob ? 0 : value.length));
    if (!event) return NULL;
    *event = (struct shared_event){
        .references = 1, .kind = (uint8_t)kind, .key = key, .value = value, .deadline_ms = STORE_NEVER};
    char *after_key = bytes_copy(event->text, key);
    if (key.data) event->key.data = event->text;
    if (holds_blob) {
        blob_hold(blob);
        event->blob = blob;
    } else if (value.data) {
        bytes_copy(after_key, value);
        event->value.data = after_key;
    }
    return event;
}

void event_release(struct shared_event *event, _Atomic size_t *charged_bytes) {
    if (--event->references > 0) return;
    if (event->is_charged) *charged_bytes -= event_bytes(event);
    blob_release(event->blob);
    free(event);
}
