/* Changing a part of an item: some of its value, its metadata, its version or its name. */
#include "store/compression/decompress.h"
#include "store/fetch.h"
#include "store/keyspace/write.h"
#include "store/reclaim/admission.h"

/* A value that grows gets spare capacity, but no more than one write should have to evict for. */
enum { MOST_HEADROOM_BYTES = 256 << 10 };

/* A write that starts from the item as it is. A value that lies inside the record is copied here, since
 * making room may move the record. */
struct amendment {
    struct write write;
    char value[RECORD_MAX_INSIDE_VALUE_BYTES];
};

static void begin_amendment(struct amendment *amendment, const struct key_cursor *cursor, const uint8_t *at) {
    amendment->write = (struct write){.cursor = *cursor, .record = record_decode(at)};
    struct record *record = &amendment->write.record;
    record->key = cursor->key->name;
    if (record->blob) return;
    bytes_copy(amendment->value, record->value);
    record->value.data = amendment->value;
}

static void forget_old_value(struct record *record) {
    record->state = 0;
    record->version = 0;
}

/* ---- Metadata ---- */

enum store_result store_set_metadata(struct store_access *access, const struct store_key *key,
                                     struct store_metadata metadata) {
    struct key_cursor cursor = cursor_find(access, key);
    if (!cursor_is_live(&cursor)) return STORE_MISSING;
    if (metadata_gone_ms(metadata) <= access->now_ms) {
        cursor_remove(&cursor);
        return STORE_OK;
    }
    struct amendment amendment;
    begin_amendment(&amendment, &cursor, cursor_record(&cursor));
    amendment.write.record.metadata = metadata;
    amendment.write.is_metadata = true;
    enum store_cause cause = metadata.deadline_ms == STORE_NEVER ? CAUSE_PERSIST : CAUSE_DEADLINE;
    enum store_result result = write_item(&amendment.write);
    if (result == STORE_OK) cursor_report(&amendment.write.cursor, &(struct store_change){.cause = cause});
    return result;
}

enum store_result store_get_version(struct store_access *access, const struct store_key *key, uint64_t wanted,
                                    uint64_t *version) {
    struct key_cursor cursor = cursor_find(access, key);
    if (!cursor_record(&cursor)) return STORE_MISSING;
    *version = record_field(cursor_record(&cursor), FIELD_VERSION);
    if (*version && (!wanted || wanted == *version)) return STORE_OK;
    struct amendment amendment;
    begin_amendment(&amendment, &cursor, cursor_record(&cursor));
    *version = amendment.write.record.version = wanted ? wanted : ++access->store->last_version;
    amendment.write.is_metadata = true;
    return write_item(&amendment.write);
}

enum store_result store_invalidate(struct store_access *access, const struct store_key *key) {
    struct key_cursor cursor = cursor_find(access, key);
    if (!cursor_is_live(&cursor)) return STORE_MISSING;
    record_mark_stale(cursor_record(&cursor));
    record_set_field(cursor_record(&cursor), FIELD_VERSION, 0);
    store_release(access, key);
    cursor_report(&cursor, &(struct store_change){.cause = CAUSE_DEADLINE});
    return STORE_OK;
}

/* ---- The name ---- */

enum store_result store_rename(struct store_access *access, const struct store_key *from,
                               const struct store_key *to) {
    struct key_cursor source = cursor_find(access, from);
    if (!cursor_is_live(&source)) return STORE_MISSING;
    struct key_cursor destination = cursor_find(access, to);
    struct amendment amendment;
    struct write *write = &amendment.write;
    begin_amendment(&amendment, &destination, cursor_record(&source));
    /* The value is the same, so an item that was invalidated stays so. */
    write->record.state &= STATE_STALE;
    write->record.version = 0;
    write->record.database = to->database;
    write->renamed = cursor_record(&source);
    pins_add_latest(&access->pins, from->hash);
    enum store_result result = write_item(write);
    if (result != STORE_OK) return result;
    if (write->record.blob) write->record.blob->owner = to->hash;
    bool moves = from->database != to->database;
    cursor_follow(&source);
    cursor_report(&source, &(struct store_change){.cause = moves ? CAUSE_MOVE_FROM : CAUSE_RENAME_FROM});
    shard_detach(source.shard, source.ref, from->hash);
    cursor_follow(&write->cursor);
    cursor_report(&write->cursor, &(struct store_change){.cause = moves ? CAUSE_MOVE_TO : CAUSE_RENAME_TO});
    return STORE_OK;
}

/* ---- A part of the value ---- */

struct patch {
    size_t offset, old_length;
    struct bytes part;
    struct store_change change;
};

static void apply_patch(char *value, const struct patch *patch, bool is_zeroed) {
    if (patch->offset > patch->old_length && !is_zeroed)
        memset(value + patch->old_length, 0, patch->offset - patch->old_length);
    bytes_copy(value + patch->offset, patch->part);
}

/* Whoever shares the blob reads only the value as it was, so appending behind it is safe. The exception is a
 * blob that a connection received into, where the value does not start at 0: the next request may lie behind
 * it. */
static bool can_patch_in_place(const struct record *record, const struct patch *patch) {
    if (!record->blob) return false;
    size_t start = (size_t)(record->value.data - blob_data(record->blob));
    return start + record->value.length <= blob_capacity(record->blob) &&
           (!blob_is_shared(record->blob) || (start == 0 && patch->offset >= patch->old_length));
}

/* Has the kernel add pages to the item's blob, which copies nothing. The value stays as it is. */
static enum store_result grow_mapping(struct key_cursor *cursor, size_t capacity) {
    struct store_access *access = cursor->access;
    struct record record = record_decode(cursor_record(cursor));
    size_t start = (size_t)(record.value.data - blob_data(record.blob));
    size_t growth = heap_weight_for(&cursor->shard->memory->heap, start + capacity) - record.blob_weight;
    const struct budget *budget = &access->store->budget;
    bool is_kept = budget_keeps(budget, record.metadata.deadline_ms != STORE_NEVER);
    struct need need = {.shard = cursor->shard,
                        .usage.kept_charge = is_kept ? (int64_t)growth : 0,
                        .payload_bytes = capacity,
                        .evictable_bytes = is_kept ? 0 : record.blob_weight + growth,
                        .replaced_evictable_bytes = is_kept ? 0 : record.blob_weight,
                        .growth_bytes = (int64_t)growth,
                        .taken_bytes = growth};
    pins_add_latest(&access->pins, cursor->key->hash);
    enum store_result result = admission_reserve(access, &need);
    if (result == STORE_OK) result = admission_make_room_first(access, &need);
    struct blob *grown = result == STORE_OK ? blob_grow(record.blob, start + capacity) : NULL;
    cursor_follow(cursor);
    if (!grown) {
        admission_cancel(access, &need);
        return result == STORE_OK ? STORE_NO_MEMORY : result;
    }
    shard_set_outside_value(cursor->shard, cursor->ref,
                            outside_value_in(grown, record.blob_weight + growth,
                                             (struct bytes){blob_data(grown) + start, record.value.length}));
    admission_conclude(access, &need, need.usage);
    return STORE_OK;
}

/* The write's record has its new length, and is otherwise the old item's, or empty. */
static enum store_result write_patched(struct amendment *amendment, const struct patch *patch,
                                       size_t capacity) {
    struct write *write = &amendment->write;
    struct record *record = &write->record;
    struct bytes old_value = {record->value.data, patch->old_length};
    if (!can_patch_in_place(record, patch)) write_plan_value(write, old_value, capacity);
    if (!record->blob_weight) {
        if (old_value.data != amendment->value) bytes_copy(amendment->value, old_value);
        record->value.data = amendment->value;
        apply_patch(amendment->value, patch, false);
    }
    enum store_result result = write_item(write);
    if (result != STORE_OK) return result;
    if (record->blob)
        apply_patch((char *)record->value.data, patch,
                    write->origin == BLOB_MADE && blob_is_mapped(record->blob));
    write_report(&write->cursor, &patch->change);
    return STORE_OK;
}

/* The patched value is stored raw. The old one is decompressed into a buffer of its own, because making room
 * may use the access's buffer for other items. */
static enum store_result patch_compressed(struct key_cursor *cursor, const struct patch *patch, size_t length,
                                          size_t capacity) {
    struct amendment amendment;
    struct record *record = &amendment.write.record;
    struct buffer space = {0};
    begin_amendment(&amendment, cursor, cursor_record(cursor));
    forget_old_value(record);
    record->value = (struct bytes){decompress_value(cursor->access, record->value, &space).data, length};
    record->kind = KIND_STRING;
    record->blob = NULL;
    enum store_result result =
        record->value.data ? write_patched(&amendment, patch, capacity) : STORE_NO_MEMORY;
    buffer_free(&space);
    return result;
}

static enum store_result patch_with_capacity(struct key_cursor *cursor, const struct patch *patch,
                                             size_t length, size_t capacity) {
    if (record_is_compressed(cursor_record(cursor))) return patch_compressed(cursor, patch, length, capacity);
    const struct blob *blob = record_blob(cursor_record(cursor));
    if (blob && blob_is_mapped(blob) && !blob_is_shared(blob) &&
        record_value(cursor_record(cursor)).data + length > blob->data + blob_capacity(blob)) {
        enum store_result result = grow_mapping(cursor, capacity);
        if (result != STORE_OK) return result;
    }
    struct amendment amendment;
    begin_amendment(&amendment, cursor, cursor_record(cursor));
    forget_old_value(&amendment.write.record);
    amendment.write.record.value.length = length;
    return write_patched(&amendment, patch, capacity);
}

enum store_result store_patch(struct store_access *access, const struct store_key *key, size_t offset,
                              struct bytes part, enum store_cause cause) {
    struct key_cursor cursor = cursor_find(access, key);
    if (!cursor_is_live(&cursor)) return STORE_MISSING;
    if (record_type(cursor_record(&cursor)) != ITEM_STRING) return STORE_WRONG_TYPE;
    struct bytes stored = record_value(cursor_record(&cursor));
    struct patch patch = {
        offset,
        record_is_compressed(cursor_record(&cursor)) ? compressed_raw_length(stored) : stored.length,
        part,
        {.cause = cause, .is_patch = true, .patch_offset = offset, .patch_length = part.length}};
    size_t length = size_max(patch.old_length, offset + part.length);
    /* A value that grows gets spare capacity for its next appends, unless memory is scarce. */
    size_t roomy = length + size_min(length / 4, MOST_HEADROOM_BYTES);
    size_t held = access->load.is_running ? store_bytes(access->store) : 0;
    bool has_room = quota_is_certain(access, (struct amount){(int64_t)(held + roomy + roomy / 2), 0});
    if (length > patch.old_length && has_room &&
        patch_with_capacity(&cursor, &patch, length, roomy) == STORE_OK)
        return STORE_OK;
    cursor_follow(&cursor);
    return patch_with_capacity(&cursor, &patch, length, length);
}

enum store_result store_put_padded(struct store_access *access, const struct store_key *key, size_t offset,
                                   struct bytes part, struct store_metadata metadata,
                                   enum store_cause cause) {
    if (offset == 0 || metadata_gone_ms(metadata) <= access->now_ms)
        return store_put(access, key, part, metadata, cause);
    struct amendment amendment;
    amendment.write = (struct write){
        .cursor = cursor_find(access, key),
        .record = {key->name, {amendment.value, offset + part.length}, metadata, .database = key->database}};
    return write_patched(&amendment, &(struct patch){offset, 0, part, {.cause = cause}},
                         offset + part.length);
}
