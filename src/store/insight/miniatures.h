/* Miniature simulations (Waldspurger and others, "Cache Modeling and Optimization using Miniature
 * Simulations", ATC 2017).
 *
 * A cache that sees one key in a hundred, and has a hundredth of the memory, has about the hit ratio of the
 * whole cache. The keys are chosen by hash, so such a miniature sees every request for them. Five miniatures
 * run the store's own eviction policy on the same sample, with limits from a quarter to four times the
 * store's. They hold no names and no values, only one shared entry for each sampled hash.
 *
 * Here the sizes are scaled up instead of the limits down: a sampled item counts with the bytes of all the
 * keys that it stands for. */
#pragma once

#include "store/eviction/policy.h"

enum {
    MINIATURES = 5,
    TRUE_SIZE_MINIATURE = 2, /* the one with the store's own limit */
    MOST_SAMPLED_KEYS = 16 << 10,
    GHOST_BYTES_PER_KEY = 5,
};

/* What is simulated, and on which keys. */
struct miniature_plan {
    double rate; /* a key is in the sample if its hash lies in this lowest share of all hashes */
    /* A large item is sampled with the probability bytes / large_bytes, if that is higher than the rate.
     * Otherwise a few huge items would either be missed, or be scaled up until one of them floods a
     * miniature. */
    double large_bytes;
    double capacity_bytes[MINIATURES], capacity_items;      /* of the simulated caches, at full scale */
    size_t largest_slot_bytes[MINIATURES];                  /* a larger item takes whole pages */
    bool by_recency, refuses, keeps_items_without_deadline; /* lru; noeviction; a volatile policy */
};

struct sampled_key {
    uint64_t hash;
    uint32_t bytes;
    uint32_t ttl; /* this and the deadlines are in ticks */
    uint32_t deadlines[MINIATURES];
    struct {
        uint16_t previous, next;
    } links[MINIATURES];
    uint16_t chain; /* the next key in its bucket, or in the free list */
    struct {
        uint8_t state : POLICY_STATE_BITS, queue : 2, is_held : 1;
    } placements[MINIATURES];
    bool awaits_fill; /* the store missed this key, and it has not been written since */
};

struct miniature {
    struct queue_sizes sizes;
    uint16_t heads[QUEUE_COUNT], tails[QUEUE_COUNT];
    struct policy policy;
};

/* All zeros is empty. Keys are numbered from 1, and used in rising order, so a small sample touches few
 * pages. */
struct miniatures {
    struct miniature_plan plan;
    double keys_per_sample;
    size_t key_count;
    uint32_t earliest_deadline;
    uint16_t last_used, first_free;
    bool have_overflowed; /* until one has evicted or refused, all sizes have the same hits */
    struct miniature each[MINIATURES];
    _Alignas(64) uint16_t buckets[MOST_SAMPLED_KEYS / 4];
    struct sampled_key keys[MOST_SAMPLED_KEYS + 1];
    char ghost_memory[MINIATURES][MOST_SAMPLED_KEYS * GHOST_BYTES_PER_KEY];
};

/* An item of the store. `bytes` is 0 if the store has no item under the key. */
struct sampled_item {
    uint64_t hash;
    size_t bytes;
    int64_t deadline_ms;
};

/* Whether the plan's sample includes this item. */
bool miniatures_sample(const struct miniature_plan *plan, uint64_t hash, size_t bytes);

/* Drops the keys that the new plan does not sample, and evicts down to its limits. */
void miniatures_replan(struct miniatures *all, struct miniature_plan plan, int64_t now_ms);

/* Reading and writing may add a key, so key_count must be below MOST_SAMPLED_KEYS.
 *
 * A read returns a bit for each miniature that missed. If the store itself hit, those miniatures are given
 * the item, as the application would have stored it after a real miss. */
unsigned miniatures_read(struct miniatures *all, struct sampled_item item, int64_t now_ms);

/* A write that fills a miss of the store skips the miniatures that hit, since there the application would not
 * have written. */
void miniatures_write(struct miniatures *all, struct sampled_item item, int64_t now_ms);

void miniatures_remove(struct miniatures *all, uint64_t hash);

/* Removes the keys whose hashes have `bits` under `mask`. */
void miniatures_remove_all(struct miniatures *all, uint64_t mask, uint64_t bits);

void miniatures_expire(struct miniatures *all, int64_t now_ms);

/* Whether another use of the key would change nothing. */
bool miniatures_are_saturated(struct miniatures *all, uint64_t hash);
