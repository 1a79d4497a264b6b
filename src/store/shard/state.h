/* The store and an access, as their parts see them. Nothing outside src/store includes this. */
#pragma once

#include "store/compression/decoder.h"
#include "store/insight/monitor.h"
#include "store/leases/hooks.h"
#include "store/shard/pins.h"
#include "store/shard/shard.h"
#include "store/store.h"

enum { STRIPE_BITS = 8 };

/* What counts towards the limits that all writers share. */
struct usage {
    int64_t items, charge;
};

struct store {
    /* These change only with every shard locked. */
    struct store_limits limits;
    size_t watermark_bytes;                    /* writers keep the memory below this; 0: no limit */
    size_t inside_bytes, inside_resized_bytes; /* see write_plan_value */
    enum eviction policy;                      /* adaptive, lru or none */
    bool keeps_items_without_deadline;
    bool counts_charge, may_evict, is_staging;
    struct list observers;
    uint64_t clears[STORE_DATABASES];
    struct store_clock clock;
    struct shard_memory *memory;
    struct monitor *monitor; /* shared with a staging store */
    void *allocation;

    /* A shard has the stripes that share this many top bits, and the number of the first. A stripe's entry
     * changes only with its old and its new shard locked. */
    _Alignas(CACHE_LINE_BYTES) _Atomic uint8_t shard_bits[STORE_STRIPES];

    /* Observers and hooks: while there are none, a change need not be told to anyone. */
    _Alignas(CACHE_LINE_BYTES) _Atomic size_t listeners;
    /* Room that store_make_room_ahead is making, and that others leave alone. */
    _Atomic size_t awaited_bytes;
    _Atomic int64_t awaited_until_ms;
    _Atomic size_t retired_count;
    _Atomic bool has_unsorted_shards; /* see evict_sort_out_kept */
    /* Each is kept only under a limit that needs it. */
    _Alignas(CACHE_LINE_BYTES) _Atomic int64_t item_count, charge;
    _Alignas(CACHE_LINE_BYTES) _Atomic uint64_t last_version, last_token;
    _Atomic size_t leases, leased_key_bytes, waiters;

    /* The open step, which has the mutex, and the shard that it waits for while it holds another. */
    _Alignas(CACHE_LINE_BYTES) pthread_mutex_t script_mutex;
    struct store_access *_Atomic script_access;
    struct shard *_Atomic script_awaits;

    struct counter_group counters;
    uint64_t counter_offsets[COUNTER_COUNT];

    /* Guards `retired`, `limits` for readers who lock no shard, and moving items between shards. */
    pthread_mutex_t mutex;
    struct list retired; /* see garbage.h */

    struct hook_table hooks[STORE_STRIPES]; /* each under the lock of its stripe's shard */
    struct shard shards[STORE_STRIPES];
};

struct store_access {
    _Alignas(CACHE_LINE_BYTES) struct store *store;
    int64_t now_ms, now_ns;
    int64_t stamp; /* nanoseconds, made to rise with every use */
    unsigned depth, held_count;
    struct monitor *monitor; /* the store's */
    bool needs_cleanup;      /* the end of the step has more to do than to unlock */
    bool is_script, owes_step_end;
    size_t goal_bytes; /* see admission_begin; 0: none */
    struct store_deferred *deferred;
    struct pins pins;
    struct list unsettled_hooks;
    struct counter counters[COUNTER_COUNT];
    struct blob *offered;
    char *packing_space;   /* for editor.h; NULL until a collection is changed */
    unsigned record_moves; /* rises whenever making room may have moved a record */
    bool is_loading;
    /* Guesses at what to prefetch: the size of a recent record, and whether any recent value lay in a blob.
     */
    size_t usual_record_bytes;
    uint8_t recent_blobs;
    int64_t nothing_due_at_ms;
    unsigned sweep_cursor, tidy_cursor;
    uint64_t random;
    struct sampler sampler;
    struct counter_member member;
    uint8_t held[STORE_STRIPES];
    /* The shards of the last store_prefetch, in the order in which they are likely to be locked. */
    size_t upcoming_count, next_upcoming;
    uint8_t upcoming[STORE_MOST_PREFETCHED_KEYS];
    struct decoder decoder;
    struct buffer raw_space; /* for the view of a compressed item */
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

static inline size_t store_bytes(const struct store *store) {
    return pool_stored_bytes(store_pool(store));
}

/* As the shards last published them. */
static inline uint64_t store_count_items(const struct store *store) {
    uint64_t items = 0;
    SHARDS_EACH(number, store) items += counter_read(&store->shards[number].summary.items);
    return items;
}

/* Well before it begins, so that its thread is there in time. */
static inline bool store_nears_compression(const struct store *store, struct store_limits limits) {
    return limits.compresses && limits.max_memory && store_bytes(store) > limits.max_memory / 3 * 2;
}

static inline bool store_keeps(const struct store *store, int64_t deadline_ms) {
    return UNLIKELY(store->keeps_items_without_deadline) && deadline_ms == STORE_NEVER;
}

static inline void access_count(struct store_access *access, enum store_counter counter) {
    counter_add(&access->counters[counter], 1);
}

/* Below STORE_SCAN_END. */
static inline uint64_t access_random(struct store_access *access) {
    access->random++;
    return hash_key(&access->store->memory->hasher, 0,
                    (struct bytes){(const char *)&access->random, sizeof access->random}) >>
           HASH_POSITION_SHIFT;
}

/* What `eviction none` counts for items, whatever their order and so also after a restart. It includes a
 * deadline for each, so that a full cache can still be given those. */
static inline int64_t charge_for(size_t weight, size_t items, size_t deadlines) {
    return (int64_t)(weight + items * INDEX_MOST_BYTES_PER_KEY +
                     (items - deadlines) * record_fields_bytes(FIELD_DEADLINE));
}

static inline struct usage usage_of_record(const uint8_t *at) {
    return (struct usage){1, charge_for(record_weight(at), 1, at[1] & FIELD_DEADLINE)};
}

static inline struct usage usage_of_database(const struct database_counts *counts) {
    size_t items = counter_read(&counts->items);
    return (struct usage){(int64_t)items,
                          charge_for(counter_read(&counts->weight), items, counter_read(&counts->deadlines))};
}

static inline struct usage usage_minus(struct usage usage, struct usage less) {
    return (struct usage){usage.items - less.items, usage.charge - less.charge};
}

static inline bool store_counts_usage(const struct store *store) {
    return UNLIKELY(store->limits.max_items || store->counts_charge || store->keeps_items_without_deadline ||
                    store->is_staging);
}

static inline void usage_release(struct store *store, struct usage usage) {
    if (UNLIKELY(store->limits.max_items) && usage.items)
        atomic_fetch_sub_explicit(&store->item_count, usage.items, memory_order_relaxed);
    if (UNLIKELY(store->counts_charge) && usage.charge)
        atomic_fetch_sub_explicit(&store->charge, usage.charge, memory_order_relaxed);
}
