/* An entry is one item or one change, encoded. docs/persistence.md has the layout.
 *
 * An entry for a string says what the value became, never how: INCR is logged as a put of the result. So
 * applying a change to an item that already has it does no harm, which lets a walk run while clients write.
 * An edit of a collection does say how, because the result may be huge. It therefore names the change number
 * of the state that it applies to, and is passed over in any other state. */
#pragma once

#include <endian.h>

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
    ENTRY_DICTIONARY /* for the compressed values that follow; `database` holds its number */
};

enum { ENTRY_ALL_DATABASES = 255 };

struct entry {
    enum entry_kind kind;
    uint8_t database;               /* ENTRY_ALL_DATABASES only with CLEAR */
    bool stale;                     /* PUT and METADATA */
    bool compressed;                /* PUT: the value has the form in store/compression/value.h */
    uint8_t edit_kind, conditions;  /* EDIT */
    enum item_type type;            /* COLLECTION and EDIT */
    uint32_t change_number;         /* COLLECTION and EDIT */
    struct store_metadata metadata; /* PUT, METADATA and COLLECTION; the deadline is in Unix milliseconds */
    struct bytes key;               /* all but CLEAR */
    struct bytes value;             /* PUT and PATCH; the cells of COLLECTION and EDIT */
    size_t offset;                  /* where a PATCH or a COLLECTION's piece goes; an EDIT's start */
    size_t count;                   /* the bytes of all of a COLLECTION's pieces; an EDIT's count */
};

static inline bool entry_has_key(enum entry_kind kind) {
    return kind != ENTRY_CLEAR && kind != ENTRY_DICTIONARY;
}

/* Whether the entry stores a new item under its key: a string, or the first piece of a collection. */
static inline bool entry_begins_item(const struct entry *entry) {
    return entry->kind == ENTRY_PUT || (entry->kind == ENTRY_COLLECTION && entry->offset == 0);
}

static inline struct edit entry_edit(const struct entry *entry) {
    return (struct edit){entry->type,   entry->edit_kind, entry->conditions,
                         entry->offset, entry->count,     entry->value};
}

/* Both return an entry that points into the item. An ENTRY_COLLECTION has no cells yet: pass it to
 * block_add_collection. `unix_offset_ms` is Unix time minus the store's time. */
struct entry entry_of_item(const struct store_item *item, int64_t unix_offset_ms);
struct entry entry_of_change(const struct store_change *change);

void entry_append(struct buffer *out, const struct entry *entry);

/* Appends all but the value, which is the entry's last field. The caller supplies the value's bytes next. */
void entry_append_up_to_value(struct buffer *out, const struct entry *entry);

/* Takes the first entry off `input`; `entry` points into those bytes. False if it is malformed or cut short.
 */
bool entry_parse(struct bytes *input, struct entry *entry);

/* Little-endian numbers at any alignment. The writers return the end of what they wrote. */

static inline char *put_le32(char *at, uint32_t number) {
    number = htole32(number);
    memcpy(at, &number, sizeof number);
    return at + sizeof number;
}

static inline char *put_le64(char *at, uint64_t number) {
    number = htole64(number);
    memcpy(at, &number, sizeof number);
    return at + sizeof number;
}

static inline uint32_t get_le32(const char *at) {
    uint32_t number;
    memcpy(&number, at, sizeof number);
    return le32toh(number);
}

static inline uint64_t get_le64(const char *at) {
    uint64_t number;
    memcpy(&number, at, sizeof number);
    return le64toh(number);
}
