/* A cursor on one locked key: its shard, and its record if it has one. Reads and writes start by making one.
 */
#pragma once

#include "store/keyspace/changes.h"

struct key_cursor {
    struct store_access *access;
    const struct store_key *key;
    struct shard *shard;
    struct slot_ref ref; /* making room moves records, so call cursor_find_again after it */
};

/* The key's record, or NULL. Debug and sanitizer builds check that the cursor is still current. */
static inline uint8_t *cursor_record(const struct key_cursor *cursor) {
#if !defined(__OPTIMIZE__) || defined(__SANITIZE_ADDRESS__)
    struct slot_ref current = shard_find(cursor->shard, cursor->key);
    if (current.at != cursor->ref.at || current.slot != cursor->ref.slot) __builtin_trap();
#endif
    return cursor->ref.at;
}

/* Finds the key's record, also in its grace period. A record that is past that is freed. */
static inline struct key_cursor cursor_look_up(struct store_access *access, const struct store_key *key,
                                               enum store_look look) {
    struct shard *shard = store_shard(access->store, key->hash);
    struct key_cursor cursor = {access, key, shard, shard_find(shard, key)};
    if (cursor.ref.at && UNLIKELY(record_gone_ms(cursor.ref.at) <= access->now_ms)) {
        changes_drop(access, shard, cursor.ref, key->hash, CAUSE_EXPIRE);
        cursor.ref = (struct slot_ref){0};
        if (look == STORE_READ) access_count(access, COUNTER_EXPIRED_MISSES);
    }
    return cursor;
}

static inline struct key_cursor cursor_find(struct store_access *access, const struct store_key *key) {
    return cursor_look_up(access, key, STORE_PEEK);
}

static inline void cursor_find_again(struct key_cursor *cursor) {
    cursor->ref = shard_find(cursor->shard, cursor->key);
}

/* The same, for a pinned item that must still be there. */
static inline void cursor_follow(struct key_cursor *cursor) {
    cursor_find_again(cursor);
    if (UNLIKELY(!cursor->ref.at)) __builtin_trap();
}

static inline bool cursor_is_live(const struct key_cursor *cursor) {
    return cursor_record(cursor) && record_deadline_ms(cursor->ref.at) > cursor->access->now_ms;
}

static inline bool cursor_is_under_lru(const struct key_cursor *cursor) {
    return UNLIKELY(cursor->access->store->budget.policy == EVICTION_LRU);
}

static inline void cursor_report(const struct key_cursor *cursor, const struct store_change *change) {
    changes_report(cursor->access, change, cursor_record(cursor), cursor->key->hash);
}

/* Under `lru`, a use moves the record to the tail of its queue. With no memory for that, the item keeps its
 * place in the order. */
void cursor_move_to_tail(struct key_cursor *cursor);

/* The next keys are likely to have records like this one, so prefetching goes by it. */
static inline void cursor_note_shape(const struct key_cursor *cursor) {
    struct prefetch_state *prefetch = &cursor->access->prefetch;
    prefetch->usual_record_bytes = record_bytes(cursor->ref.at);
    prefetch->recent_blobs = (uint8_t)(prefetch->recent_blobs << 1 | record_is_outside(cursor->ref.at));
}

/* Counts a use of the item for eviction, and fills in `item` unless that is NULL. Not for STORE_PEEK. */
static inline void cursor_use(struct key_cursor *cursor, enum store_look look, struct store_item *item) {
    if (cursor_is_under_lru(cursor)) cursor_move_to_tail(cursor);
    uint8_t *at = cursor_record(cursor);
    if (item) record_view(at, item);
    cursor_note_shape(cursor);
    record_note_use(at, policy_use(&cursor->shard->policy, record_policy_state(at)), look == STORE_READ);
}

static inline void cursor_view(struct key_cursor *cursor, enum store_look look, struct store_item *item) {
    if (look == STORE_PEEK || (UNLIKELY(cursor->access->reads_are_no_use) && look == STORE_READ)) {
        record_view(cursor_record(cursor), item);
    } else {
        cursor_use(cursor, look, item);
    }
}

/* Gives the view of a compressed item its value. If memory is short, the view becomes ITEM_UNREADABLE. An
 * item that turns out to be damaged is evicted. */
bool cursor_decompress(struct store_access *access, const struct store_key *key, struct store_item *item);

/* Deletes the item, and voids the key's lease. True if a live item was there. */
bool cursor_remove(struct key_cursor *cursor);
