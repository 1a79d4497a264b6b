/* One item or one change, as the files hold it. Entries say what a key became, never how (there is no
 * "add 1"), so replaying them over a state that has some of them already ends in the same state. An
 * edit of a collection does say how, and so names the change number of the state that it applies to. */
#pragma once

#include "base/buffer.h"
#include "store/collections.h"
#include "store/compression.h"

enum entry_kind {
    ENTRY_PUT = 1,
    ENTRY_METADATA,
    ENTRY_PATCH,
    ENTRY_DELETE,
    ENTRY_CLEAR,
    ENTRY_COLLECTION,
    ENTRY_EDIT,
    ENTRY_DICTIONARY /* for the compressed values after it; `database` is its number */
};

enum { ENTRY_ALL_DATABASES = 255 };

struct entry {
    enum entry_kind kind;
    uint8_t database;               /* ENTRY_ALL_DATABASES only with CLEAR */
    bool stale;                     /* PUT and METADATA */
    bool compressed;                /* PUT: the value is as store/compression/value.h has it */
    uint8_t edit_kind, conditions;  /* EDIT */
    enum item_type type;            /* COLLECTION and EDIT */
    uint32_t change_number;         /* likewise */
    struct store_metadata metadata; /* PUT, METADATA and COLLECTION; the deadline is in Unix milliseconds */
    struct bytes key;               /* all but CLEAR */
    struct bytes value;             /* PUT and PATCH; the cells of COLLECTION and EDIT */
    size_t offset;                  /* of the value, in PATCH and COLLECTION; an EDIT's start */
    size_t count;                   /* the bytes of all of a COLLECTION's pieces; an EDIT's count */
};

/* Whether it stores an item in place of any other: a string, or the first piece of a collection. */
static inline bool entry_begins_item(const struct entry *entry) {
    return entry->kind == ENTRY_PUT || (entry->kind == ENTRY_COLLECTION && entry->offset == 0);
}

static inline struct edit entry_edit(const struct entry *entry) {
    return (struct edit){entry->type,   entry->edit_kind, entry->conditions,
                         entry->offset, entry->count,     entry->value};
}

/* Both entries are views into the item. That of a whole collection goes on to pieces_add.
 * `unix_offset_ms` is Unix time minus the store's. */
struct entry entry_of_item(const struct store_item *item, int64_t unix_offset_ms);
struct entry entry_of_change(const struct store_change *change);

void entry_append(struct buffer *out, const struct entry *entry);

/* An entry ends with its value, which the caller must make follow. */
void entry_append_up_to_value(struct buffer *out, const struct entry *entry);

/* Takes the first entry off `input`, and points into it. False if it is malformed or cut short. */
bool entry_parse(struct bytes *input, struct entry *entry);
