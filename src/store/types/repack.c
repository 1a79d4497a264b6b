#include "store/types/repack.h"

#include "store/memory/record.h"
#include "store/types/collection.h"

/* A save may be reading a leaf, and a huge cell keeps its leaf to itself. */
static bool may_change(const struct leaf *leaf) {
    return !blob_is_shared(leaf_blob(leaf)) && leaf_bytes(leaf) <= LEAF_MOST_SHARED_BYTES;
}

/* Moves as many cells as fit from the start of `from` to the end of `to`. */
static void move_cells(struct leaf *to, struct leaf *from) {
    size_t room = to->capacity - leaf_load(to, to->count), count = 0;
    while (count < from->count && leaf_load(from, count + 1) <= room) count++;
    size_t bytes = leaf_offset(from, count);

    uint16_t *offsets = leaf_offsets(to) - count;
    memmove(offsets, leaf_offsets(to), to->count * sizeof *offsets);
    for (size_t i = 0; i < count; i++) offsets[to->count + i] = (uint16_t)(to->used + leaf_offset(from, i));
    memcpy(to->cells + to->used, from->cells, bytes);
    to->count += (uint32_t)count;
    to->used += (uint32_t)bytes;

    from->count -= (uint32_t)count;
    from->used -= (uint32_t)bytes;
    memmove(from->cells, from->cells + bytes, from->used);
    for (size_t i = 0; i < from->count; i++) leaf_offsets(from)[i] -= (uint16_t)bytes;
}

/* Cells move only between the leaves of this one node. So the node keeps its first cell and its count, and
 * the nodes above need no change. */
static size_t repack_leaves(const struct tree *tree, struct node *node) {
    size_t freed = 0, last = 0;
    for (size_t child = 1; child < node->width; child++) {
        struct leaf *filling = node->children[last], *leaf = node->children[child];
        if (may_change(filling) && may_change(leaf)) move_cells(filling, leaf);
        node->counts[last] = filling->count;
        if (leaf->count == 0) {
            freed += leaf_bytes(leaf);
            blob_unstore(leaf_blob(leaf));
            continue;
        }
        node->children[++last] = leaf;
        node->keys[last] = tree_key_of_cell(tree, leaf->cells);
        node->counts[last] = leaf->count;
    }
    node->width = (uint32_t)size_min(node->width, last + 1);
    return freed;
}

/* NOLINTNEXTLINE(misc-no-recursion): a tree has at most TREE_MOST_LEVELS */
static size_t repack_node(const struct tree *tree, struct node *node, size_t wanted_bytes) {
    if (node->level == 0) return repack_leaves(tree, node);
    size_t freed = 0;
    for (size_t child = 0; child < node->width && freed < wanted_bytes; child++)
        freed += repack_node(tree, node->children[child], wanted_bytes - freed);
    return freed;
}

size_t repack_collection(struct forest *forest, const uint8_t *record, size_t wanted_bytes) {
    if (!record_has_trees(record)) return 0;
    struct collection collection;
    collection_open(&collection, forest, record);
    struct large_value large = large_value_in(record_value(record));
    size_t freed = 0;
    for (size_t i = 0; i < COUNT_OF(large.roots) && freed < wanted_bytes; i++) {
        if (large.roots[i]) freed += repack_node(&collection.trees[i], large.roots[i], wanted_bytes - freed);
    }
    large.tree_bytes = (large.tree_bytes - freed) & (UINT64_MAX >> 8);
    memcpy((char *)record_value(record).data, &large, sizeof large);
    return freed;
}
