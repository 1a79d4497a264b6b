/* Applies an edit to a collection, so that a refused edit changes nothing.
 *
 * A packed collection is edited in a copy, which moves to new trees if it grows too large. The item is
 * untouched until the caller stores the result, so undoing means dropping the copy.
 *
 * A large collection is too big to copy, so its trees are changed in place. An edit that adds several cells
 * may be refused memory halfway. So each cell is first noted in an undo log, with the cell that it replaces,
 * and editor_undo plays that log backwards. Removals are not logged, since they normally need no memory. If a
 * removal or an undo does fail halfway, the collection is broken. */
#pragma once

#include "base/buffer.h"
#include "store/types/collection.h"
#include "store/types/edit.h"

enum editor_failure {
    EDITOR_NO_MEMORY,
    EDITOR_TOO_LONG, /* past COLLECTION_MOST_BYTES */
    EDITOR_BROKEN,   /* memory ran out, and the edit can be neither finished nor undone: drop the item */
};

enum { EDITOR_SPACE_BYTES = PACKED_HEADER_BYTES + PACKED_MOST_BYTES };

struct editor {
    struct collection collection;
    struct forest *forest;
    struct tree_memory memory;
    struct edit_outcome outcome;
    enum editor_failure failure;
    bool is_in_place; /* the item's own trees are being changed */
    struct buffer undo;
    char *packed;
};

/* The caller has opened editor->collection. `space` has EDITOR_SPACE_BYTES, and `tree_bytes` is the memory of
 * the collection's trees. */
void editor_begin(struct editor *editor, struct forest *forest, char *space, size_t tree_bytes);
void editor_end(struct editor *editor);

/* If it fails, call editor_undo. */
bool editor_apply(struct editor *editor, const struct edit *edit);

/* Restores the item's trees, or frees the new trees of a collection that was packed. */
void editor_undo(struct editor *editor);

/* The edited collection as a record's value, packed or large. editor_pack also takes a large collection that
 * has become small enough. */
struct bytes editor_pack(struct editor *editor);
struct large_value editor_large_value(const struct editor *editor);

struct collection_size {
    size_t count, cell_bytes;
};

/* The weight of a large collection. It is an estimate from the size alone, not the trees' real memory, so it
 * is the same after a restart, however full the leaves are then. */
size_t editor_tree_weight(enum item_type type, struct collection_size size);

/* An upper bound on the size after an EDIT_PUT, EDIT_INSERT or EDIT_REPLACE. The quick form counts every cell
 * as new. With `looks_up`, a cell that the edit would skip counts nothing, and one that replaces another
 * counts only what it is longer. A shorter one earns no credit, since the edit may name its member again. */
struct collection_size editor_predict(const struct collection *collection, const struct edit *edit,
                                      bool looks_up);
