/* Reading, storing and removing whole values. */
#include <stdlib.h>

#include "store/keyspace/write.h"

static inline bool get(struct store_access *access, const struct store_key *key, enum store_look look,
                       bool only_strings, bool needs_value, struct store_item *item) {
    struct key_cursor cursor = cursor_find(access, key);
    bool found = cursor_is_live(&cursor) && (!only_strings || record_is_string(cursor.ref.at));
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

static inline struct record record_for(const struct store_key *key, struct bytes value,
                                       struct store_metadata metadata) {
    return (struct record){.key = key->name, .value = value, .metadata = metadata, .database = key->database};
}

static inline void report_put(const struct key_cursor *cursor, enum store_cause cause) {
    cursor_note_shape(cursor);
    access_count(cursor->access, COUNTER_WRITES);
    cursor_report(cursor, &(struct store_change){.cause = cause});
}

/* Most overwrites change nothing but the value's bytes and the deadline, and so no count and no place. */
static inline bool overwrite_same_size(const struct key_cursor *cursor, struct bytes value,
                                       struct store_metadata metadata) {
    uint8_t *at = cursor->ref.at;
    struct record record = record_for(cursor->key, value, metadata);
    if (at[1] > FIELD_DEADLINE || at[1] != record_needed_fields(&record) || !record_is_plain(at) ||
        record_value_length_field(at) != value.length || cursor_policy(cursor) == EVICTION_LRU)
        return false;
    struct shard *shard = cursor->shard;
    if (UNLIKELY(metadata.deadline_ms < record_deadline_ms(at))) {
        segments_note_deadline(&shard->segments, *cursor->ref.slot, metadata.deadline_ms);
        shard_publish(shard);
    }
    bytes_copy((char *)record_value(at).data, value);
    record_set_field(at, FIELD_DEADLINE, (uint64_t)metadata.deadline_ms);
    at[0] = policy_use(&shard->policy, at[0] & STATE_POLICY);
    return true;
}

/* It takes the parts of a target, which the caller can then keep in registers. */
OUT_OF_LINE HOT_PATH static enum store_result put_anew(struct store_access *access,
                                                       const struct store_key *key, struct slot_ref ref,
                                                       struct bytes value, struct store_metadata metadata,
                                                       enum store_cause cause) {
    struct write write = {.cursor = {access, key, store_shard(access->store, key->hash), ref},
                          .record = record_for(key, value, metadata)};
    struct reservation reservation = {.writes = &write, .count = 1};
    write_plan_value(&write, value, value.length);
    enum store_result result = write_reserve(access, &reservation);
    if (UNLIKELY(result != STORE_OK)) return result;
    write_commit(&reservation, &write);
    report_put(&write.cursor, cause);
    write_finish(access, &reservation);
    return STORE_OK;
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
    if (!write_add_at_once(&cursor, record_for(key, value, metadata)))
        return put_anew(access, key, cursor.ref, value, metadata, cause);
    report_put(&cursor, cause);
    return STORE_OK;
}

HOT_PATH enum store_result store_put(struct store_access *access, const struct store_key *key,
                                     struct bytes value, struct store_metadata metadata,
                                     enum store_cause cause) {
    if (UNLIKELY(metadata_gone_ms(metadata) <= access->now_ms)) return put_in_the_past(access, key);
    struct key_cursor cursor = cursor_find(access, key);
    if (!cursor.ref.at) return put_new_key(access, key, value, metadata, cause);
    if (!overwrite_same_size(&cursor, value, metadata))
        return put_anew(access, key, cursor.ref, value, metadata, cause);
    report_put(&cursor, cause);
    return STORE_OK;
}

/* Plans the puts that store something, and returns how many those are. */
static size_t plan_all(struct store_access *access, const struct store_key *keys,
                       const struct store_write *puts, size_t count, struct write *writes) {
    size_t planned = 0;
    for (size_t i = 0; i < count; i++) {
        if (metadata_gone_ms(puts[i].metadata) <= access->now_ms) continue;
        struct write *write = &writes[planned++];
        *write = (struct write){.cursor = cursor_find(access, &keys[i]),
                                .record = record_for(&keys[i], puts[i].value, puts[i].metadata)};
        write_plan_value(write, puts[i].value, puts[i].value.length);
    }
    return planned;
}

/* A key is removed only now, for a later put of it counts on its old record. */
static void remove_those_past(struct store_access *access, const struct store_key *keys,
                              const struct store_write *puts, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (metadata_gone_ms(puts[i].metadata) <= access->now_ms) store_delete(access, &keys[i]);
}

static enum store_result write_all(struct store_access *access, struct reservation *reservation) {
    uint64_t max_items = access->store->limits.max_items;
    if (max_items && access->store->may_evict && reservation->count > max_items &&
        pins_count_distinct(&access->pins) > max_items)
        return STORE_TOO_LARGE;
    enum store_result result = write_reserve(access, reservation);
    if (result != STORE_OK) return result;
    for (struct write *write = reservation->writes; write < reservation->writes + reservation->count;
         write++) {
        write_commit(reservation, write);
        report_put(&write->cursor, CAUSE_SET);
    }
    write_finish(access, reservation);
    return STORE_OK;
}

enum store_result store_put_all(struct store_access *access, const struct store_key *keys,
                                const struct store_write *puts, size_t count) {
    struct write few[16];
    struct write *writes = count <= COUNT_OF(few) ? few : malloc(count * sizeof *writes);
    if (!writes) return STORE_NO_MEMORY;
    store_lock_keys(access, keys, count);
    struct reservation reservation = {.writes = writes, .count = plan_all(access, keys, puts, count, writes)};
    enum store_result result = reservation.count ? write_all(access, &reservation) : STORE_OK;
    if (result == STORE_OK && reservation.count < count) remove_those_past(access, keys, puts, count);
    store_unlock(access);
    if (writes != few) free(writes);
    return result;
}

struct blob *store_create_blob(struct store_access *access, size_t capacity) {
    return heap_create_loose(&access->store->memory->heap, capacity);
}

void store_offer_blob(struct store_access *access, struct blob *blob) {
    access->offered = blob;
}
