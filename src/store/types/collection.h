/* A hash, a set, a sorted set or a list, opened for reading. It points into the item, so it is valid only as
 * long as the item's view is.
 *
 * A small collection is packed: its record's value is a change number of 4 bytes, followed by the cells. A
 * large one lies in trees (tree.h), and its record holds a struct large_value. In a list or a sorted set,
 * ranks give the order of the elements. In a hash or a set they only number the elements, in no particular
 * order. */
#pragma once

#include "store/memory/record.h"
#include "store/types/tree.h"

/* A change to a packed collection walks and copies all of it, so its size is bounded. The product allows 256
 * elements in 8 KiB, 128 in 16 KiB, or 34 in the full 60,000 bytes. */
enum {
    PACKED_HEADER_BYTES = sizeof(uint32_t),
    PACKED_MOST_ELEMENTS = 256,
    PACKED_MOST_BYTES = 60000,
    PACKED_MOST_ELEMENTS_TIMES_BYTES = 2 << 20,
};

#define COLLECTION_MOST_BYTES STORE_MAX_VALUE_BYTES

struct collection {
    enum item_type type;
    size_t count, cell_bytes;
    /* Rises with each edit, so that replaying the journal can skip the edits that a saved collection already
     * has. */
    uint32_t change_number;
    bool is_large;
    /* If large. Only a sorted set has both trees: the first is ordered by member's hash, and the second by
     * score. */
    struct tree trees[2];
    /* If packed. */
    const char *cells;
    uint16_t offsets[PACKED_MOST_ELEMENTS + 1];
};

/* Points at an element, or just past the last. */
struct collection_cursor {
    const struct collection *collection;
    size_t rank; /* if the collection is packed */
    struct tree_cursor in_tree;
};

static inline bool collection_could_be_packed(size_t count, size_t cell_bytes) {
    return count <= PACKED_MOST_ELEMENTS && cell_bytes <= PACKED_MOST_BYTES &&
           count * cell_bytes <= PACKED_MOST_ELEMENTS_TIMES_BYTES;
}

static inline struct tree *collection_ranked_tree(const struct collection *collection) {
    return (struct tree *)&collection->trees[collection->type == ITEM_SORTED_SET];
}

void collection_open_empty(struct collection *collection, enum item_type type);
void collection_open(struct collection *collection, struct forest *forest, const uint8_t *record);

/* Makes the collection a large one, with these roots. */
void collection_set_trees(struct collection *collection, struct forest *forest, struct node *const roots[2]);

/* Not for a list. Returns the member's cell, or NULL. The cursor is left at the cell, or where a new one
 * would go. In a large sorted set it points into the first tree, and in a packed one a new member's rank
 * comes from collection_rank instead. */
const char *collection_locate(const struct collection *collection, struct bytes member,
                              struct collection_cursor *cursor);

/* Not for a list. `element` may be NULL. */
bool collection_find(const struct collection *collection, struct bytes member, struct element *element);

/* How many elements of a sorted set come before this score and member. */
size_t collection_rank(const struct collection *collection, double score, struct bytes member);

void collection_seek(const struct collection *collection, size_t rank, struct collection_cursor *cursor);

/* Each moves the cursor over one cell, which must exist, and returns that cell. */
const char *collection_next_cell(struct collection_cursor *cursor);
const char *collection_previous_cell(struct collection_cursor *cursor);

static inline struct element collection_advance(struct collection_cursor *cursor, bool forwards) {
    return cell_element(cursor->collection->type,
                        forwards ? collection_next_cell(cursor) : collection_previous_cell(cursor));
}

struct element collection_at(const struct collection *collection, size_t rank);

typedef void element_visitor(void *context, const struct element *element);

/* Not for a list. Visits about `count` elements from `cursor` on (base/scan_cursor.h), or all of a packed
 * collection. Returns the next cursor, or 0 at the end. A full scan visits every member that is present from
 * its start to its end. */
uint64_t collection_scan(const struct collection *collection, uint64_t cursor, size_t count,
                         element_visitor *visit, void *context);

/* If `blob` is not NULL, the visitor may hold it to keep the cells valid and unchanged. */
typedef void cells_visitor(void *context, struct bytes cells, struct blob *blob);

/* Visits all cells in rank order, a leaf at a time. It reads only each leaf's header, so it is quick even for
 * a huge collection. */
void collection_visit_cells(const struct collection *collection, cells_visitor *visit, void *context);
