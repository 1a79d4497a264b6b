#include "store/collections.h"

#include <stdlib.h>

#include "store/keyspace/write.h"
#include "store/reclaim/admission.h"
#include "store/types/editor.h"

static struct forest *forest_of(const struct store_access *access) {
    return &access->store->memory->forest;
}

HOT_PATH bool store_open_collection(struct store_access *access, const struct store_key *key,
                                    enum item_type type, enum store_look look,
                                    struct collection *collection) {
    struct store_item item;
    if (!store_find(access, key, look, &item)) {
        collection_open_empty(collection, type);
        return true;
    }
    if (item.type == type) store_open_item(access, &item, collection);
    return item.type == type;
}

void store_open_item(const struct store_access *access, const struct store_item *item,
                     struct collection *collection) {
    collection_open(collection, forest_of(access), item->record);
}

size_t store_random_below(struct store_access *access, size_t bound) {
    return access_random(access) % bound;
}

/* An edit of one key, and what has come of it. */
struct edit_request {
    const struct edit *edit;
    const struct whole_collection *whole; /* gives the change number, unless it is NULL */
    bool replaces;
    enum store_cause cause;
    /* The rest is filled in along the way. */
    struct key_cursor cursor;
    struct edit_outcome outcome;
    uint32_t change_number; /* before it */
    bool is_new, is_changed;
    bool lacks_working_memory; /* the payer refused the undo log, so evicting would not help */
};

/* One attempt at a request. If the kernel gives no memory, the attempt is taken back, and repeated after some
 * was freed. */
struct attempt {
    struct edit_request *request;
    enum store_result refusal;
    struct editor editor;
};

/* ---- Room for trees ---- */

static bool edit_adds(const struct edit *edit) {
    return edit->kind == EDIT_PUT || edit->kind == EDIT_INSERT || edit->kind == EDIT_REPLACE;
}

static struct store_metadata metadata_after(const struct edit_request *request) {
    if (request->whole && request->replaces) return request->whole->metadata;
    return request->is_new ? STORE_PLAIN : record_metadata(cursor_record(&request->cursor));
}

/* Of the record that points to the trees. */
static size_t large_record_bytes(const struct edit_request *request) {
    const uint8_t *at = cursor_record(&request->cursor);
    if (!request->is_new && record_has_trees(at))
        return record_unversioned_weight(at) - record_tree_weight(at);
    struct record record = write_record_for(
        request->cursor.key, (struct bytes){NULL, sizeof(struct large_value)}, metadata_after(request));
    return record_needed_bytes(&record);
}

/* The memory that the collection will take, if its trees grow as much as its weight. */
static size_t predict_memory(const struct edit_request *request, size_t weight) {
    const uint8_t *at = cursor_record(&request->cursor);
    if (request->is_new || !record_has_trees(at)) return weight;
    size_t bytes = large_value_in(record_value(at)).tree_bytes + size_excess(weight, record_weight(at));
    /* A load may fill the leaves less well than they were filled before the restart. */
    return request->cursor.access->load.is_running ? bytes - bytes / 4 : bytes;
}

static enum store_result check_predicted(struct edit_request *request, struct collection_size size) {
    const struct key_cursor *cursor = &request->cursor;
    const struct budget *budget = &cursor->access->store->budget;
    size_t weight = editor_tree_weight(request->edit->type, size) + large_record_bytes(request);
    struct need need = {.shard = cursor->shard};
    need_add_item(&need, budget, weight, predict_memory(request, weight),
                  metadata_after(request).deadline_ms != STORE_NEVER);
    if (cursor_record(cursor)) need_replace_item(&need, budget, cursor_record(cursor));
    enum store_result result = need.growth_bytes > 0 ? admission_check(cursor->access, &need) : STORE_OK;
    cursor_find_again(&request->cursor);
    return result;
}

/* Trees grow a leaf at a time, and each leaf evicts for itself. So the limits must agree to the whole edit
 * first, or it could evict everything and then be refused. A packed collection needs no such check, since it
 * is written in one piece. */
static enum store_result check_growth(struct edit_request *request, const struct collection *collection) {
    enum { SMALL_SHARE = 16 };
    const struct edit *edit = request->edit;
    const struct budget *budget = &request->cursor.access->store->budget;
    size_t most_cell_bytes = collection->cell_bytes + edit->cells.length;
    bool is_surely_fine =
        !budget->counts_kept && (!budget->max_memory || (edit->cells.length < PAGE_BYTES &&
                                                         most_cell_bytes < budget->max_memory / SMALL_SHARE));
    if (LIKELY(is_surely_fine) || !edit_adds(edit)) return STORE_OK;
    struct collection_size size = editor_predict(collection, edit, false);
    if (!collection->is_large && collection_could_be_packed(size.count, size.cell_bytes)) return STORE_OK;
    /* That prediction counts every cell as new. Looking them up is dearer, and only needed near a limit. */
    struct amount amount = {(int64_t)editor_tree_weight(edit->type, size), 1};
    if (collection->is_large && budget_keeps(budget, metadata_after(request).deadline_ms != STORE_NEVER))
        amount.bytes -= (int64_t)record_tree_weight(cursor_record(&request->cursor));
    if (!quota_is_certain(request->cursor.access, amount)) size = editor_predict(collection, edit, true);
    if (!collection->is_large && collection_could_be_packed(size.count, size.cell_bytes)) return STORE_OK;
    return check_predicted(request, size);
}

static bool admit_leaves(struct tree_memory *memory, size_t more_bytes) {
    struct attempt *attempt = CONTAINER_OF(memory, struct attempt, editor.memory);
    struct store_access *access = attempt->request->cursor.access;
    struct need need = {.growth_bytes = (int64_t)more_bytes,
                        .taken_bytes = more_bytes,
                        .is_part_of_large = attempt->request->edit->cells.length > SMALL_WRITE_BYTES};
    enum store_result result = admission_make_room_first(access, &need);
    if (result != STORE_OK) attempt->refusal = result;
    return result == STORE_OK;
}

/* ---- Storing the result ---- */

HOT_PATH static void count_use(struct key_cursor *cursor) {
    cursor_use(cursor, STORE_TOUCH, NULL);
}

static enum store_result write_record(struct edit_request *request, enum value_kind kind,
                                      struct bytes value) {
    struct write write = {.cursor = request->cursor,
                          .record = write_record_for(request->cursor.key, value, metadata_after(request)),
                          .was_checked = kind == KIND_LARGE_COLLECTION};
    write.record.kind = (uint8_t)kind;
    write_plan_value(&write, value, value.length);
    enum store_result result = write_item(&write);
    request->cursor = write.cursor;
    if (result == STORE_OK) cursor_note_shape(&write.cursor);
    return result;
}

/* Overwrites the value where it lies, which takes no memory. False if the new value is longer, or the old one
 * is being read. */
static bool overwrite_value(struct key_cursor *cursor, struct bytes value) {
    struct record record = record_decode(cursor_record(cursor));
    if (value.length > record.value.length || (record.blob && blob_is_shared(record.blob))) return false;
    if (value.length == record.value.length && record.kind != KIND_LARGE_COLLECTION) {
        bytes_copy((char *)record.value.data, value);
        return true;
    }
    const struct budget *budget = &cursor->access->store->budget;
    struct usage before = usage_of_record(budget, cursor_record(cursor));
    size_t old_weight = record_weight(cursor_record(cursor));
    if (record.blob) {
        bytes_copy((char *)record.value.data, value);
        value.data = record.value.data;
    }
    record.key = cursor->key->name;
    record.value = value;
    shard_overwrite(cursor->shard, cursor->ref, &record);
    struct need need = {.growth_bytes = (int64_t)(record_weight(cursor_record(cursor)) - old_weight)};
    admission_conclude(cursor->access, &need,
                       usage_minus(usage_of_record(budget, cursor_record(cursor)), before));
    return true;
}

static enum store_result save_packed(struct edit_request *request, struct bytes value) {
    struct key_cursor *cursor = &request->cursor;
    bool is_as_long = !request->is_new && value.length == record_value(cursor_record(cursor)).length;
    if (!is_as_long || !overwrite_value(cursor, value)) {
        enum store_result result = write_record(request, (enum value_kind)request->edit->type, value);
        /* A removal must work even in a full cache, where it can always shrink the value in place. */
        if (result == STORE_OK || request->is_new || !overwrite_value(cursor, value)) return result;
    }
    count_use(cursor);
    return STORE_OK;
}

/* Writes the new roots and counts of the trees into the item's record. */
static void update_large_value(struct key_cursor *cursor, const struct editor *editor) {
    struct large_value large = editor_large_value(editor);
    struct bytes value = {(const char *)&large, sizeof large};
    if (large.weight == record_tree_weight(cursor_record(cursor))) {
        bytes_copy((char *)record_value(cursor_record(cursor)).data, value);
    } else {
        overwrite_value(cursor, value);
    }
}

static enum store_result save_in_place(struct edit_request *request, struct editor *editor) {
    struct key_cursor *cursor = &request->cursor;
    const struct collection *collection = &editor->collection;
    update_large_value(cursor, editor);
    /* A collection is packed again only at half the largest packed size. Otherwise one at that size would
     * change its form with every edit. */
    bool is_small = collection->count > 0 && request->outcome.added == 0 &&
                    collection_could_be_packed(2 * collection->count, 2 * collection->cell_bytes);
    if (!is_small ||
        write_record(request, (enum value_kind)collection->type, editor_pack(editor)) != STORE_OK)
        count_use(cursor);
    return STORE_OK;
}

static enum store_result save_edited(struct edit_request *request, struct editor *editor) {
    if (editor->is_in_place) return save_in_place(request, editor);
    if (editor->collection.count == 0) return STORE_OK;
    if (!editor->collection.is_large) return save_packed(request, editor_pack(editor));
    struct large_value large = editor_large_value(editor);
    return write_record(request, KIND_LARGE_COLLECTION, (struct bytes){(const char *)&large, sizeof large});
}

/* ---- The steps ---- */

static void open_editor(struct attempt *attempt) {
    const struct edit_request *request = attempt->request;
    const uint8_t *at = cursor_record(&request->cursor);
    struct editor *editor = &attempt->editor;
    struct forest *forest = forest_of(request->cursor.access);
    if (request->is_new) {
        collection_open_empty(&editor->collection, request->edit->type);
    } else {
        collection_open(&editor->collection, forest, at);
    }
    editor_begin(editor, forest, request->cursor.access->packing_space,
                 editor->collection.is_large ? large_value_in(record_value(at)).tree_bytes : 0);
    editor->memory.may_grow = admit_leaves;
    editor->undo.payer = request->cursor.access->payer;
    attempt->refusal = STORE_NO_MEMORY;
}

/* Undoes a failed edit. If even that finds no memory, the collection is evicted, and the result is
 * STORE_MISSING. */
OUT_OF_LINE static enum store_result take_back(struct attempt *attempt, enum store_result result) {
    struct key_cursor *cursor = &attempt->request->cursor;
    struct editor *editor = &attempt->editor;
    editor_undo(editor);
    if (!editor->is_in_place) return result;
    update_large_value(cursor, editor);
    if (editor->failure != EDITOR_BROKEN) return result;
    changes_drop(cursor->access, cursor->shard, cursor->ref, cursor->key->hash, CAUSE_EVICT);
    return STORE_MISSING;
}

OUT_OF_LINE static enum store_result try_request(struct edit_request *request) {
    struct attempt attempt;
    struct editor *editor = &attempt.editor;
    struct store_access *access = request->cursor.access;
    unsigned record_moves = access->admission.record_moves;
    attempt.request = request;
    open_editor(&attempt);
    enum store_result result = check_growth(request, &editor->collection);
    if (UNLIKELY(result != STORE_OK)) return result;
    bool is_applied = editor_apply(editor, request->edit);
    if (access->admission.record_moves != record_moves) cursor_find_again(&request->cursor);
    const struct edit_outcome *outcome = &editor->outcome;
    request->outcome = *outcome;
    request->lacks_working_memory = editor->undo.failed && editor->undo.payer;
    /* As in Redis, a trim counts as a change even if it removes nothing. */
    request->is_changed = outcome->added || outcome->updated || outcome->removed ||
                          (request->edit->kind == EDIT_KEEP && !request->is_new);
    uint32_t old_number = editor->collection.change_number;
    if (!is_applied) {
        result = editor->failure == EDITOR_TOO_LONG ? STORE_TOO_LONG : attempt.refusal;
    } else if (request->is_changed) {
        editor->collection.change_number = request->whole ? request->whole->change_number : old_number + 1;
        result = save_edited(request, editor);
    } else if (!request->is_new) {
        count_use(&request->cursor);
    }
    if (UNLIKELY(result != STORE_OK)) {
        editor->collection.change_number = old_number;
        result = take_back(&attempt, result);
    }
    request->change_number = old_number;
    /* A leaf that is gone may have been a mapping of its own. */
    if (editor->is_in_place) step_add_duty(access, DUTY_RETURN_MEMORY);
    editor_end(editor);
    return result;
}

static enum store_result apply_request(struct store_access *access, const struct store_key *key,
                                       struct edit_request *request) {
    struct key_cursor *cursor = &request->cursor;
    *cursor = cursor_find(access, key);
    request->is_new = request->replaces || !cursor_is_live(cursor);
    if (!request->is_new && record_type(cursor_record(cursor)) != request->edit->type)
        return STORE_WRONG_TYPE;
    if (request->is_new && request->whole && !request->replaces) return STORE_MISSING;
    if (UNLIKELY(!access->packing_space) && !(access->packing_space = malloc(EDITOR_SPACE_BYTES)))
        return STORE_NO_MEMORY;
    pins_add_latest(&access->pins, key->hash);
    for (struct need need = {0};;) {
        enum store_result result = try_request(request);
        if (LIKELY(result != STORE_NO_MEMORY)) return result == STORE_MISSING ? STORE_NO_MEMORY : result;
        if (request->lacks_working_memory) return result;
        if ((result = admission_retry(access, &need, cursor->shard)) != STORE_OK) return result;
        cursor_find_again(cursor);
    }
}

static void report(struct edit_request *request) {
    if (!request->is_changed) return;
    access_count(request->cursor.access, COUNTER_WRITES);
    cursor_report(&request->cursor, &(struct store_change){.cause = request->cause,
                                                           .edit = request->is_new ? NULL : request->edit,
                                                           .change_number = request->change_number});
    if (request->outcome.count == 0) cursor_remove(&request->cursor);
}

static enum store_result edit_and_report(struct store_access *access, const struct store_key *key,
                                         struct edit_request *request, struct edit_outcome *outcome) {
    enum store_result result = apply_request(access, key, request);
    if (result != STORE_OK) return result;
    report(request);
    if (outcome) *outcome = request->outcome;
    return STORE_OK;
}

enum store_result store_edit(struct store_access *access, const struct store_key *key,
                             const struct edit *edit, enum store_cause cause, struct edit_outcome *outcome) {
    /* The other fields are set later. Zeroing them here would take a good part of a small edit's time. */
    struct edit_request request;
    request.edit = edit;
    request.whole = NULL;
    request.replaces = false;
    request.cause = cause;
    return edit_and_report(access, key, &request, outcome);
}

/* The addition is made first, because a limit may refuse it. It is reported last, as in Redis. The removal
 * fails only if there is no memory to copy a leaf that a save is reading. Then the addition is taken back,
 * which cannot fail, since its leaf has just been made private. */
enum store_result store_move_member(struct store_access *access, const struct store_key *from,
                                    const struct store_key *to, struct bytes cell) {
    struct edit_request addition = {.edit = &(struct edit){ITEM_SET, EDIT_PUT, .cells = cell},
                                    .cause = CAUSE_SADD};
    pins_add_latest(&access->pins, from->hash);
    enum store_result result = apply_request(access, to, &addition);
    if (result != STORE_OK) return result;
    struct edit removal = {ITEM_SET, EDIT_REMOVE, .cells = cell};
    result = store_edit(access, from, &removal, CAUSE_SREM, NULL);
    cursor_find_again(&addition.cursor);
    report(&addition);
    if (result != STORE_OK && addition.is_changed) store_edit(access, to, &removal, CAUSE_SREM, NULL);
    return result;
}

static struct edit edit_adding(const struct whole_collection *whole) {
    return (struct edit){whole->type, whole->type == ITEM_LIST ? EDIT_INSERT : EDIT_PUT, .start = SIZE_MAX,
                         .cells = whole->cells};
}

enum store_result store_put_collection(struct store_access *access, const struct store_key *key,
                                       const struct whole_collection *whole, enum store_cause cause) {
    if (whole->cells.length == 0) {
        store_delete(access, key);
        return STORE_OK;
    }
    struct edit edit = edit_adding(whole);
    return edit_and_report(
        access, key, &(struct edit_request){.edit = &edit, .whole = whole, .replaces = true, .cause = cause},
        NULL);
}

enum store_result store_continue_collection(struct store_access *access, const struct store_key *key,
                                            const struct whole_collection *whole) {
    struct edit edit = edit_adding(whole);
    return edit_and_report(access, key,
                           &(struct edit_request){.edit = &edit, .whole = whole, .cause = CAUSE_SET}, NULL);
}
