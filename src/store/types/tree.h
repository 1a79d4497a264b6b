/* The counted B+tree that holds a large collection.
 *
 * The cells lie in leaves, usually of one page. For each child, an inner node has the key of the child's
 * first cell and the number of cells below it. The counts let a cell be found by its rank as quickly as by
 * its key, so one structure serves all types. A key is 64 bits: the hash of the member in hashes and sets,
 * the score in a sorted set's ranking, and always 0 in a list, which is searched by rank alone. Cells with
 * equal keys are ordered by member, except in a list.
 *
 * tree.c searches and frees trees, and splice.c changes them. */
#pragma once

#include "store/index/hash.h"
#include "store/memory/heap.h"
#include "store/types/cell.h"

/* ---- Leaves ---- */

/* A leaf holds consecutive cells, and an array of their offsets for searching:
 *
 *   | struct leaf | cells ... | free | where each cell starts, in 2 bytes |
 *
 * A leaf is a blob, so a save can hold it by reference without copying it. While it is held, a change goes to
 * a new leaf. */
struct leaf {
    uint32_t capacity; /* for cells and offsets */
    uint32_t used;     /* by cells */
    uint32_t count;
    char cells[];
};

enum {
    LEAF_OVERHEAD_BYTES = sizeof(struct blob) + sizeof(struct leaf),
    LEAF_OFFSET_BYTES = sizeof(uint16_t),
    /* A larger leaf holds a single cell, so that a huge cell is never copied because a neighbour changed. */
    LEAF_MOST_SHARED_BYTES = 32 << 10,
};

static inline struct blob *leaf_blob(const struct leaf *leaf) {
    return (struct blob *)(void *)((char *)leaf - offsetof(struct blob, data));
}

static inline uint16_t *leaf_offsets(const struct leaf *leaf) {
    return (uint16_t *)(void *)(leaf->cells + leaf->capacity) - leaf->count;
}

static inline const char *leaf_cell(const struct leaf *leaf, size_t index) {
    return leaf->cells + leaf_offsets(leaf)[index];
}

/* The bytes of the cells before `index`, which may be one past the last. */
static inline size_t leaf_offset(const struct leaf *leaf, size_t index) {
    return index < leaf->count ? leaf_offsets(leaf)[index] : leaf->used;
}

/* The load of the cells before `index`: the capacity that they use, with their offsets. */
static inline size_t leaf_load(const struct leaf *leaf, size_t index) {
    return leaf_offset(leaf, index) + index * LEAF_OFFSET_BYTES;
}

static inline size_t leaf_bytes(const struct leaf *leaf) {
    return round_up_to_pages(LEAF_OVERHEAD_BYTES + (size_t)leaf->capacity);
}

static inline size_t leaf_bytes_for(size_t load) {
    return heap_paged_weight_for(sizeof(struct leaf) + load);
}

/* ---- Trees ---- */

enum { NODE_MOST_CHILDREN = 32, TREE_MOST_LEVELS = 10 };

/* An inner node. It comes from malloc, and is counted in the pool. Only a root is ever empty. */
struct node {
    uint32_t width; /* the number of children */
    uint32_t level; /* 0: its children are leaves */
    struct node *next_garbage;
    uint64_t keys[NODE_MOST_CHILDREN];   /* of each child's first cell */
    uint32_t counts[NODE_MOST_CHILDREN]; /* of the cells below each child */
    void *children[NODE_MOST_CHILDREN];
};

/* What all trees share. */
struct forest {
    struct heap *heap;
    const struct hasher *hasher;
    pthread_mutex_t mutex;
    struct node *_Atomic garbage; /* subtrees that are yet to be freed */
};

enum tree_order {
    ORDER_POSITION, /* every key is 0, and members are not compared */
    ORDER_HASH,
    ORDER_SCORE,
};

struct tree {
    struct forest *forest;
    struct node *root;
    enum tree_order order;
};

/* Points at a cell, or just past the last cell of a leaf. Any change to the tree invalidates it. */
struct tree_cursor {
    struct leaf *leaf; /* NULL in an empty tree */
    size_t index;
    struct path_entry {
        struct node *node;
        size_t child;
    } path[TREE_MOST_LEVELS]; /* by level, from the leaf's parent up to the root */
};

static inline uint64_t tree_key_of_member(const struct tree *tree, struct bytes member) {
    return hash_key(tree->forest->hasher, 0, member);
}

/* Maps scores to integers in the same order. 0.0 and -0.0 get the same key. */
static inline uint64_t tree_key_of_score(double score) {
    uint64_t bits = 0;
    if (score != 0) memcpy(&bits, &score, sizeof bits);
    return bits >> 63 ? ~bits : bits | (uint64_t)1 << 63;
}

static inline uint64_t tree_key_of_cell(const struct tree *tree, const char *cell) {
    if (tree->order == ORDER_HASH) return tree_key_of_member(tree, cell_member(cell));
    return tree->order == ORDER_SCORE ? tree_key_of_score(cell_element(ITEM_SORTED_SET, cell).score) : 0;
}

static inline const char *tree_cell(const struct tree_cursor *cursor) {
    return leaf_cell(cursor->leaf, cursor->index);
}

/* `rank` is at most the number of cells. */
void tree_seek_rank(const struct tree *tree, size_t rank, struct tree_cursor *cursor);

/* True, with the cursor at the cell, if the tree has this key and member. Otherwise the cursor is where they
 * would be inserted. */
bool tree_seek(const struct tree *tree, uint64_t key, struct bytes member, struct tree_cursor *cursor);

size_t tree_rank(const struct tree *tree, const struct tree_cursor *cursor);

/* Moves to the start of the next leaf, or to the end of the previous one. False, without moving, if there is
 * none. */
bool tree_change_leaf(const struct tree *tree, struct tree_cursor *cursor, bool forwards);

/* ---- Changing (splice.c) ---- */

/* Removes `removed` cells at the cursor, all from its leaf, and inserts `cell` there unless it is empty. */
struct splice {
    size_t removed;
    struct bytes cell;
};

/* The memory of one collection's trees. */
struct tree_memory {
    size_t bytes;
    /* Optional. Asked before an insertion makes the leaves take more memory; false refuses the splice. */
    bool (*may_grow)(struct tree_memory *memory, size_t more_bytes);
};

/* Invalidates the cursor. False, with the tree's cells unchanged, if memory was refused. Even a removal can
 * fail that way, when a save holds the leaf and the kernel gives no memory for the copy. */
bool tree_splice(struct tree *tree, struct tree_memory *memory, struct tree_cursor *cursor,
                 struct splice splice);

/* ---- Memory ---- */

void forest_init(struct forest *forest, struct heap *heap, const struct hasher *hasher);
void forest_destroy(struct forest *forest);

/* An empty node, or NULL when memory is short. */
struct node *node_create(struct forest *forest, uint32_t level);

/* Does not free the node's children. */
void node_destroy(struct forest *forest, struct node *node);

/* Frees a tree of one node at once. A larger tree would take too long, and joins the garbage. Accepts NULL.
 * Thread-safe. */
void forest_discard(struct forest *forest, struct node *root);

/* Frees one slice of the garbage: the leaves of one node. False if there is no garbage. Thread-safe. */
bool forest_free_garbage(struct forest *forest);
