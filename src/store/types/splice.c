/* Changes a tree. Every change is a splice: some cells of one leaf are removed, and at most one is inserted.
 *
 * Most splices happen in place, and only update the counts and keys on the path to the root. If the leaf is
 * full, has become sparse, or is held by a save, its cells are spread instead: they are copied into new
 * leaves, often together with those of up to four neighbours. Sharing with neighbours keeps leaves about nine
 * tenths full, where splitting a full leaf in two would leave them half empty. A spread is planned first,
 * then its leaves are built, and only then do they replace the old ones. So a lack of memory changes no
 * cell. */
#include "store/types/tree.h"

/* ---- One leaf ---- */

/* A leaf for exactly `count` cells, which the caller must then put. NULL when the kernel gives no memory. */
static struct leaf *leaf_create(struct heap *heap, size_t load, size_t count) {
    struct blob *blob = heap_create_paged(heap, sizeof(struct leaf) + load);
    if (!blob) return NULL;
    struct leaf *leaf = (struct leaf *)(void *)blob_data(blob);
    *leaf = (struct leaf){(uint32_t)(blob_capacity(blob) - sizeof *leaf), 0, (uint32_t)count};
    return leaf;
}

/* This and leaf_put_from append to a new leaf that has `index` cells so far, and return the next index. */
static size_t leaf_put(struct leaf *leaf, size_t index, struct bytes cell) {
    leaf_offsets(leaf)[index] = (uint16_t)leaf->used;
    bytes_copy(leaf->cells + leaf->used, cell);
    leaf->used += (uint32_t)cell.length;
    return index + 1;
}

/* Adds `shift` to four offsets at a time. Every result fits in 16 bits, so none disturbs its neighbour. */
static void shift_offsets(uint16_t *to, const uint16_t *from, size_t count, int64_t shift) {
    size_t done = 0;
    for (uint64_t four = 0; done + 4 <= count; done += 4) {
        memcpy(&four, from + done, sizeof four);
        four += (uint64_t)shift * 0x0001000100010001;
        memcpy(to + done, &four, sizeof four);
    }
    for (; done < count; done++) to[done] = (uint16_t)(from[done] + shift);
}

static size_t leaf_put_from(struct leaf *leaf, size_t index, const struct leaf *source, size_t first,
                            size_t count) {
    size_t start = leaf_offset(source, first), bytes = leaf_offset(source, first + count) - start;
    shift_offsets(leaf_offsets(leaf) + index, leaf_offsets(source) + first, count,
                  (int64_t)leaf->used - (int64_t)start);
    memcpy(leaf->cells + leaf->used, source->cells + start, bytes);
    leaf->used += (uint32_t)bytes;
    return index + count;
}

static bool leaf_can_splice(const struct leaf *leaf, size_t index, size_t removed, struct bytes cell) {
    size_t kept = leaf_load(leaf, leaf->count) - leaf_load(leaf, index + removed) + leaf_load(leaf, index);
    return kept + (cell.length ? cell.length + LEAF_OFFSET_BYTES : 0) <= leaf->capacity &&
           (leaf->capacity < LEAF_MOST_SHARED_BYTES || kept == 0);
}

static void leaf_splice(struct leaf *leaf, size_t index, size_t removed, struct bytes cell) {
    size_t start = leaf_offset(leaf, index), end = leaf_offset(leaf, index + removed);
    size_t added = cell.length > 0, behind = leaf->count - index - removed, bytes_behind = leaf->used - end;
    uint16_t *offsets = leaf_offsets(leaf);
    int64_t shift = (int64_t)(start + cell.length) - (int64_t)end;
    leaf->count = (uint32_t)(index + added + behind);
    leaf->used = (uint32_t)(leaf->used + shift);
    /* Move the offsets first, since the cells may grow into space that offsets have left. */
    if (shift) shift_offsets(offsets + index + removed, offsets + index + removed, behind, shift);
    if (added != removed) memmove(leaf_offsets(leaf), offsets, index * LEAF_OFFSET_BYTES);
    if (added) leaf_offsets(leaf)[index] = (uint16_t)start;
    if (shift) memmove(leaf->cells + start + cell.length, leaf->cells + end, bytes_behind);
    bytes_copy(leaf->cells + start, cell);
}

/* ---- Spreading: which cells ---- */

enum {
    FEWEST_CELLS = 8, /* a leaf gets more pages if it needs them to hold this many cells */
    SLACK_SHARE = 32, /* of a new leaf stays free, or the next insertion would spread it again */
    SPREAD_MOST_OLD_LEAVES = 5,
    SPREAD_MOST_NEW_LEAVES = NODE_MOST_CHILDREN / 2,
    USUAL_MOST_LEAVES = SPREAD_MOST_OLD_LEAVES + 1,
};

struct spread {
    size_t first_old, old_count; /* the leaves to replace, as children of the cursor's lowest node */
    size_t old_bytes, new_bytes;
    size_t new_count;
    struct leaf *new_leaves[SPREAD_MOST_NEW_LEAVES];

    /* The cells to lay out, in order, as runs from the old leaves; and how many of them each new leaf
     * gets. */
    struct bytes cell;
    size_t run_count, cells, load;
    struct cell_run {
        const struct leaf *leaf; /* NULL for the inserted cell */
        size_t first, end;
    } runs[SPREAD_MOST_OLD_LEAVES + 2];
    struct cut {
        size_t cells, load;
    } cuts[SPREAD_MOST_NEW_LEAVES];
};

static size_t run_load(const struct spread *spread, const struct cell_run *run, size_t first, size_t end) {
    if (!run->leaf) return (end - first) * (spread->cell.length + LEAF_OFFSET_BYTES);
    return leaf_load(run->leaf, end) - leaf_load(run->leaf, first);
}

static void add_run(struct spread *spread, const struct leaf *leaf, size_t first, size_t end) {
    if (first == end) return;
    struct cell_run *run = &spread->runs[spread->run_count++];
    *run = (struct cell_run){leaf, first, end};
    spread->cells += end - first;
    spread->load += run_load(spread, run, first, end);
}

/* Whether the leaf holds one huge cell, and so never takes part in a neighbour's spread. */
static bool is_lone(const struct leaf *leaf) {
    return leaf_bytes(leaf) > LEAF_MOST_SHARED_BYTES;
}

/* Adds the neighbouring leaf on one side to the spread. False if there is none, or it would make the spread
 * too large. */
static bool widen(struct spread *spread, const struct node *node, bool forwards, size_t most_bytes) {
    size_t child = forwards ? spread->first_old + spread->old_count : spread->first_old - 1;
    if (child >= node->width || spread->old_count == SPREAD_MOST_OLD_LEAVES) return false;
    const struct leaf *leaf = node->children[child];
    if (is_lone(leaf) || spread->old_bytes + leaf_bytes(leaf) > most_bytes) return false;
    spread->first_old -= !forwards;
    spread->old_count++;
    spread->old_bytes += leaf_bytes(leaf);
    return true;
}

static bool is_at_an_end(const struct tree *tree, const struct tree_cursor *cursor) {
    bool is_first = cursor->index == 0, is_last = cursor->index == cursor->leaf->count;
    for (const struct path_entry *entry = cursor->path; entry <= cursor->path + tree->root->level; entry++) {
        is_first &= entry->child == 0;
        is_last &= entry->child + 1 == entry->node->width;
    }
    return is_first || is_last;
}

static void choose_old_leaves(struct spread *spread, const struct tree *tree,
                              const struct tree_cursor *cursor, struct splice splice) {
    const struct leaf *leaf = cursor->leaf;
    const struct node *node = cursor->path[0].node;
    bool is_change = splice.removed || splice.cell.length, only_adds = is_change && !splice.removed;
    bool fits = is_change && leaf_can_splice(leaf, cursor->index, splice.removed, splice.cell);
    /* Insertions at either end, such as pushes and rising scores, start a new leaf and leave the full one as
     * it is. */
    bool is_push = only_adds && tree->order != ORDER_HASH && is_at_an_end(tree, cursor);
    spread->first_old = cursor->path[0].child;
    if (only_adds && !fits && (is_lone(leaf) || (is_push && leaf->count >= FEWEST_CELLS))) {
        spread->first_old += cursor->index > 0;
        widen(spread, node, cursor->index > 0, is_push ? 0 : LEAF_MOST_SHARED_BYTES);
        return;
    }
    spread->old_count = 1;
    spread->old_bytes = leaf_bytes(leaf);
    size_t most_bytes = SPREAD_MOST_OLD_LEAVES * leaf_bytes(leaf);
    for (bool widens = !fits && !is_push && !is_lone(leaf); widens;) {
        widens = widen(spread, node, false, most_bytes);
        widens |= widen(spread, node, true, most_bytes);
    }
}

static void list_runs(struct spread *spread, const struct tree_cursor *cursor, struct splice splice) {
    const struct path_entry *entry = &cursor->path[0];
    size_t added = splice.cell.length > 0, end = spread->first_old + spread->old_count;
    if (entry->child < spread->first_old) add_run(spread, NULL, 0, added);
    for (size_t child = spread->first_old; child < end; child++) {
        const struct leaf *leaf = entry->node->children[child];
        size_t first = 0;
        if (child == entry->child) {
            add_run(spread, leaf, 0, cursor->index);
            add_run(spread, NULL, 0, added);
            first = cursor->index + splice.removed;
        }
        add_run(spread, leaf, first, leaf->count);
    }
    if (entry->child >= end) add_run(spread, NULL, 0, added);
}

/* ---- Spreading: where to cut ---- */

/* The load of the spread's first `cells` cells. */
static size_t load_before(const struct spread *spread, size_t cells) {
    size_t load = 0;
    for (const struct cell_run *run = spread->runs; cells > 0; run++) {
        size_t taken = size_min(cells, run->end - run->first);
        load += run_load(spread, run, run->first, run->first + taken);
        cells -= taken;
    }
    return load;
}

/* How many cells from the start have at most this load. */
static size_t cells_within(const struct spread *spread, size_t load) {
    size_t cells = 0;
    for (const struct cell_run *run = spread->runs; run < spread->runs + spread->run_count; run++) {
        size_t whole = run_load(spread, run, run->first, run->end), low = run->first;
        if (whole <= load) {
            load -= whole;
            cells += run->end - run->first;
            continue;
        }
        for (size_t left = run->end - run->first; left > 1; left -= left / 2)
            low += run_load(spread, run, run->first, low + left / 2) <= load ? left / 2 : 0;
        return cells + low - run->first;
    }
    return cells;
}

/* Divides the cells evenly among as few leaves as leave some slack. Any two neighbouring new leaves together
 * hold about a full leaf's load or more, which keeps their number within SPREAD_MOST_NEW_LEAVES. */
static void plan_cuts(struct spread *spread) {
    size_t wanted =
        size_max(spread->load / spread->cells * FEWEST_CELLS, spread->load / (USUAL_MOST_LEAVES + 1));
    size_t capacity = size_min(leaf_bytes_for(wanted), LEAF_MOST_SHARED_BYTES) - LEAF_OVERHEAD_BYTES;
    size_t usual_load = capacity - capacity / SLACK_SHARE;
    for (struct cut done = {0}; done.cells < spread->cells;) {
        size_t left = spread->load - done.load;
        size_t share = left <= capacity ? left : left / ((left + usual_load - 1) / usual_load);
        size_t end = cells_within(spread, done.load + share) + 1;
        end = size_max(size_min(end, cells_within(spread, done.load + capacity)), done.cells + 1);
        struct cut cut = {end - done.cells, load_before(spread, end) - done.load};
        spread->cuts[spread->new_count++] = cut;
        spread->new_bytes += leaf_bytes_for(cut.load);
        done = (struct cut){end, done.load + cut.load};
    }
}

static void spread_plan(struct spread *spread, const struct tree *tree, const struct tree_cursor *cursor,
                        struct splice splice) {
    *spread = (struct spread){.cell = splice.cell};
    if (cursor->leaf) choose_old_leaves(spread, tree, cursor, splice);
    list_runs(spread, cursor, splice);
    if (spread->cells) plan_cuts(spread);
}

/* ---- Spreading: copying ---- */

/* Makes the planned leaves. False, with none made, when the kernel gives no memory. */
static bool spread_build(struct spread *spread, struct heap *heap) {
    struct cell_run *run = spread->runs;
    for (size_t made = 0; made < spread->new_count; made++) {
        struct leaf *leaf = leaf_create(heap, spread->cuts[made].load, spread->cuts[made].cells);
        if (!leaf) {
            while (made-- > 0) blob_unstore(leaf_blob(spread->new_leaves[made]));
            return false;
        }
        spread->new_leaves[made] = leaf;
        for (size_t index = 0; index < leaf->count; run += run->first == run->end) {
            size_t taken = size_min(leaf->count - index, run->end - run->first);
            index = run->leaf ? leaf_put_from(leaf, index, run->leaf, run->first, taken)
                              : leaf_put(leaf, index, spread->cell);
            run->first += taken;
        }
    }
    return true;
}

/* ---- Nodes ---- */

enum { MOST_MERGED_CHILDREN = NODE_MOST_CHILDREN * 3 / 4 };

static void move_children(struct node *to, size_t at, const struct node *from, size_t first, size_t count) {
    memmove(to->keys + at, from->keys + first, count * sizeof *to->keys);
    memmove(to->counts + at, from->counts + first, count * sizeof *to->counts);
    memmove((void *)(to->children + at), (const void *)(from->children + first),
            count * sizeof *to->children);
}

/* Replaces `removed` children by room for `added`, which the caller fills in. */
static void replace_children(struct node *node, size_t first, size_t removed, size_t added) {
    move_children(node, first + added, node, first + removed, node->width - first - removed);
    node->width = (uint32_t)(node->width - removed + added);
}

static void set_child(struct node *parent, size_t child, struct node *node) {
    uint32_t count = 0;
    for (size_t i = 0; i < node->width; i++) count += node->counts[i];
    parent->keys[child] = node->keys[0];
    parent->counts[child] = count;
    parent->children[child] = node;
}

static struct node *add_node(struct tree *tree, struct tree_memory *memory, uint32_t level) {
    struct node *node = level < TREE_MOST_LEVELS ? node_create(tree->forest, level) : NULL;
    if (node) memory->bytes += sizeof *node;
    return node;
}

static void drop_node(struct tree *tree, struct tree_memory *memory, struct node *node) {
    memory->bytes -= sizeof *node;
    node_destroy(tree->forest, node);
}

/* Splits the cursor's lowest node in two. If its parent is full too, splits instead the lowest ancestor whose
 * parent has room, and the caller tries again. */
static bool split_node(struct tree *tree, struct tree_memory *memory, struct tree_cursor *cursor) {
    struct path_entry *entry = cursor->path;
    while (entry->node != tree->root && entry[1].node->width == NODE_MOST_CHILDREN) entry++;
    struct node *lower = entry->node, *upper = add_node(tree, memory, lower->level);
    if (!upper) return false;
    if (lower == tree->root) {
        struct node *root = add_node(tree, memory, lower->level + 1);
        if (!root) {
            drop_node(tree, memory, upper);
            return false;
        }
        root->width = 1;
        entry[1] = (struct path_entry){tree->root = root, 0};
    }
    upper->width = lower->width / 2;
    lower->width -= upper->width;
    move_children(upper, 0, lower, lower->width, upper->width);
    replace_children(entry[1].node, entry[1].child, 1, 2);
    set_child(entry[1].node, entry[1].child, lower);
    set_child(entry[1].node, entry[1].child + 1, upper);
    return true;
}

/* Merges this child with the next, if there is one and both are small. */
static void merge_nodes(struct tree *tree, struct tree_memory *memory, struct node *parent, size_t child) {
    if (child >= parent->width - 1) return;
    struct node *lower = parent->children[child], *upper = parent->children[child + 1];
    if (lower->width + upper->width > MOST_MERGED_CHILDREN) return;
    move_children(lower, lower->width, upper, 0, upper->width);
    lower->width += upper->width;
    drop_node(tree, memory, upper);
    replace_children(parent, child, 2, 1);
    set_child(parent, child, lower);
}

/* After the leaves of the cursor's lowest node have changed: updates keys and counts up to the root, and
 * drops or merges nodes that have become small. */
static void repair_path(struct tree *tree, struct tree_memory *memory, const struct tree_cursor *cursor) {
    for (size_t level = 1; level <= tree->root->level; level++) {
        struct node *node = cursor->path[level - 1].node, *parent = cursor->path[level].node;
        size_t child = cursor->path[level].child;
        if (node->width == 0) {
            drop_node(tree, memory, node);
            replace_children(parent, child, 1, 0);
            continue;
        }
        set_child(parent, child, node);
        if (node->width >= NODE_MOST_CHILDREN / 2) continue;
        merge_nodes(tree, memory, parent, child);
        if (child > 0) merge_nodes(tree, memory, parent, child - 1);
    }
    while (tree->root->level > 0 && tree->root->width == 1) {
        struct node *root = tree->root;
        tree->root = root->children[0];
        drop_node(tree, memory, root);
    }
}

/* ---- The whole splice ---- */

static void swap_leaves(struct tree *tree, struct tree_memory *memory, const struct tree_cursor *cursor,
                        const struct spread *spread) {
    struct node *node = cursor->path[0].node;
    for (size_t i = 0; i < spread->old_count; i++)
        blob_unstore(leaf_blob(node->children[spread->first_old + i]));
    replace_children(node, spread->first_old, spread->old_count, spread->new_count);
    for (size_t i = 0; i < spread->new_count; i++) {
        struct leaf *leaf = spread->new_leaves[i];
        node->keys[spread->first_old + i] = tree_key_of_cell(tree, leaf->cells);
        node->counts[spread->first_old + i] = leaf->count;
        node->children[spread->first_old + i] = leaf;
    }
    memory->bytes += spread->new_bytes - spread->old_bytes;
    repair_path(tree, memory, cursor);
}

/* An empty splice asks to merge a sparse leaf with its neighbours, which is done only if it frees memory. */
OUT_OF_LINE static bool splice_into_new_leaves(struct tree *tree, struct tree_memory *memory,
                                               struct tree_cursor *cursor, struct splice splice) {
    struct spread spread;
    for (;;) {
        spread_plan(&spread, tree, cursor, splice);
        if (!splice.removed && !splice.cell.length && spread.new_bytes >= spread.old_bytes) return true;
        if (cursor->path[0].node->width - spread.old_count + spread.new_count <= NODE_MOST_CHILDREN) break;
        size_t rank = tree_rank(tree, cursor);
        if (!split_node(tree, memory, cursor)) return false;
        tree_seek_rank(tree, rank, cursor);
    }
    if (splice.cell.length && spread.new_bytes > spread.old_bytes && memory->may_grow &&
        !memory->may_grow(memory, spread.new_bytes - spread.old_bytes))
        return false;
    if (!spread_build(&spread, tree->forest->heap)) return false;
    swap_leaves(tree, memory, cursor, &spread);
    return true;
}

/* Whether a leaf that has shrunk is sparse enough to merge. One that is being popped from will soon be empty
 * anyway, so it has to be much sparser. */
static bool is_worth_spreading(const struct tree *tree, const struct leaf *leaf, size_t index) {
    bool is_popped = tree->order != ORDER_HASH && (index == 0 || index == leaf->count) && leaf->count > 1;
    return leaf_load(leaf, leaf->count) < leaf->capacity / (is_popped ? 8 : 2);
}

bool tree_splice(struct tree *tree, struct tree_memory *memory, struct tree_cursor *cursor,
                 struct splice splice) {
    struct leaf *leaf = cursor->leaf;
    if (UNLIKELY(!leaf || (!splice.cell.length && splice.removed == leaf->count) ||
                 !leaf_can_splice(leaf, cursor->index, splice.removed, splice.cell) ||
                 blob_is_shared(leaf_blob(leaf))))
        return splice_into_new_leaves(tree, memory, cursor, splice);

    uint32_t old_count = leaf->count, old_used = leaf->used;
    leaf_splice(leaf, cursor->index, splice.removed, splice.cell);
    bool is_first = cursor->index == 0 && tree->order != ORDER_POSITION;
    uint64_t key = is_first ? tree_key_of_cell(tree, leaf->cells) : 0;
    for (struct path_entry *entry = cursor->path; entry <= cursor->path + tree->root->level; entry++) {
        entry->node->counts[entry->child] += leaf->count - old_count;
        if (is_first) entry->node->keys[entry->child] = key;
        is_first &= entry->child == 0;
    }
    if (leaf->used < old_used && is_worth_spreading(tree, leaf, cursor->index))
        splice_into_new_leaves(tree, memory, cursor, (struct splice){0});
    return true;
}
