/* Five small caches that run the store's own eviction policy on a sample of the keys, with limits from a
 * quarter to four times the store's (Waldspurger and others, "Cache Modeling and Optimization using Miniature
 * Simulations", ATC 2017). They hold no keys and no values, and share one entry for each key's hash. */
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
    /* An item is also in it with the chance that its bytes are of these. So a few huge items weigh what they
     * should, and none of them floods a miniature. */
    double large_bytes;
    double capacity_bytes[MINIATURES], capacity_items; /* the full-sized caches' */
    size_t largest_slot_bytes[MINIATURES];             /* a larger item takes whole pages */
    bool by_recency, refuses, keeps_items_without_deadline;
};

struct sampled_key {
    uint64_t hash;
    uint32_t bytes;
    uint32_t ttl; /* this and the deadlines are in ticks */
    uint32_t deadlines[MINIATURES];
    struct {
        uint16_t previous, next;
    } links[MINIATURES];
    uint16_t chain; /* the next of its bucket, or the next free one */
    struct {
        uint8_t state : POLICY_STATE_BITS, queue : 2, is_held : 1;
    } locations[MINIATURES];
    bool awaits_fill; /* the store missed it, and has not been given it since */
};

struct miniature {
    struct queue_sizes sizes;
    uint16_t heads[QUEUE_COUNT], tails[QUEUE_COUNT];
    struct policy policy;
};

/* All zeros is empty, and its memory is touched from the start on as keys arrive. Key number 0 is none. */
struct miniatures {
    struct miniature_plan plan;
    double keys_per_sample;
    size_t key_count;
    uint32_t earliest_deadline;
    uint16_t last_used, first_free;
    bool have_overflowed; /* without that, all sizes have the same hits */
    struct miniature each[MINIATURES];
    _Alignas(64) uint16_t buckets[MOST_SAMPLED_KEYS / 4];
    struct sampled_key keys[MOST_SAMPLED_KEYS + 1];
    char histories[MINIATURES][MOST_SAMPLED_KEYS * GHOST_BYTES_PER_KEY];
};

/* An item of the store. With no bytes, the key has none. */
struct sampled_item {
    uint64_t hash;
    size_t bytes;
    int64_t deadline_ms;
};

bool miniatures_sample(const struct miniature_plan *plan, uint64_t hash, size_t bytes);

/* Drops the keys that the new plan does not sample, and evicts down to its limits. */
void miniatures_replan(struct miniatures *all, struct miniature_plan plan, int64_t now_ms);

/* The next two need a key to spare. This one gives a bit for each miniature that missed. Where the store hit,
 * those get the item, as an application would have stored it after its miss. */
unsigned miniatures_read(struct miniatures *all, struct sampled_item item, int64_t now_ms);

/* A write that follows the store's miss passes over the miniatures that hit. */
void miniatures_write(struct miniatures *all, struct sampled_item item, int64_t now_ms);

void miniatures_remove(struct miniatures *all, uint64_t hash);

/* Removes the keys whose hashes have `bits` under `mask`. */
void miniatures_remove_all(struct miniatures *all, uint64_t mask, uint64_t bits);

void miniatures_expire(struct miniatures *all, int64_t now_ms);

/* Whether another use of the key would change nothing. */
bool miniatures_are_saturated(struct miniatures *all, uint64_t hash);
