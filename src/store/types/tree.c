#include "store/types/tree.h"

#include <stdlib.h>

void tree_seek_rank(const struct tree *tree, size_t rank, struct tree_cursor *cursor) {
    void *below = tree->root;
    for (size_t level = tree->root->level + 1; below && level-- > 0;) {
        struct node *node = below;
        size_t child = 0;
        while (child + 1 < node->width && rank >= node->counts[child]) rank -= node->counts[child++];
        cursor->path[level] = (struct path_entry){node, child};
        below = level > 0 || node->width > 0 ? node->children[child] : NULL;
    }
    cursor->leaf = below;
    cursor->index = rank;
}

static struct bytes first_member(const struct node *node, size_t child) {
    for (; node->level > 0; child = 0) node = node->children[child];
    return cell_member(((const struct leaf *)node->children[child])->cells);
}

/* The last child that starts at or before this key and member, or else the first child. */
static size_t find_child(const struct node *node, uint64_t key, struct bytes member) {
    size_t low = 0;
    for (size_t left = node->width; left > 1; left -= left / 2) {
        size_t middle = low + left / 2;
        bool is_before = node->keys[middle] < key;
        if (UNLIKELY(node->keys[middle] == key))
            is_before = bytes_compare(first_member(node, middle), member) <= 0;
        low = is_before ? middle : low;
    }
    return low;
}

static int64_t key_distance(uint64_t from, uint64_t to) {
    return (int64_t)(to >> 1) - (int64_t)(from >> 1);
}

/* Prefetches together what a search would otherwise miss one by one: the header, the offsets, and the cells
 * around the guessed index. It assumes a leaf of one page, since reading the real size would be the first
 * miss. Always inlined, because GCC drops a call that only prefetches. */
static ALWAYS_INLINE void prefetch_leaf(const struct leaf *leaf, size_t count, double guess) {
    enum { USUAL_CELL_BYTES = 3300, CELL_LINES = 10, OFFSET_LINES = 3 };
    const char *page = (const char *)leaf_blob(leaf);
    size_t index = guess <= 0 ? 0 : guess >= (double)(int64_t)count ? count : (size_t)(int64_t)guess;
    const char *cells =
        page + size_excess(index * USUAL_CELL_BYTES / count, CELL_LINES / 2 * CACHE_LINE_BYTES);
    const char *offsets = page + PAGE_BYTES - (count - index) * LEAF_OFFSET_BYTES - CACHE_LINE_BYTES;
    __builtin_prefetch(page);
    for (size_t line = 0; line < OFFSET_LINES; line++) __builtin_prefetch(offsets + line * CACHE_LINE_BYTES);
    for (size_t line = 0; line < CELL_LINES; line++) __builtin_prefetch(cells + line * CACHE_LINE_BYTES);
}

/* Interpolation search. Hashes are spread evenly between the leaf's first key and `end_key`, and scores often
 * are, so each probe gives a good guess for the next. After too many guesses it falls back to binary
 * search. */
static bool search_leaf(const struct tree *tree, uint64_t key, struct bytes member, uint64_t end_key,
                        struct tree_cursor *cursor) {
    enum { GUESSES_OF_A_HASH = 16, GUESSES_OF_A_SCORE = 5 };
    const struct leaf *leaf = cursor->leaf;
    const struct path_entry *entry = &cursor->path[0];
    uint64_t seen_key = entry->node->keys[entry->child];
    uint32_t count = entry->node->counts[entry->child];
    double cells_per_key = count / ((double)key_distance(seen_key, end_key) + 1);
    int guesses = tree->order == ORDER_HASH                      ? GUESSES_OF_A_HASH
                  : end_key != seen_key && end_key != UINT64_MAX ? GUESSES_OF_A_SCORE
                                                                 : 0;
    prefetch_leaf(leaf, count, (double)key_distance(seen_key, key) * cells_per_key);
    size_t low = 0, probe = 0;
    for (size_t high = count; low < high;) {
        if (guesses-- > 0) {
            double guess = (double)(int64_t)probe + 0.5 + (double)key_distance(seen_key, key) * cells_per_key;
            probe = guess <= 0 ? low : guess >= UINT16_MAX ? high : size_max((size_t)(int64_t)guess, low);
            probe = size_min(probe, high - 1);
        } else {
            probe = (low + high) / 2;
        }
        seen_key = tree_key_of_cell(tree, leaf_cell(leaf, probe));
        int order = seen_key == key  ? bytes_compare(cell_member(leaf_cell(leaf, probe)), member)
                    : seen_key < key ? -1
                                     : 1;
        if (order == 0) {
            cursor->index = probe;
            return true;
        }
        low = order < 0 ? probe + 1 : low;
        high = order < 0 ? high : probe;
    }
    cursor->index = low;
    return false;
}

HOT_PATH bool tree_seek(const struct tree *tree, uint64_t key, struct bytes member,
                        struct tree_cursor *cursor) {
    void *below = tree->root;
    uint64_t end_key = UINT64_MAX;
    for (size_t level = tree->root->level + 1; below && level-- > 0;) {
        struct node *node = below;
        size_t child = find_child(node, key, member);
        cursor->path[level] = (struct path_entry){node, child};
        if (child + 1 < node->width) end_key = node->keys[child + 1];
        below = level > 0 || node->width > 0 ? node->children[child] : NULL;
    }
    cursor->leaf = below;
    cursor->index = 0;
    return below && search_leaf(tree, key, member, end_key, cursor);
}

size_t tree_rank(const struct tree *tree, const struct tree_cursor *cursor) {
    size_t rank = cursor->index;
    for (size_t level = 0; level <= tree->root->level; level++)
        for (size_t child = 0; child < cursor->path[level].child; child++)
            rank += cursor->path[level].node->counts[child];
    return rank;
}

bool tree_change_leaf(const struct tree *tree, struct tree_cursor *cursor, bool forwards) {
    struct path_entry *entry = cursor->path;
    for (; forwards ? entry->child + 1 >= entry->node->width : entry->child == 0; entry++)
        if (entry->node == tree->root) return false;
    entry->child = forwards ? entry->child + 1 : entry->child - 1;
    for (; entry > cursor->path; entry--) {
        struct node *node = entry->node->children[entry->child];
        entry[-1] = (struct path_entry){node, forwards ? 0 : node->width - 1};
    }
    cursor->leaf = entry->node->children[entry->child];
    cursor->index = forwards ? 0 : cursor->leaf->count;
    return true;
}

/* ---- Memory ---- */

void forest_init(struct forest *forest, struct heap *heap, const struct hasher *hasher) {
    *forest = (struct forest){.heap = heap, .hasher = hasher};
    pthread_mutex_init(&forest->mutex, NULL);
}

void forest_destroy(struct forest *forest) {
    while (forest_free_garbage(forest)) continue;
    pthread_mutex_destroy(&forest->mutex);
}

struct node *node_create(struct forest *forest, uint32_t level) {
    struct node *node = malloc(sizeof *node);
    if (!node) return NULL;
    node->width = 0;
    node->level = level;
    pool_recount(&forest->heap->pool, 0, sizeof *node);
    return node;
}

void node_destroy(struct forest *forest, struct node *node) {
    pool_recount(&forest->heap->pool, sizeof *node, 0);
    free(node);
}

/* With the mutex held. */
static void add_garbage(struct forest *forest, struct node *node) {
    node->next_garbage = forest->garbage;
    forest->garbage = node;
}

static void free_with_leaves(struct forest *forest, struct node *node) {
    for (size_t i = 0; i < node->width; i++) blob_unstore(leaf_blob(node->children[i]));
    node_destroy(forest, node);
}

void forest_discard(struct forest *forest, struct node *root) {
    if (!root) return;
    if (root->level == 0) {
        free_with_leaves(forest, root);
        return;
    }
    pthread_mutex_lock(&forest->mutex);
    add_garbage(forest, root);
    pthread_mutex_unlock(&forest->mutex);
}

bool forest_free_garbage(struct forest *forest) {
    if (LIKELY(!atomic_load_explicit(&forest->garbage, memory_order_relaxed))) return false;
    pthread_mutex_lock(&forest->mutex);
    struct node *node = forest->garbage;
    if (node) forest->garbage = node->next_garbage;
    while (node && node->level > 0) {
        struct node *parent = node;
        for (size_t i = 1; i < parent->width; i++) add_garbage(forest, parent->children[i]);
        node = parent->children[0];
        node_destroy(forest, parent);
    }
    pthread_mutex_unlock(&forest->mutex);
    if (node) free_with_leaves(forest, node);
    return node != NULL;
}
