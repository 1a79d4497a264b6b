/* What TOP reports: the hottest keys, the largest items, and the traffic and memory of each key prefix. Each
 * is kept in a small table of fixed size, which the monitor feeds with samples. */
#pragma once

#include <stdatomic.h>

#include "store/item.h"

/* ---- Lists of keys ---- */

enum { TOP_MOST_ROWS = 100, TOP_KEY_BYTES = 250 };

struct top_key {
    uint64_t amount;
    size_t length; /* of the whole key; `name` has its start */
    enum item_type type;
    uint8_t database;
    char name[TOP_KEY_BYTES];
};

/* A short list of keys, with the highest amount first. */
struct top_keys {
    size_t count, wanted;
    struct top_key rows[TOP_MOST_ROWS];
};

static inline struct bytes top_key_name(const struct top_key *key) {
    return (struct bytes){key->name, key->length < TOP_KEY_BYTES ? key->length : TOP_KEY_BYTES};
}

/* The row to fill in for this amount, or NULL if it is too low for the list. */
static inline struct top_key *top_keys_insert(struct top_keys *top, uint64_t amount) {
    size_t rank = top->count;
    while (rank > 0 && top->rows[rank - 1].amount < amount) rank--;
    if (rank == top->wanted) return NULL;
    if (top->count < top->wanted) top->count++;
    memmove(&top->rows[rank + 1], &top->rows[rank], (top->count - 1 - rank) * sizeof top->rows[0]);
    top->rows[rank] = (struct top_key){.amount = amount};
    return &top->rows[rank];
}

/* ---- Frequent hashes ---- */

enum { FREQUENT_SLOTS = 512 };

/* Finds the hashes that come up often, in fixed memory. It is a variant of Misra and Gries's algorithm, on
 * buckets of eight slots. A hash that has a slot gains a vote each time. One that has none takes a vote from
 * the weakest of its bucket, and gets that slot when its votes run out. The user keeps its own data in arrays
 * with the same slot numbers. All zeros is empty. */
struct frequent {
    uint64_t hashes[FREQUENT_SLOTS];
    uint8_t votes[FREQUENT_SLOTS]; /* 0: the slot is free */
};

/* ---- Hot keys ---- */

enum { HOT_PERIODS = 6, HOT_KEY_START_BYTES = 48 };

/* The keys that most of the last minute's sampled requests were for. All zeros is empty. */
struct hot_keys {
    int64_t period; /* the latest */
    struct frequent frequent;
    struct hot_key {
        int64_t last_ms; /* of the latest sample */
        uint32_t requests[HOT_PERIODS];
        uint32_t length;
        uint8_t database;
        char start[HOT_KEY_START_BYTES];
    } keys[FREQUENT_SLOTS];
    /* The rest of each name. Kept apart, so that only long keys make these pages resident. */
    char rests[FREQUENT_SLOTS][TOP_KEY_BYTES - HOT_KEY_START_BYTES];
};

/* Counts one sample, which stands for this many requests. */
void hot_keys_count(struct hot_keys *hot, const struct store_key *key, uint32_t requests, int64_t now_ms);

struct key_heat {
    uint64_t requests; /* in the last minute; 0 if the key is not among the hot ones */
    int64_t last_ms;
};

struct key_heat hot_keys_heat(struct hot_keys *hot, uint64_t hash, int64_t now_ms);

void hot_keys_list(struct hot_keys *hot, int64_t now_ms, struct top_keys *top);

/* ---- Large items ---- */

enum { LARGE_ITEM_SLOTS = 256, LARGE_BUCKET_SLOTS = 8 };

/* The scan positions of the largest items that were written, in buckets that each keep their eight largest.
 * They are only hints, and whoever uses one looks the item up. So any thread may call without a lock: a race
 * only loses a hint. All zeros is empty. */
struct large_items {
    _Atomic size_t least_bytes;               /* a smaller item would not get a slot */
    _Atomic uint64_t slots[LARGE_ITEM_SLOTS]; /* position << 24 | rounded size, or 0 */
};

/* Notes an item's size; 0 means that it is gone. True if least_bytes has changed. */
bool large_items_note(struct large_items *large, uint64_t position, size_t bytes);

/* False if the slot is empty. */
bool large_items_position(const struct large_items *large, size_t slot, uint64_t *position);

bool large_items_have(const struct large_items *large, uint64_t position);
void large_items_copy(struct large_items *to, const struct large_items *from);

/* ---- Prefixes ---- */

enum { PREFIX_MOST_BYTES = 96 };

enum prefix_measure {
    PREFIX_ITEMS,
    PREFIX_BYTES,
    PREFIX_HITS,
    PREFIX_MISSES,
    PREFIX_EVICTIONS,
    PREFIX_WITHOUT_DEADLINE, /* items */
    PREFIX_MEASURES,
};

struct prefix_counts {
    double of[PREFIX_MEASURES];
};

struct prefix {
    struct prefix_counts counts;
    uint64_t parent;    /* the hash of the next shorter prefix; unused in the empty prefix */
    uint32_t first_key; /* the low bits of the hash of the first key counted */
    bool has_several_keys;
    uint8_t database, length;
    char name[PREFIX_MOST_BYTES];
};

/* Counts by key prefix. The key "user:42:cart" counts for "", "user:" and "user:42:", and only the prefixes
 * that come up often keep a slot. The prefixes form a tree. Which of them name a kind of key, and so deserve
 * a row, is decided when the rows are asked for. All zeros is empty. */
struct prefixes {
    struct frequent frequent;
    struct prefix each[FREQUENT_SLOTS];
};

/* The rows, with the most bytes first. A key counts only in the row of its longest listed prefix. */
struct top_prefixes {
    size_t count;
    struct prefix rows[TOP_MOST_ROWS];
};

void prefixes_count(struct prefixes *prefixes, const struct store_key *key,
                    const struct prefix_counts *counts);

/* At most `wanted` rows. If more databases than that are in use, the smallest are left out. */
void prefixes_list(const struct prefixes *prefixes, size_t wanted, struct top_prefixes *top);
