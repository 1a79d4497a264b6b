/* Reading, storing and removing whole values. */
#include "store/keyspace/write.h"

static inline bool get(struct store_access *access, const struct store_key *key, enum store_look look,
                       bool only_strings, bool needs_value, struct store_item *item) {
    struct key_cursor cursor = cursor_look_up(access, key, look);
    bool found = cursor_is_live(&cursor) && (!only_strings || record_is_string(cursor_record(&cursor)));
    if (look == STORE_READ) access_count(access, found ? COUNTER_HITS : COUNTER_MISSES);
    if (found) cursor_view(&cursor, look, item);
    sampling_note_look(access, key, look, found ? item : NULL);
    return found && (LIKELY(item->value.data) || !needs_value || cursor_decompress(access, key, item) ||
                     (!only_strings && item->type == ITEM_UNREADABLE));
}

HOT_PATH bool store_get(struct store_access *access, const struct store_key *key, enum store_look look,
                        struct store_item *item) {
    return get(access, key, look, true, true, item);
}

HOT_PATH bool store_get_any(struct store_access *access, const struct store_key *key, enum store_look look,
                            struct store_item *item) {
    return get(access, key, look, false, true, item);
}

HOT_PATH bool store_find(struct store_access *access, const struct store_key *key, enum store_look look,
                         struct store_item *item) {
    return get(access, key, look, false, false, item);
}

bool store_delete(struct store_access *access, const struct store_key *key) {
    struct key_cursor cursor = cursor_find(access, key);
    return cursor_remove(&cursor);
}

static inline void report_put(const struct key_cursor *cursor, enum store_cause cause) {
    write_report(cursor, &(struct store_change){.cause = cause});
}

/* Most overwrites change only the value's bytes and the deadline. They need no admission, and leave all
 * counts and the record's location as they are. */
static inline bool overwrite_same_size(const struct key_cursor *cursor, struct bytes value,
                                       struct store_metadata metadata) {
    uint8_t *at = cursor_record(cursor);
    struct record record = write_record_for(cursor->key, value, metadata);
    unsigned fields = record_needed_fields(&record);
    if (fields > FIELD_DEADLINE || !record_has_only_fields(at, fields) || !record_is_plain(at) ||
        record_value_length_field(at) != value.length || cursor_is_under_lru(cursor))
        return false;
    struct shard *shard = cursor->shard;
    if (UNLIKELY(metadata.deadline_ms < record_deadline_ms(at))) {
        segments_note_deadline(&shard->segments, *cursor->ref.slot, metadata.deadline_ms);
        shard_publish(shard);
    }
    bytes_copy((char *)record_value(at).data, value);
    record_set_field(at, FIELD_DEADLINE, (uint64_t)metadata.deadline_ms);
    record_reset_state(at, policy_use(&shard->policy, record_policy_state(at)));
    return true;
}

/* This takes the parts of a cursor one by one, so that the caller can keep its own in registers. */
OUT_OF_LINE HOT_PATH static enum store_result put_anew(struct store_access *access,
                                                       const struct store_key *key, struct slot_ref ref,
                                                       struct bytes value, struct store_metadata metadata,
                                                       enum store_cause cause) {
    struct write write = {.cursor = {access, key, store_shard(access->store, key->hash), ref},
                          .record = write_record_for(key, value, metadata)};
    write_plan_value(&write, value, value.length);
    enum store_result result = write_item(&write);
    if (LIKELY(result == STORE_OK)) report_put(&write.cursor, cause);
    return result;
}

OUT_OF_LINE static enum store_result put_in_the_past(struct store_access *access,
                                                     const struct store_key *key) {
    store_delete(access, key);
    return STORE_OK;
}

OUT_OF_LINE HOT_PATH static enum store_result put_new_key(struct store_access *access,
                                                          const struct store_key *key, struct bytes value,
                                                          struct store_metadata metadata,
                                                          enum store_cause cause) {
    struct key_cursor cursor = {access, key, store_shard(access->store, key->hash), {0}};
    if (!write_add_at_once(&cursor, write_record_for(key, value, metadata)))
        return put_anew(access, key, cursor.ref, value, metadata, cause);
    report_put(&cursor, cause);
    return STORE_OK;
}

HOT_PATH enum store_result store_put(struct store_access *access, const struct store_key *key,
                                     struct bytes value, struct store_metadata metadata,
                                     enum store_cause cause) {
    if (UNLIKELY(metadata_gone_ms(metadata) <= access->now_ms)) return put_in_the_past(access, key);
    struct key_cursor cursor = cursor_find(access, key);
    if (!cursor_record(&cursor)) return put_new_key(access, key, value, metadata, cause);
    if (!overwrite_same_size(&cursor, value, metadata))
        return put_anew(access, key, cursor.ref, value, metadata, cause);
    report_put(&cursor, cause);
    return STORE_OK;
}

struct blob *store_create_blob(struct store_access *access, size_t capacity) {
    return heap_create_loose(&access->store->memory->heap, capacity);
}

void store_offer_blob(struct store_access *access, struct blob *blob) {
    access->offered = blob;
}

void store_set_no_touch(struct store_access *access, bool is_on) {
    access->reads_are_no_use = is_on;
}
