/* One locked key's way through an operation. */
#pragma once

#include "store/changes.h"

struct target {
    struct store_access *access;
    const struct store_key *key;
    struct shard *shard;
    struct spot spot;
};

/* Finds the key's record, also in its grace period, and frees one that is past that. */
static inline struct target target_find(struct store_access *access, const struct store_key *key) {
    struct shard *shard = store_shard(access->store, key->hash);
    struct target target = {access, key, shard, shard_find(shard, key)};
    if (target.spot.at && UNLIKELY(record_gone_ms(target.spot.at) <= access->now_ms)) {
        changes_drop(access, shard, target.spot, key->hash, CAUSE_EXPIRE);
        target.spot = (struct spot){0};
    }
    return target;
}

/* After records may have moved. */
static inline void target_find_again(struct target *target) {
    target->spot = shard_find(target->shard, target->key);
}

/* The same for an item that is known to be there still. */
static inline void target_follow(struct target *target) {
    target_find_again(target);
    if (UNLIKELY(!target->spot.at)) __builtin_trap();
}

static inline bool target_is_live(const struct target *target) {
    return target->spot.at && record_deadline_ms(target->spot.at) > target->access->now_ms;
}

static inline enum eviction target_policy(const struct target *target) {
    return target->access->store->policy;
}

static inline void target_report(const struct target *target, const struct store_change *change) {
    changes_report(target->access, change, target->spot.at, target->key->hash);
}

/* Under `lru`, this is a use. With no memory for it, the item merely keeps its place in the order. */
void target_move_to_tail(struct target *target);

static inline void target_note_shape(const struct target *target) {
    struct store_access *access = target->access;
    access->usual_record_bytes = record_bytes(target->spot.at);
    access->recent_blobs = (uint8_t)(access->recent_blobs << 1 | record_is_outside(target->spot.at));
}

/* Not for STORE_PEEK. `item` may be NULL. */
static inline void target_use(struct target *target, enum store_look look, struct store_item *item) {
    if (UNLIKELY(target_policy(target) == EVICTION_LRU)) target_move_to_tail(target);
    uint8_t *at = target->spot.at;
    if (item) record_view(at, item);
    target_note_shape(target);
    uint8_t state = (uint8_t)((at[0] & ~STATE_POLICY) | (look == STORE_READ ? STATE_WAS_READ : 0) |
                              policy_use(&target->shard->policy, at[0] & STATE_POLICY));
    /* A hot item's line stays shared between cores. */
    if (state != at[0]) at[0] = state;
}

static inline void target_view(struct target *target, enum store_look look, struct store_item *item) {
    if (look == STORE_PEEK) {
        record_view(target->spot.at, item);
    } else {
        target_use(target, look, item);
    }
}

/* Gives the view of a compressed item its value. If that fails for want of memory, the view becomes
 * ITEM_UNREADABLE; a damaged item is evicted. */
bool target_decompress(struct store_access *access, const struct store_key *key, struct store_item *item);

/* Also voids a lease. True if a live item was there. */
bool target_remove(struct target *target);
