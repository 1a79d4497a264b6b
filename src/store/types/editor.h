/* Applies an edit. A packed collection is changed in a copy, and moves to new trees if it outgrows that; the
 * caller stores the result. Trees that an item already has are changed in place, and can be changed back. */
#pragma once

#include "base/buffer.h"
#include "store/types/collection.h"
#include "store/types/edit.h"

enum editor_failure {
    EDITOR_NO_MEMORY,
    EDITOR_TOO_LONG, /* past COLLECTION_MOST_BYTES */
    EDITOR_BROKEN,   /* for want of memory it could go neither on nor back, and the collection must go */
};

enum { EDITOR_SPACE_BYTES = PACKED_HEADER_BYTES + PACKED_MOST_BYTES };

struct editor {
    struct collection collection;
    struct forest *forest;
    struct tree_memory memory;
    struct edit_outcome outcome;
    enum editor_failure failure;
    bool is_in_place;
    bool may_undo_success; /* the caller's to set */
    struct buffer undo;
    char *packed;
};

/* With `collection` opened. `space` has EDITOR_SPACE_BYTES, and `tree_bytes` is the memory of its trees. */
void editor_begin(struct editor *editor, struct forest *forest, char *space, size_t tree_bytes);
void editor_end(struct editor *editor);

/* If it fails, call editor_undo. */
bool editor_apply(struct editor *editor, const struct edit *edit);

/* Changes trees back, or frees new ones. */
void editor_undo(struct editor *editor);

/* Both give the value of a record. The first is for any collection that could be packed. */
struct bytes editor_pack(struct editor *editor);
struct large_value editor_large_value(const struct editor *editor);
