#include "changelog/applier.h"

#include "base/arithmetic.h"
#include "store/fetch.h"

struct applier applier_start(struct store_access *access, int64_t unix_offset_ms) {
    return (struct applier){
        .access = access, .now_ms = store_now_ms(access), .unix_offset_ms = unix_offset_ms};
}

void applier_find_keys(const struct store_access *access, const struct entry *entries, size_t count,
                       struct store_key *keys) {
    for (size_t i = 0; i < count; i++) {
        keys[i] = entry_has_key(entries[i].kind) ? store_key(access, entries[i].database, entries[i].key)
                                                 : (struct store_key){0};
    }
}

/* ---- Collections ---- */

static bool is_next_piece(const struct applier *applier, const struct entry *entry) {
    return entry->kind == ENTRY_COLLECTION && entry->offset == applier->next_offset &&
           entry->database == applier->key.database && bytes_equal(entry->key, applier->key.name);
}

/* The pieces of a collection follow each other directly, so any other entry shows that a piece was lost. */
static void drop_incomplete_collection(struct applier *applier) {
    if (applier->next_offset) store_delete(applier->access, &applier->key);
    applier->next_offset = 0;
}

static enum store_result apply_piece(struct applier *applier, const struct store_key *key,
                                     const struct entry *piece, struct store_metadata metadata) {
    if (piece->offset != applier->next_offset) return STORE_OK; /* an earlier piece was lost or refused */
    size_t end = piece->offset + piece->value.length;
    applier->next_offset = 0;
    if (piece->offset == 0 && end < piece->count) {
        buffer_clear(&applier->name);
        buffer_append_bytes(&applier->name, key->name);
        if (applier->name.failed) return STORE_NO_MEMORY;
        applier->key = (struct store_key){buffer_contents(&applier->name), key->hash, key->database};
    }
    struct whole_collection whole = {piece->type, piece->value, metadata, piece->change_number};
    enum store_result result = piece->offset == 0
                                   ? store_put_collection(applier->access, key, &whole, CAUSE_SET)
                                   : store_continue_collection(applier->access, key, &whole);
    if (result == STORE_OK && end < piece->count) applier->next_offset = end;
    return result;
}

/* A walk may have taken the collection after this edit was made. The change numbers then differ, and the
 * edit is passed over, because the collection has it already. */
static enum store_result apply_edit(struct store_access *access, const struct store_key *key,
                                    const struct entry *entry) {
    struct collection collection;
    struct edit edit = entry_edit(entry);
    bool is_next = store_open_collection(access, key, entry->type, STORE_PEEK, &collection) &&
                   collection.count > 0 && collection.change_number == entry->change_number;
    return is_next ? store_edit(access, key, &edit, CAUSE_SET, NULL) : STORE_OK;
}

/* ---- Entries ---- */

/* Moves the deadline onto the store's clock. A past deadline moves to the next millisecond, and the grace is
 * shortened to end when it would have. */
static struct store_metadata convert_metadata(struct applier *applier, struct store_metadata metadata) {
    if (metadata.deadline_ms == STORE_NEVER) return metadata;
    if (__builtin_sub_overflow(time_max(metadata.deadline_ms, 0), applier->unix_offset_ms,
                               &metadata.deadline_ms))
        metadata.deadline_ms = STORE_NEVER - 1;
    if (metadata.deadline_ms > applier->now_ms) return metadata;

    int64_t end_ms = metadata.deadline_ms + metadata.grace_ms;
    applier->holds_expired = true;
    metadata.deadline_ms = applier->now_ms + 1;
    metadata.grace_ms = end_ms > metadata.deadline_ms ? (uint32_t)(end_ms - metadata.deadline_ms) : 0;
    return metadata;
}

/* A patch of a compressed value that is unsound fails as if memory were short. A read tells the two apart,
 * since it removes such a value. */
static enum store_result apply_patch(struct store_access *access, const struct store_key *key,
                                     const struct entry *entry) {
    enum store_result result = store_patch(access, key, entry->offset, entry->value, CAUSE_SETRANGE);
    struct store_item item;
    return result == STORE_NO_MEMORY && !store_get_any(access, key, STORE_PEEK, &item) ? STORE_MISSING
                                                                                       : result;
}

static enum store_result apply_to_key(struct applier *applier, const struct store_key *key,
                                      const struct entry *entry) {
    struct store_access *access = applier->access;
    if (entry->kind == ENTRY_PATCH) return apply_patch(access, key, entry);
    if (entry->kind == ENTRY_EDIT) return apply_edit(access, key, entry);
    if (entry->kind == ENTRY_DELETE) {
        store_delete(access, key);
        return STORE_OK;
    }
    struct store_metadata metadata = convert_metadata(applier, entry->metadata);
    if (entry->kind == ENTRY_COLLECTION) return apply_piece(applier, key, entry, metadata);
    enum store_result result =
        entry->compressed ? store_load_compressed(access, &applier->compressed, key, entry->value, metadata)
        : entry->kind == ENTRY_PUT ? store_put(access, key, entry->value, metadata, CAUSE_SET)
                                   : store_set_metadata(access, key, metadata);
    return result == STORE_OK && entry->stale ? store_invalidate(access, key) : result;
}

enum store_result applier_apply(struct applier *applier, const struct store_key *key,
                                const struct entry *entry) {
    struct store_access *access = applier->access;
    if (UNLIKELY(entry->kind == ENTRY_DICTIONARY))
        return store_load_dictionary(access, &applier->compressed, entry->database, entry->value);
    if (UNLIKELY(applier->next_offset) && !is_next_piece(applier, entry)) drop_incomplete_collection(applier);
    if (entry->kind == ENTRY_CLEAR) {
        store_clear(access, entry->database == ENTRY_ALL_DATABASES ? STORE_ALL_DATABASES : entry->database);
        return STORE_OK;
    }
    /* Changes carry raw values, which may have fitted only because the cache compressed them later. */
    store_compress_for_load(access, &applier->compressed, entry->key.length + entry->value.length);
    enum store_result result = apply_to_key(applier, key, entry);
    /* The wrong type: a string was patched, and then replaced by a collection before the walk reached it. */
    if (result == STORE_OK || result == STORE_MISSING || result == STORE_WRONG_TYPE) return STORE_OK;
    store_delete(access, key);
    return result;
}

void applier_end(struct applier *applier) {
    drop_incomplete_collection(applier);
    buffer_free(&applier->name);
    store_end_compressed_load(applier->access, &applier->compressed);
}
