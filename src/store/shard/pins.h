/* The keys that a thread is working on. Making room neither evicts their items nor moves their blobs.
 *
 * A command's pins end when it unlocks. A transaction's last until the transaction ends, and there may be
 * millions of them, so they go into a set whose memory is bounded. */
#pragma once

#include "store/eviction/policy.h"
#include "store/item.h"

enum { HASH_SET_INLINE_SLOTS = 16 };

/* A set of keys' hashes. All zeros is an empty one. It is exact until its table would outgrow `most_bytes`.
 * From then on it is a Bloom filter of that size, and may claim a few hashes that were never added. With no
 * memory at all it claims every hash. For pins, both mistakes only spare an item from eviction. */
struct hash_set {
    size_t count;
    enum { HASH_SET_TABLE, HASH_SET_FILTER, HASH_SET_EVERYTHING } form;
    size_t slot_count; /* a power of two, if there are `slots` */
    uint64_t *slots;   /* NULL while the inline ones do */
    uint64_t inline_slots[HASH_SET_INLINE_SLOTS];
};

/* Makes an empty set's table large enough for `count` hashes. False when memory is short. */
bool hash_set_reserve(struct hash_set *set, size_t count);

/* False if the set had the hash already. */
bool hash_set_add(struct hash_set *set, uint64_t hash, size_t most_bytes);

/* Gives the hashes of an exact set one by one, and 0 at the end. `*next` starts as 0. */
uint64_t hash_set_next(const struct hash_set *set, size_t *next);

void hash_set_clear(struct hash_set *set);

/* All zeros is none. */
struct pins {
    uint64_t latest[2]; /* the hashes of the last two keys that were locked or written */
    /* A command's keys. Most commands evict nothing, so these go into the set only when somebody asks. */
    const struct store_key *keys;
    size_t key_count;
    size_t most_bytes; /* of the set */
    struct hash_set set;
    /* For each queue, a bit for each shard in which that queue is spent: eviction has found only pinned items
     * there. Finding out takes a walk over them all, which a step must not repeat for each of its writes. */
    uint64_t spent[QUEUE_COUNT][STORE_STRIPES / 64];
};

/* For the only key of a command. */
static inline void pins_start_with(struct pins *pins, uint64_t hash) {
    pins->latest[0] = hash;
}

/* For a key that is being written. */
static inline void pins_add_latest(struct pins *pins, uint64_t hash) {
    if (pins->latest[0] == hash) return;
    pins->latest[1] = pins->latest[0];
    pins->latest[0] = hash;
}

static inline void pins_drop_latest(struct pins *pins) {
    pins->latest[0] = pins->latest[1] = 0;
}

/* `keys` stay valid until pins_gather or pins_clear. The set may take a small share of `max_memory`. */
void pins_set_keys(struct pins *pins, const struct store_key *keys, size_t count, size_t max_memory);

void pins_clear(struct pins *pins);

/* Moves the command's keys into the set. */
void pins_gather(struct pins *pins);

bool pins_hold(struct pins *pins, uint64_t hash);

/* Only for a shard that stays locked as long as the pins last. */
static inline void pins_mark_spent(struct pins *pins, unsigned shard_number, enum queue_id queue) {
    if (pins->set.count > 0) pins->spent[queue][shard_number / 64] |= (uint64_t)1 << (shard_number % 64);
}

static inline bool pins_have_spent(const struct pins *pins, unsigned shard_number, enum queue_id queue) {
    return pins->set.count > 0 && pins->spent[queue][shard_number / 64] >> (shard_number % 64) & 1;
}

/* At least the number of pinned keys. */
static inline size_t pins_most(const struct pins *pins) {
    return pins->set.count + pins->key_count + 2;
}
