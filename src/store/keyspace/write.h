/* The one way in which the store grows: plan, reserve, commit, finish. Reserving makes room and takes all the
 * memory, with the keys pinned, and changes nothing that can be seen. Committing cannot fail. */
#pragma once

#include "store/keyspace/cursor.h"
#include "store/reclaim/admission.h"

enum blob_origin {
    BLOB_AS_IT_IS, /* there is none, or the record keeps one that is stored */
    BLOB_MADE,
    BLOB_ADOPTED,
    BLOB_REFILLED, /* the old item's, which nobody else holds */
};

struct write {
    struct key_cursor cursor;
    /* A value that lies inside must not be a view into the store. */
    struct record record;
    enum blob_origin origin;
    struct bytes source;  /* what a blob that is made or refilled starts with */
    size_t blob_capacity; /* of one that is made */
    /* Once it is reserved: */
    size_t record_bytes, weight;
    uint32_t location; /* NO_LOCATION: where the old record lies */
    bool is_new;
};

struct reservation {
    struct write *writes;
    size_t count;
    struct usage leaving; /* of an item that the caller will detach */
    bool is_metadata;
    struct usage surplus; /* counted against the limits, and not used by a commit */
};

/* Decides where a value of `record.value.length` bytes will lie. One in a blob starts as `source`, and has
 * room for `capacity` bytes. */
void write_plan_value(struct write *write, struct bytes source, size_t capacity);

/* On STORE_OK, commit each write in turn, and then finish. */
enum store_result write_reserve(struct store_access *access, struct reservation *reservation);

/* Counts as a use of the item. The write's target is then the new record; the caller reports it. */
void write_commit(struct reservation *reservation, struct write *write);

void write_finish(struct store_access *access, const struct reservation *reservation);

/* All steps in one, for a small string under a new key while no limit is near, as in most of a load. False,
 * with nothing changed that can be seen, if it takes more than that. */
bool write_add_at_once(struct key_cursor *cursor, struct record record);
