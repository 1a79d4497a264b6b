/* A B+tree of leaves that counts its cells, so that one is found by its rank as quickly as by its key. The
 * order is by key and then by member. This file finds, and splice.h changes. */
#pragma once

#include "store/index/hash.h"
#include "store/memory/heap.h"
#include "store/types/cell.h"

/* ---- Leaves ---- */

/* A stretch of a large collection's cells, in their order. It is a blob with pages of its own, so it pins no
 * slab, and a save holds it by reference; while that lasts it is not written to.
 *
 *   | struct leaf | cells ... | free | where each cell starts, in 2 bytes |
 */
struct leaf {
    uint32_t capacity; /* for cells and offsets */
    uint32_t used;     /* by cells */
    uint32_t count;
    char cells[];
};

enum {
    LEAF_OVERHEAD_BYTES = sizeof(struct blob) + sizeof(struct leaf),
    LEAF_OFFSET_BYTES = sizeof(uint16_t),
    /* A larger leaf has one cell, which so is never copied for the sake of another. */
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

/* The bytes of the cells before this one, which may be one past the last. */
static inline size_t leaf_offset(const struct leaf *leaf, size_t index) {
    return index < leaf->count ? leaf_offsets(leaf)[index] : leaf->used;
}

/* What those cells take of the capacity. */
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

/* From malloc, and counted in the pool. Only a root is ever empty. */
struct node {
    uint32_t width;
    uint32_t level; /* 0: its children are leaves */
    struct node *next_garbage;
    uint64_t keys[NODE_MOST_CHILDREN]; /* of each child's first cell */
    uint32_t counts[NODE_MOST_CHILDREN];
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

/* Before a cell, or behind the last of a leaf. It lasts until the tree changes. */
struct tree_cursor {
    struct leaf *leaf; /* NULL in an empty tree */
    size_t index;
    struct tree_step {
        struct node *node;
        size_t child;
    } path[TREE_MOST_LEVELS]; /* by level */
};

static inline uint64_t tree_key_of_member(const struct tree *tree, struct bytes member) {
    return hash_key(tree->forest->hasher, 0, member);
}

/* Rises with the score, and is the same for both zeros. */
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

/* Goes to where this key and member are, and returns true, or to where they belong. */
bool tree_seek(const struct tree *tree, uint64_t key, struct bytes member, struct tree_cursor *cursor);

size_t tree_rank(const struct tree *tree, const struct tree_cursor *cursor);

/* To the start of the next leaf, or the end of the one before. False, with no move, if there is none. */
bool tree_change_leaf(const struct tree *tree, struct tree_cursor *cursor, bool forwards);

/* ---- Changing (splice.c) ---- */

/* Takes `removed` cells out of a cursor's leaf, and puts `cell` in their place unless it is empty. */
struct splice {
    size_t removed;
    struct bytes cell;
};

/* Of the trees of one collection. */
struct tree_memory {
    size_t bytes;
    /* Optional. Asked before leaves take more than they did. */
    bool (*may_grow)(struct tree_memory *memory, size_t more_bytes);
};

/* Uses up the cursor. False, with the same cells in the tree, if the memory could not be had. A splice that
 * needs no more room fails only while a save holds the leaf, and the kernel gives none for a copy. */
bool tree_splice(struct tree *tree, struct tree_memory *memory, struct tree_cursor *cursor,
                 struct splice splice);

/* ---- Memory ---- */

void forest_init(struct forest *forest, struct heap *heap, const struct hasher *hasher);
void forest_destroy(struct forest *forest);

/* An empty one. NULL when memory is short. */
struct node *node_create(struct forest *forest, uint32_t level);

/* Leaves its children alone. */
void node_destroy(struct forest *forest, struct node *node);

/* Frees a small tree, and adds a large one to the garbage. NULL is nothing. Thread-safe, like the next. */
void forest_discard(struct forest *forest, struct node *root);

/* Frees one node's leaves. False if there is no garbage. */
bool forest_free_garbage(struct forest *forest);
