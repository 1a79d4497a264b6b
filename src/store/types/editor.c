#include "store/types/editor.h"

/* An entry of the undo log. It follows the `old_length` bytes of the cell that was replaced, if there was
 * one. */
struct undo_entry {
    const char *cell; /* the new cell, within the edit */
    size_t rank;      /* in a list */
    size_t old_length;
};

static bool fail(struct editor *editor, enum editor_failure failure) {
    if (editor->failure != EDITOR_BROKEN) editor->failure = failure;
    return false;
}

static char *packed_cells(struct editor *editor) {
    return editor->packed + PACKED_HEADER_BYTES;
}

void editor_begin(struct editor *editor, struct forest *forest, char *space, size_t tree_bytes) {
    struct collection *collection = &editor->collection;
    editor->forest = forest;
    editor->packed = space;
    editor->memory = (struct tree_memory){.bytes = tree_bytes};
    editor->outcome = (struct edit_outcome){0};
    editor->failure = EDITOR_NO_MEMORY;
    editor->is_in_place = collection->is_large;
    editor->undo = (struct buffer){0};
    if (collection->is_large) return;
    bytes_copy(packed_cells(editor), (struct bytes){collection->cells, collection->cell_bytes});
    collection->cells = packed_cells(editor);
}

void editor_end(struct editor *editor) {
    if (editor->undo.memory) buffer_free(&editor->undo);
}

/* ---- One splice, in either form ---- */

static void splice_packed(struct editor *editor, size_t rank, struct splice splice) {
    struct collection *collection = &editor->collection;
    uint16_t *offsets = collection->offsets;
    size_t start = offsets[rank], end = offsets[rank + splice.removed], added = splice.cell.length > 0;
    size_t growth = splice.cell.length - (end - start);
    char *cells = packed_cells(editor);
    if (growth) memmove(cells + start + splice.cell.length, cells + end, collection->cell_bytes - end);
    bytes_copy(cells + start, splice.cell);
    collection->count += added - splice.removed;
    collection->cell_bytes += growth;
    if (added != splice.removed)
        memmove(offsets + rank + added, offsets + rank + splice.removed,
                (collection->count + 1 - rank - added) * sizeof *offsets);
    for (size_t i = rank + added; growth && i <= collection->count; i++)
        offsets[i] = (uint16_t)(offsets[i] + growth);
}

/* Splices the packed cells or the first tree, and updates the collection's totals. */
static bool splice_at(struct editor *editor, struct collection_cursor *cursor, struct splice splice) {
    struct collection *collection = &editor->collection;
    if (!collection->is_large) {
        splice_packed(editor, cursor->rank, splice);
        return true;
    }
    struct tree_cursor *at = &cursor->in_tree;
    size_t old_bytes =
        splice.removed ? leaf_offset(at->leaf, at->index + splice.removed) - leaf_offset(at->leaf, at->index)
                       : 0;
    if (!tree_splice(&collection->trees[0], &editor->memory, at, splice))
        return fail(editor, splice.cell.length ? EDITOR_NO_MEMORY : EDITOR_BROKEN);
    collection->count += (splice.cell.length > 0) - splice.removed;
    collection->cell_bytes += splice.cell.length - old_bytes;
    return true;
}

/* In the second tree of a large sorted set: adds `cell`, or if that is empty, removes the element. */
static bool splice_by_score(struct editor *editor, double score, struct bytes member, struct bytes cell) {
    struct tree *tree = &editor->collection.trees[1];
    struct tree_cursor at;
    tree_seek(tree, tree_key_of_score(score), member, &at);
    return tree_splice(tree, &editor->memory, &at, (struct splice){cell.length == 0, cell}) ||
           fail(editor, cell.length ? EDITOR_NO_MEMORY : EDITOR_BROKEN);
}

static double score_of(const char *cell) {
    return cell_element(ITEM_SORTED_SET, cell).score;
}

/* Puts a cell where find_old_cell has left the cursor, replacing `old` unless that is NULL. On failure the
 * collection is unchanged, or else EDITOR_BROKEN. */
static bool place_cell(struct editor *editor, struct collection_cursor *cursor, const char *old,
                       struct bytes cell) {
    struct collection *collection = &editor->collection;
    if (collection->type != ITEM_SORTED_SET)
        return splice_at(editor, cursor, (struct splice){old != NULL, cell});
    struct element element = cell_element(ITEM_SORTED_SET, cell.data);
    if (!collection->is_large) {
        if (old) splice_packed(editor, cursor->rank, (struct splice){.removed = 1});
        splice_packed(editor, collection_rank(collection, element.score, element.member),
                      (struct splice){0, cell});
        return true;
    }
    /* Add to both trees, and only then remove the old score. If the first tree refuses, remove the new score
     * instead. */
    double old_score = old ? score_of(old) : 0;
    if (!splice_by_score(editor, element.score, element.member, cell)) return false;
    bool is_placed = splice_at(editor, cursor, (struct splice){old != NULL, cell});
    if (is_placed && !old) return true;
    return splice_by_score(editor, is_placed ? old_score : element.score, element.member,
                           (struct bytes){0}) &&
           is_placed;
}

/* ---- Adding ---- */

/* Moves the cursor to where `cell` goes: by its member, or in a list by `rank`. Returns the cell it would
 * replace, or NULL. */
static const char *find_old_cell(const struct collection *collection, struct bytes cell, size_t rank,
                                 bool replaces, struct collection_cursor *cursor) {
    if (collection->type != ITEM_LIST) return collection_locate(collection, cell_member(cell.data), cursor);
    collection_seek(collection, rank, cursor);
    if (!replaces) return NULL;
    return collection->is_large ? tree_cell(&cursor->in_tree) : collection->cells + collection->offsets[rank];
}

OUT_OF_LINE static bool move_to_trees(struct editor *editor) {
    struct collection *collection = &editor->collection;
    bool has_two = collection->type == ITEM_SORTED_SET;
    struct node *roots[2] = {node_create(editor->forest, 0), has_two ? node_create(editor->forest, 0) : NULL};
    struct bytes cells = {collection->cells, collection->cell_bytes};
    collection_set_trees(collection, editor->forest, roots);
    if (!roots[0] || (has_two && !roots[1])) return false;
    editor->memory.bytes = (size_t)(1 + has_two) * sizeof **roots;
    collection->count = collection->cell_bytes = 0;
    while (cells.length > 0) {
        struct bytes cell = cells_take(collection->type, &cells);
        struct collection_cursor cursor;
        find_old_cell(collection, cell, collection->count, false, &cursor);
        if (!place_cell(editor, &cursor, NULL, cell)) return false;
    }
    return true;
}

static bool is_wanted(const struct edit *edit, const char *old, struct bytes cell) {
    if (edit->conditions & (old ? PUT_ONLY_NEW : PUT_ONLY_PRESENT)) return false;
    if (!old || edit->type != ITEM_SORTED_SET) return !old || edit->type != ITEM_SET;
    double old_score = score_of(old), score = score_of(cell.data);
    return score != old_score && !(edit->conditions & (score < old_score ? PUT_ONLY_GREATER : PUT_ONLY_LESS));
}

static bool add_cell(struct editor *editor, const struct edit *edit, struct bytes cell, size_t rank,
                     bool is_last) {
    struct collection *collection = &editor->collection;
    struct collection_cursor cursor;
    const char *old = find_old_cell(collection, cell, rank, edit->kind == EDIT_REPLACE, &cursor);
    if (!is_wanted(edit, old, cell)) return true;
    size_t old_length = old ? cell_at(edit->type, old).length : 0;
    size_t cell_bytes = collection->cell_bytes - old_length + cell.length;
    if (UNLIKELY(cell_bytes > COLLECTION_MOST_BYTES)) return fail(editor, EDITOR_TOO_LONG);
    if (!collection->is_large &&
        UNLIKELY(!collection_could_be_packed(collection->count + !old, cell_bytes))) {
        if (!move_to_trees(editor)) return false;
        old = find_old_cell(collection, cell, rank, edit->kind == EDIT_REPLACE, &cursor);
    }
    size_t logged = buffer_length(&editor->undo);
    /* The last cell needs no entry, since nothing in the edit can fail after it. */
    if (editor->is_in_place && !is_last) {
        buffer_append(&editor->undo, old, old_length);
        buffer_append(&editor->undo, &(struct undo_entry){cell.data, rank, old_length},
                      sizeof(struct undo_entry));
    }
    if (UNLIKELY(editor->undo.failed || !place_cell(editor, &cursor, old, cell))) {
        buffer_truncate(&editor->undo, logged);
        return false;
    }
    ++*(old ? &editor->outcome.updated : &editor->outcome.added);
    return true;
}

static bool add_cells(struct editor *editor, const struct edit *edit) {
    size_t rank = size_min(edit->start, editor->collection.count);
    for (struct bytes cells = edit->cells; cells.length > 0; rank++) {
        if (edit->kind == EDIT_REPLACE && rank == editor->collection.count) break;
        struct bytes cell = cells_take(edit->type, &cells);
        if (!add_cell(editor, edit, cell, rank, cells.length == 0)) return false;
    }
    return true;
}

struct collection_size editor_predict(const struct collection *collection, const struct edit *edit,
                                      bool looks_up) {
    struct collection_size size = {collection->count, collection->cell_bytes};
    bool replaces = edit->kind == EDIT_REPLACE;
    size_t rank = size_min(edit->start, collection->count);
    for (struct bytes cells = edit->cells; cells.length > 0; rank += replaces) {
        if (replaces && rank == collection->count) break;
        struct bytes cell = cells_take(edit->type, &cells);
        struct collection_cursor cursor;
        const char *old = looks_up ? find_old_cell(collection, cell, rank, replaces, &cursor) : NULL;
        if (looks_up && !is_wanted(edit, old, cell)) continue;
        size.count += !old;
        size.cell_bytes += size_excess(cell.length, old ? cell_at(edit->type, old).length : 0);
    }
    return size;
}

/* ---- Removing ---- */

/* The bytes of `member` must not lie in the first tree, which is changed before they are last read. */
static bool remove_member(struct editor *editor, struct bytes member) {
    const struct collection *collection = &editor->collection;
    struct collection_cursor cursor;
    const char *old = collection_locate(collection, member, &cursor);
    if (!old) return true;
    bool has_two = collection->is_large && collection->type == ITEM_SORTED_SET;
    double score = has_two ? score_of(old) : 0;
    return splice_at(editor, &cursor, (struct splice){.removed = 1}) &&
           (!has_two || splice_by_score(editor, score, member, (struct bytes){0}));
}

/* Removes up to `count` elements from rank `start` on, but not past the end of a leaf. Returns how many, or 0
 * on failure. */
static size_t cut_some(struct editor *editor, size_t start, size_t count) {
    struct collection *collection = &editor->collection;
    struct collection_cursor cursor;
    collection_seek(collection, start, &cursor);
    struct tree_cursor *at = &cursor.in_tree;
    if (collection->is_large) count = size_min(count, at->leaf->count - at->index);
    if (!collection->is_large || collection->type == ITEM_LIST)
        return splice_at(editor, &cursor, (struct splice){.removed = count}) ? count : 0;
    for (size_t i = 0; i < count; i++) {
        struct collection_cursor by_member;
        collection_locate(collection, cell_member(leaf_cell(at->leaf, at->index + i)), &by_member);
        if (!splice_at(editor, &by_member, (struct splice){.removed = 1})) return 0;
    }
    if (tree_splice(&collection->trees[1], &editor->memory, at, (struct splice){.removed = count}))
        return count;
    return fail(editor, EDITOR_BROKEN);
}

static bool cut(struct editor *editor, size_t start, size_t count) {
    struct collection *collection = &editor->collection;
    /* No need to remove them one by one: the caller drops an empty collection, and its trees are freed in
     * slices. */
    if (count == collection->count) {
        collection->count = 0;
        return true;
    }
    for (size_t removed = 0; count > 0; count -= removed)
        if ((removed = cut_some(editor, start, count)) == 0) return false;
    return true;
}

static bool remove_equal(struct editor *editor, struct bytes member, size_t most, bool forwards) {
    const struct collection *collection = &editor->collection;
    struct collection_cursor cursor;
    size_t unseen = collection->count;
    collection_seek(collection, forwards ? 0 : unseen, &cursor);
    while (most > 0 && unseen-- > 0) {
        if (!bytes_equal(collection_advance(&cursor, forwards).member, member)) continue;
        size_t rank = forwards ? collection->count - 1 - unseen : unseen;
        if (!cut_some(editor, rank, 1)) return false;
        collection_seek(collection, rank, &cursor);
        most--;
    }
    return true;
}

static bool remove_elements(struct editor *editor, const struct edit *edit) {
    size_t total = editor->collection.count;
    size_t start = size_min(edit->start, total), count = size_min(edit->count, total - start);
    if (edit->kind == EDIT_CUT) return cut(editor, start, count);
    if (edit->kind == EDIT_KEEP && count == 0) return cut(editor, 0, total);
    if (edit->kind == EDIT_KEEP)
        return cut(editor, start + count, total - start - count) && cut(editor, 0, start);
    if (edit->kind != EDIT_REMOVE)
        return remove_equal(editor, cell_member(edit->cells.data), edit->count,
                            edit->kind == EDIT_REMOVE_FIRST);
    for (struct bytes members = edit->cells; members.length > 0;)
        if (!remove_member(editor, cell_member(cells_take(ITEM_SET, &members).data))) return false;
    return true;
}

/* ---- The whole edit ---- */

bool editor_apply(struct editor *editor, const struct edit *edit) {
    size_t old_count = editor->collection.count;
    bool adds = edit->kind == EDIT_PUT || edit->kind == EDIT_INSERT || edit->kind == EDIT_REPLACE;
    if (!(adds ? add_cells(editor, edit) : remove_elements(editor, edit))) {
        /* A removal cannot be undone, but if nothing has been removed yet the collection is still whole. */
        if (!adds && editor->collection.count == old_count) editor->failure = EDITOR_NO_MEMORY;
        return false;
    }
    editor->outcome.count = editor->collection.count;
    editor->outcome.removed = size_excess(old_count, editor->collection.count);
    return true;
}

static bool undo_last_entry(struct editor *editor) {
    const struct collection *collection = &editor->collection;
    struct bytes log = buffer_contents(&editor->undo);
    struct undo_entry entry;
    memcpy(&entry, log.data + log.length - sizeof entry, sizeof entry);
    buffer_truncate(&editor->undo, log.length - sizeof entry - entry.old_length);
    struct bytes old = {log.data + buffer_length(&editor->undo), entry.old_length};
    if (old.length == 0)
        return collection->type == ITEM_LIST ? cut_some(editor, entry.rank, 1) > 0
                                             : remove_member(editor, cell_member(entry.cell));
    struct collection_cursor cursor;
    const char *current = find_old_cell(collection, old, entry.rank, true, &cursor);
    return place_cell(editor, &cursor, current, old);
}

void editor_undo(struct editor *editor) {
    struct collection *collection = &editor->collection;
    if (!editor->is_in_place) {
        for (size_t i = 0; collection->is_large && i < 2; i++)
            forest_discard(editor->forest, collection->trees[i].root);
        return;
    }
    editor->memory.may_grow = NULL;
    while (editor->failure != EDITOR_BROKEN && buffer_length(&editor->undo) > 0)
        if (!undo_last_entry(editor)) editor->failure = EDITOR_BROKEN;
}

static void append_cells(void *end, struct bytes cells, struct blob *blob) {
    (void)blob;
    *(char **)end = bytes_copy(*(char **)end, cells);
}

struct bytes editor_pack(struct editor *editor) {
    const struct collection *collection = &editor->collection;
    char *end = packed_cells(editor);
    if (collection->is_large) collection_visit_cells(collection, append_cells, (void *)&end);
    memcpy(editor->packed, &collection->change_number, PACKED_HEADER_BYTES);
    return (struct bytes){editor->packed, PACKED_HEADER_BYTES + collection->cell_bytes};
}

size_t editor_tree_weight(enum item_type type, struct collection_size size) {
    size_t load = size.cell_bytes + size.count * LEAF_OFFSET_BYTES;
    size_t weight = round_up_to_pages(load + load / 8 + sizeof(struct node));
    return size_min(type == ITEM_SORTED_SET ? 2 * weight : weight, UINT32_MAX);
}

struct large_value editor_large_value(const struct editor *editor) {
    const struct collection *collection = &editor->collection;
    struct collection_size size = {collection->count, collection->cell_bytes};
    return (struct large_value){
        .weight = (uint32_t)editor_tree_weight(collection->type, size),
        .change_number = collection->change_number,
        .count = (uint32_t)collection->count,
        .cell_bytes = (uint32_t)collection->cell_bytes,
        .type = (uint8_t)collection->type,
        .tree_bytes = editor->memory.bytes & (UINT64_MAX >> 8),
        .roots = {collection->trees[0].root, collection->trees[1].root},
    };
}
