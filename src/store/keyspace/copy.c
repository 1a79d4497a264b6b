/* Copying an item to another key. The copy has the source's form, so nothing is decompressed or sorted, and
 * it takes no memory beside the copy itself. */
#include "store/keyspace/write.h"
#include "store/reclaim/admission.h"
#include "store/types/tree.h"

/* ---- The trees of a large collection ---- */

struct tree_copy {
    struct store_access *access;
    struct forest *forest;
    enum store_result result;
};

static bool make_room(struct tree_copy *copy, size_t bytes) {
    struct need need = {.growth_bytes = (int64_t)bytes, .taken_bytes = bytes, .is_part_of_large = true};
    copy->result = admission_make_room_first(copy->access, &need);
    return copy->result == STORE_OK;
}

static struct leaf *copy_leaf(struct tree_copy *copy, const struct leaf *leaf) {
    size_t bytes = sizeof *leaf + leaf->capacity;
    if (!make_room(copy, leaf_bytes(leaf))) return NULL;
    struct blob *blob = heap_create_paged(copy->forest->heap, bytes);
    return blob ? memcpy(blob_data(blob), leaf, bytes) : NULL;
}

/* NULL on failure. Leaves and nodes never move, so making room does not disturb the walk. */
/* NOLINTNEXTLINE(misc-no-recursion): a tree has at most TREE_MOST_LEVELS */
static struct node *copy_node(struct tree_copy *copy, const struct node *node) {
    struct node *twin = node_create(copy->forest, node->level);
    if (!twin) return NULL;
    for (size_t i = 0; i < node->width; i++) {
        twin->keys[i] = node->keys[i];
        twin->counts[i] = node->counts[i];
        twin->children[i] = node->level ? (void *)copy_node(copy, node->children[i])
                                        : (void *)copy_leaf(copy, node->children[i]);
        if (!twin->children[i]) {
            (i ? forest_discard : node_destroy)(copy->forest, twin);
            return NULL;
        }
        twin->width++;
    }
    return twin;
}

/* `value` is where the record's struct large_value lies. It gets the new roots. */
static enum store_result write_with_trees(struct write *write, char *value) {
    struct store_access *access = write->cursor.access;
    const struct large_value source = large_value_in(write->record.value);
    struct large_value large = source;
    struct tree_copy copy = {access, &access->store->memory->forest, STORE_OK};
    for (size_t i = 0; i < COUNT_OF(large.roots); i++) {
        bool is_wanted = source.roots[i] && copy.result == STORE_OK;
        large.roots[i] = is_wanted ? copy_node(&copy, source.roots[i]) : NULL;
        if (is_wanted && !large.roots[i] && copy.result == STORE_OK) copy.result = STORE_NO_MEMORY;
    }
    if (copy.result == STORE_OK) {
        cursor_find_again(&write->cursor);
        memcpy(value, &large, sizeof large);
        write->was_checked = true;
        copy.result = write_item(write);
    }
    for (size_t i = 0; copy.result != STORE_OK && i < COUNT_OF(large.roots); i++)
        forest_discard(copy.forest, large.roots[i]);
    return copy.result;
}

/* ---- Any item ---- */

/* Asks the limits about the whole copy, beside its source. Trees evict a leaf at a time, so without this a
 * copy could evict everything and then be refused. */
static enum store_result check_fit(struct write *write) {
    struct key_cursor *cursor = &write->cursor;
    const struct record *record = &write->record;
    const struct budget *budget = &cursor->access->store->budget;
    size_t weight = record_needed_bytes(record) + record_needed_outside_weight(record), memory = weight;
    if (record->kind == KIND_LARGE_COLLECTION) {
        /* Trees may take more than their weight, and admission counts the pinned source by its weight too. */
        struct large_value large = large_value_in(record->value);
        memory += 2 * size_excess(large.tree_bytes, large.weight);
    }
    struct need need = {.shard = cursor->shard};
    need_add_item(&need, budget, weight, memory, record->metadata.deadline_ms != STORE_NEVER);
    need.evictable_items *= 2; /* the source cannot give way to its copy under max_items */
    if (cursor_record(cursor)) need_replace_item(&need, budget, cursor_record(cursor));
    enum store_result result = admission_check(cursor->access, &need);
    cursor_find_again(cursor);
    return result;
}

enum store_result store_copy(struct store_access *access, const struct store_key *from,
                             const struct store_key *to) {
    struct key_cursor source = cursor_find(access, from);
    if (!cursor_is_live(&source)) return STORE_MISSING;
    struct write write = {.cursor = cursor_find(access, to), .record = record_decode(cursor_record(&source))};
    struct record *record = &write.record;
    record->key = to->name;
    record->database = to->database;
    record->state &= STATE_STALE;
    record->version = 0;
    record->stamp = 0;
    pins_add_latest(&access->pins, from->hash);
    pins_add_latest(&access->pins, to->hash);
    /* Making room moves records, but not the blob of a pinned key. */
    char value[RECORD_MAX_INSIDE_VALUE_BYTES];
    if (!record->blob) record->value.data = memcpy(value, record->value.data, record->value.length);
    write_plan_value(&write, record->value, record->value.length);
    enum store_result result = check_fit(&write);
    if (result == STORE_OK)
        result = record->kind == KIND_LARGE_COLLECTION ? write_with_trees(&write, value) : write_item(&write);
    if (result == STORE_OK) write_report(&write.cursor, &(struct store_change){.cause = CAUSE_COPY_TO});
    return result;
}
