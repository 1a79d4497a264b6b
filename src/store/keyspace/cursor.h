/* One locked key's way through an operation. */
#pragma once

#include "store/keyspace/changes.h"

struct key_cursor {
    struct store_access *access;
    const struct store_key *key;
    struct shard *shard;
    struct slot_ref ref;
};

/* Finds the key's record, also in its grace period, and frees one that is past that. */
static inline struct key_cursor cursor_find(struct store_access *access, const struct store_key *key) {
    struct shard *shard = store_shard(access->store, key->hash);
    struct key_cursor cursor = {access, key, shard, shard_find(shard, key)};
    if (cursor.ref.at && UNLIKELY(record_gone_ms(cursor.ref.at) <= access->now_ms)) {
        changes_drop(access, shard, cursor.ref, key->hash, CAUSE_EXPIRE);
        cursor.ref = (struct slot_ref){0};
    }
    return cursor;
}

/* After records may have moved. */
static inline void cursor_find_again(struct key_cursor *cursor) {
    cursor->ref = shard_find(cursor->shard, cursor->key);
}

/* The same for an item that is known to be there still. */
static inline void cursor_follow(struct key_cursor *cursor) {
    cursor_find_again(cursor);
    if (UNLIKELY(!cursor->ref.at)) __builtin_trap();
}

static inline bool cursor_is_live(const struct key_cursor *cursor) {
    return cursor->ref.at && record_deadline_ms(cursor->ref.at) > cursor->access->now_ms;
}

static inline enum eviction cursor_policy(const struct key_cursor *cursor) {
    return cursor->access->store->policy;
}

static inline void cursor_report(const struct key_cursor *cursor, const struct store_change *change) {
    changes_report(cursor->access, change, cursor->ref.at, cursor->key->hash);
}

/* Under `lru`, this is a use. With no memory for it, the item merely keeps its place in the order. */
void cursor_move_to_tail(struct key_cursor *cursor);

static inline void cursor_note_shape(const struct key_cursor *cursor) {
    struct store_access *access = cursor->access;
    access->usual_record_bytes = record_bytes(cursor->ref.at);
    access->recent_blobs = (uint8_t)(access->recent_blobs << 1 | record_is_outside(cursor->ref.at));
}

/* Not for STORE_PEEK. `item` may be NULL. */
static inline void cursor_use(struct key_cursor *cursor, enum store_look look, struct store_item *item) {
    if (UNLIKELY(cursor_policy(cursor) == EVICTION_LRU)) cursor_move_to_tail(cursor);
    uint8_t *at = cursor->ref.at;
    if (item) record_view(at, item);
    cursor_note_shape(cursor);
    uint8_t state = (uint8_t)((at[0] & ~STATE_POLICY) | (look == STORE_READ ? STATE_WAS_READ : 0) |
                              policy_use(&cursor->shard->policy, at[0] & STATE_POLICY));
    /* A hot item's line stays shared between cores. */
    if (state != at[0]) at[0] = state;
}

static inline void cursor_view(struct key_cursor *cursor, enum store_look look, struct store_item *item) {
    if (look == STORE_PEEK) {
        record_view(cursor->ref.at, item);
    } else {
        cursor_use(cursor, look, item);
    }
}

/* Gives the view of a compressed item its value. If that fails for want of memory, the view becomes
 * ITEM_UNREADABLE; a damaged item is evicted. */
bool cursor_decompress(struct store_access *access, const struct store_key *key, struct store_item *item);

/* Also voids a lease. True if a live item was there. */
bool cursor_remove(struct key_cursor *cursor);
