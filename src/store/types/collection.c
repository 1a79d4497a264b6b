#include "store/types/collection.h"

#include "base/scan_cursor.h"

enum { POSITION_SHIFT = 64 - SCAN_POSITION_BITS };

void collection_open_empty(struct collection *collection, enum item_type type) {
    collection->type = type;
    collection->count = collection->cell_bytes = 0;
    collection->change_number = 0;
    collection->is_large = false;
    collection->cells = "";
    collection->offsets[0] = 0;
}

void collection_set_trees(struct collection *collection, struct forest *forest, struct node *const roots[2]) {
    collection->is_large = true;
    collection->trees[0] =
        (struct tree){forest, roots[0], collection->type == ITEM_LIST ? ORDER_POSITION : ORDER_HASH};
    collection->trees[1] = (struct tree){forest, roots[1], ORDER_SCORE};
}

void collection_open(struct collection *collection, struct forest *forest, const uint8_t *record) {
    enum item_type type = record_type(record);
    collection_open_empty(collection, type);
    if (record_kind(record) == KIND_LARGE_COLLECTION) {
        struct large_value large = large_value_in(record_value(record));
        collection->count = large.count;
        collection->cell_bytes = large.cell_bytes;
        collection->change_number = large.change_number;
        collection_set_trees(collection, forest, large.roots);
        return;
    }
    struct bytes value = record_value(record);
    memcpy(&collection->change_number, value.data, PACKED_HEADER_BYTES);
    const char *cells = collection->cells = value.data + PACKED_HEADER_BYTES;
    size_t count = 0, cell_bytes = collection->cell_bytes = value.length - PACKED_HEADER_BYTES;
    for (size_t offset = 0; offset < cell_bytes; collection->offsets[++count] = (uint16_t)offset)
        offset += cell_at(type, cells + offset).length;
    collection->count = count;
}

static const char *packed_cell(const struct collection *collection, size_t rank) {
    return collection->cells + collection->offsets[rank];
}

/* Compares the last byte first, since members often share a prefix. */
static bool is_same_member(struct bytes one, struct bytes other) {
    return one.length == other.length &&
           (one.length == 0 ||
            (one.data[one.length - 1] == other.data[one.length - 1] && bytes_equal(one, other)));
}

const char *collection_locate(const struct collection *collection, struct bytes member,
                              struct collection_cursor *cursor) {
    cursor->collection = collection;
    if (collection->is_large) {
        const struct tree *tree = &collection->trees[0];
        bool found = tree_seek(tree, tree_key_of_member(tree, member), member, &cursor->in_tree);
        return found ? tree_cell(&cursor->in_tree) : NULL;
    }
    size_t rank = 0;
    while (rank < collection->count && !is_same_member(cell_member(packed_cell(collection, rank)), member))
        rank++;
    cursor->rank = rank;
    return rank < collection->count ? packed_cell(collection, rank) : NULL;
}

bool collection_find(const struct collection *collection, struct bytes member, struct element *element) {
    struct collection_cursor cursor;
    const char *cell = collection_locate(collection, member, &cursor);
    if (cell && element) *element = cell_element(collection->type, cell);
    return cell != NULL;
}

size_t collection_rank(const struct collection *collection, double score, struct bytes member) {
    if (collection->is_large) {
        struct tree_cursor cursor;
        tree_seek(&collection->trees[1], tree_key_of_score(score), member, &cursor);
        return tree_rank(&collection->trees[1], &cursor);
    }
    size_t low = 0;
    for (size_t high = collection->count; low < high;) {
        size_t middle = (low + high) / 2;
        struct element seen = cell_element(ITEM_SORTED_SET, packed_cell(collection, middle));
        if (seen.score < score || (seen.score == score && bytes_compare(seen.member, member) < 0)) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

void collection_seek(const struct collection *collection, size_t rank, struct collection_cursor *cursor) {
    cursor->collection = collection;
    cursor->rank = rank;
    cursor->in_tree.leaf = NULL;
    if (collection->is_large) tree_seek_rank(collection_ranked_tree(collection), rank, &cursor->in_tree);
}

const char *collection_next_cell(struct collection_cursor *cursor) {
    struct tree_cursor *at = &cursor->in_tree;
    if (!at->leaf) return packed_cell(cursor->collection, cursor->rank++);
    if (at->index == at->leaf->count) tree_change_leaf(collection_ranked_tree(cursor->collection), at, true);
    return leaf_cell(at->leaf, at->index++);
}

const char *collection_previous_cell(struct collection_cursor *cursor) {
    struct tree_cursor *at = &cursor->in_tree;
    if (!at->leaf) return packed_cell(cursor->collection, --cursor->rank);
    if (at->index == 0) tree_change_leaf(collection_ranked_tree(cursor->collection), at, false);
    return leaf_cell(at->leaf, --at->index);
}

struct element collection_at(const struct collection *collection, size_t rank) {
    struct collection_cursor cursor;
    collection_seek(collection, rank, &cursor);
    return collection_advance(&cursor, true);
}

static void visit_cell(const struct collection *collection, const char *cell, element_visitor *visit,
                       void *context) {
    struct element element = cell_element(collection->type, cell);
    visit(context, &element);
}

/* The number of members whose positions are below this one. */
static size_t count_before(const struct collection *collection, uint64_t position) {
    if (position >= SCAN_POSITIONS) return collection->count;
    struct tree_cursor at;
    tree_seek(&collection->trees[0], position << POSITION_SHIFT, bytes_of(""), &at);
    return tree_rank(&collection->trees[0], &at);
}

/* The position at which the page that starts at rank `first` ends. It is the last round position that gives
 * the page at most `count` members, or the next one if the page would otherwise be empty. */
static uint64_t end_of_page(const struct collection *collection, size_t first, size_t count) {
    if (count >= collection->count - first) return SCAN_POSITIONS;
    const struct tree *tree = &collection->trees[0];
    struct tree_cursor at;
    tree_seek_rank(tree, first + count, &at);
    uint64_t grain = SCAN_POSITIONS >> (floor_log2(collection->count) + 1);
    uint64_t end = tree_key_of_cell(tree, tree_cell(&at)) >> POSITION_SHIFT & ~(grain - 1);
    return count_before(collection, end) > first ? end : end + grain;
}

uint64_t collection_scan(const struct collection *collection, uint64_t cursor, size_t count,
                         element_visitor *visit, void *context) {
    if (!collection->is_large) {
        for (size_t rank = 0; rank < collection->count; rank++)
            visit_cell(collection, packed_cell(collection, rank), visit, context);
        return 0;
    }
    const struct tree *tree = &collection->trees[0];
    size_t first = count_before(collection, scan_position_of(cursor));
    uint64_t end = end_of_page(collection, first, count);
    struct tree_cursor at;
    tree_seek_rank(tree, first, &at);
    for (size_t left = count_before(collection, end) - first; left > 0; left--, at.index++) {
        if (at.index == at.leaf->count) tree_change_leaf(tree, &at, true);
        visit_cell(collection, tree_cell(&at), visit, context);
    }
    return scan_cursor_at(end);
}

void collection_visit_cells(const struct collection *collection, cells_visitor *visit, void *context) {
    if (!collection->is_large) {
        visit(context, (struct bytes){collection->cells, collection->cell_bytes}, NULL);
        return;
    }
    const struct tree *tree = collection_ranked_tree(collection);
    struct tree_cursor at;
    tree_seek_rank(tree, 0, &at);
    for (bool more = at.leaf != NULL; more; more = tree_change_leaf(tree, &at, true)) {
        const struct node *node = at.path[0].node;
        for (size_t i = 0; at.path[0].child == 0 && i < node->width; i++)
            __builtin_prefetch(node->children[i], 1);
        visit(context, (struct bytes){at.leaf->cells, at.leaf->used}, leaf_blob(at.leaf));
    }
}
