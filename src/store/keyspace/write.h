/* The one way in which an item is written. A write is admitted (admission.h), and then takes all the memory
 * that it needs, while its key is pinned. Only then does it change anything that can be seen, and that part
 * cannot fail. So a refused write leaves the item as it was. */
#pragma once

#include "store/keyspace/cursor.h"

enum blob_origin {
    BLOB_AS_IT_IS, /* the value lies inside the record, or the record keeps the blob that it has */
    BLOB_MADE,
    BLOB_ADOPTED,  /* the one that was offered */
    BLOB_REFILLED, /* the old item's, which nobody else holds */
};

struct write {
    struct key_cursor cursor;
    /* A value that lies inside the record must not be a view into the store, since making room moves items.
     */
    struct record record;
    const uint8_t *renamed; /* the record that the caller will detach, since this one takes over its value */
    bool is_metadata;       /* the value stays as it is */
    bool was_checked;       /* see struct need */

    /* Set by write_plan_value: */
    enum blob_origin origin;
    struct bytes source;  /* what a blob that is made or refilled starts with */
    size_t blob_capacity; /* of one that is made */
};

/* Decides where a value of `record.value.length` bytes will lie. If that is in a blob, the blob starts as
 * `source`, and has room for `capacity` bytes. */
void write_plan_value(struct write *write, struct bytes source, size_t capacity);

/* Writes the record, which counts as a use of the item. On STORE_OK the cursor is at the new record, and the
 * caller reports the change. Otherwise the cursor is at the old one. */
enum store_result write_item(struct write *write);

/* A shortcut for a small string under a new key while no limit is near, as in most of a load. False, with
 * nothing changed that can be seen, if write_item is needed. */
bool write_add_at_once(struct key_cursor *cursor, struct record record);

static inline struct record write_record_for(const struct store_key *key, struct bytes value,
                                             struct store_metadata metadata) {
    return (struct record){.key = key->name, .value = value, .metadata = metadata, .database = key->database};
}

/* Reports that the cursor's item has a new value. */
static inline void write_report(const struct key_cursor *cursor, const struct store_change *change) {
    cursor_note_shape(cursor);
    access_count(cursor->access, COUNTER_WRITES);
    cursor_report(cursor, change);
}
