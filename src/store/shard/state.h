/* The store as its own modules see it. Nothing outside src/store includes this.
 *
 * The top 8 bits of a key's hash are its stripe. A shard has one or more neighbouring stripes, and bears the
 * number of its first. So shards can be split and merged while every key keeps its stripe. */
#pragma once

#include "store/shard/access.h"

enum { STRIPE_BITS = 8 };

/* The hooks of one stripe; see hooks.h. */
struct hook_table {
    struct hook **buckets;
    size_t bucket_count, count;
    struct list leased;        /* those with a lease or waiters */
    int64_t earliest_lease_ms; /* no lease runs out before this; it may be too early, never too late */
};

struct store {
    /* These change only with every shard locked. */
    struct budget budget;
    struct store_limits limits;
    struct store_reserved_fields reserved_fields;
    bool is_staging;
    struct list observers;
    uint64_t clears[STORE_DATABASES]; /* how often each was flushed, for watches */
    struct store_clock clock;
    struct shard_memory *memory;
    struct monitor *monitor; /* shared with a staging store */
    void *allocation;

    /* For each stripe: how many top bits the stripes of its shard share. An entry changes only with the
     * stripe's old and new shard locked. */
    _Alignas(CACHE_LINE_BYTES) _Atomic uint8_t shard_bits[STORE_STRIPES];

    /* The number of observers and hooks. While it is 0, nobody needs to be told of a change. */
    _Alignas(CACHE_LINE_BYTES) _Atomic size_t listeners;
    /* Room that store_make_room_ahead is making for a large write. Other writers leave it free. */
    _Atomic size_t awaited_bytes;
    _Atomic int64_t awaited_until_ms;
    _Atomic size_t retired_count;     /* see garbage.h */
    _Atomic bool has_unsorted_shards; /* see evict_sort_out_kept */
    /* The store's struct usage. Each count is kept up only under a limit that needs it; see usage_count. */
    _Alignas(CACHE_LINE_BYTES) _Atomic int64_t item_count, kept_items, kept_charge;
    _Atomic int64_t
        promised_bytes; /* what the transactions that are running were admitted for, and have yet to add */
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t last_version, last_token;
    _Atomic size_t leases, leased_key_bytes, waiters, watches;

    /* One script runs at a time, and holds the mutex. See lock.c for the shard that it awaits. */
    _Alignas(CACHE_LINE_BYTES) pthread_mutex_t script_mutex;
    struct store_access *_Atomic script_access;
    struct shard *_Atomic script_awaits;

    struct counter_group counters;
    uint64_t counter_offsets[COUNTER_COUNT];

    /* Guards `retired`, `limits` for readers who lock no shard, and moving items between shards. */
    pthread_mutex_t mutex;
    struct list retired;

    struct hook_table hooks[STORE_STRIPES]; /* each under the lock of its stripe's shard */
    struct shard shards[STORE_STRIPES];
};

static inline unsigned stripe_of(uint64_t hash) {
    return (unsigned)(hash >> (64 - STRIPE_BITS));
}

static inline unsigned store_shard_bits(const struct store *store, unsigned stripe) {
    return atomic_load_explicit(&store->shard_bits[stripe], memory_order_relaxed);
}

static inline unsigned store_shard_number(const struct store *store, unsigned stripe) {
    return stripe & ~((STORE_STRIPES - 1U) >> store_shard_bits(store, stripe));
}

/* The first stripe of the next shard, or STORE_STRIPES. */
static inline unsigned store_next_shard(const struct store *store, unsigned stripe) {
    return (stripe | (STORE_STRIPES - 1U) >> store_shard_bits(store, stripe)) + 1;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `number` is a name that is being declared */
#define SHARDS_EACH(number, store)                                                                           \
    for (unsigned number = 0; number < STORE_STRIPES; number = store_next_shard(store, number))
/* NOLINTEND(bugprone-macro-parentheses) */

static inline struct shard *store_shard(struct store *store, uint64_t hash) {
    return &store->shards[store_shard_number(store, stripe_of(hash))];
}

static inline struct pool *store_pool(const struct store *store) {
    return &store->memory->heap.pool;
}

/* What counts against max_memory. */
static inline size_t store_bytes(const struct store *store) {
    return pool_stored_bytes(store_pool(store));
}

/* As the shards last published them. */
static inline uint64_t store_count_items(const struct store *store) {
    uint64_t items = 0;
    SHARDS_EACH(number, store) items += counter_read(&store->shards[number].summary.items);
    return items;
}

/* True well before compression begins, so that its thread is started in time. */
static inline bool store_nears_compression(const struct store *store, struct store_limits limits) {
    return limits.compresses && limits.max_memory && store_bytes(store) > limits.max_memory / 3 * 2;
}

/* Whether an item with this deadline belongs in QUEUE_KEPT. Under `none` that queue is not needed. */
static inline bool store_sets_aside(const struct store *store, int64_t deadline_ms) {
    return UNLIKELY(store->budget.is_volatile) && deadline_ms == STORE_NEVER;
}

/* For a policy that evicts. Only these items need a ghost queue, and kept ones are not charged for one. */
static inline size_t store_count_evictable(const struct store *store, const struct shard *shard) {
    return UNLIKELY(store->budget.is_volatile) ? shard_count_deadlines(shard) : shard->sizes.items;
}

/* Adds to the store's usage. Any part may be negative. */
static inline void usage_count(struct store *store, struct usage change) {
    const struct budget *budget = &store->budget;
    if (LIKELY(!budget->counts_usage)) return;
    if (budget->max_items && change.items) store->item_count += change.items;
    if (budget->max_items && change.kept_items) store->kept_items += change.kept_items;
    if (budget->max_memory && change.kept_charge) store->kept_charge += change.kept_charge;
}

static inline void usage_release(struct store *store, struct usage usage) {
    usage_count(store, usage_minus((struct usage){0}, usage));
}

/* A random number below STORE_SCAN_END. */
static inline uint64_t access_random(struct store_access *access) {
    access->random++;
    return hash_key(&access->store->memory->hasher, 0,
                    (struct bytes){(const char *)&access->random, sizeof access->random}) >>
           HASH_POSITION_SHIFT;
}
