/* The cache: a sharded map from keys to values with deadlines. It knows no sockets and starts no threads.
 * docs/architecture.md has a glossary.
 *
 * Each thread works through its own store_access. It locks all the keys that it is about to use in one call,
 * works on them, and unlocks. What it did in between is one atomic step. Functions marked "Locked" need their
 * key locked. Functions marked "Locks" lock for themselves, and may be called with nothing locked or with
 * everything locked.
 *
 * Shards are locked by rising number. Only a script locks them in another order, or a thread that does not
 * wait for them. After the shards comes whatever an observer or a wake callback takes, and then the store's
 * own mutexes. */
#pragma once

#include "base/list.h"
#include "store/item.h"
#include "store/memory/blob.h"

/* ---- The store and its limits ---- */

enum eviction {
    EVICTION_ADAPTIVE,
    EVICTION_LRU,
    EVICTION_NONE,
    /* Like `adaptive` and `lru`, but only items that have a deadline are evicted. */
    EVICTION_VOLATILE_ADAPTIVE,
    EVICTION_VOLATILE_LRU,
    EVICTION_COUNT,
};

struct store_limits {
    uint64_t max_memory; /* items, index and slack; 0: unlimited */
    uint64_t max_items;  /* 0: unlimited */
    enum eviction eviction;
    bool compresses; /* see compression.h */
};

/* Nanoseconds that never go back. Deadlines are this clock's milliseconds. */
struct store_clock {
    int64_t (*now_ns)(void *context);
    void *context;
};

struct store;
struct store_access;

/* A zeroed clock means clock_monotonic_ns. NULL when memory is short. */
struct store *store_create(struct store_limits limits, struct store_clock clock);

/* After every access has been detached. */
void store_destroy(struct store *store);

/* For one thread at a time. NULL when memory is short. */
struct store_access *store_attach(struct store *store);
void store_detach(struct store_access *access);

/* Reads the clock, and returns the time in milliseconds. The access goes by that time until it reads the
 * clock again, which it also does by itself after it has had to wait for a lock. */
int64_t store_tick(struct store_access *access);
int64_t store_now_ms(const struct store_access *access);
int64_t store_now_ns(const struct store_access *access);

/* Locks. No write makes the store grow past the new limits, and store_settle brings it down to them. */
void store_set_limits(struct store_access *access, struct store_limits limits);
struct store_limits store_get_limits(struct store *store);

/* Fields that clients may give to any item later. An item that cannot be evicted is charged for them from the
 * start, so that a full cache still has room for them. */
struct store_reserved_fields {
    bool grace;   /* comes with a deadline, if there is a default grace */
    bool version; /* memcached's clients ask for one */
};

/* With everything locked, or before any thread uses the store. */
void store_reserve_fields(struct store *store, struct store_reserved_fields fields);

/* ---- Keys and locks ---- */

struct store_key store_key(const struct store_access *access, unsigned database, struct bytes name);

enum { STORE_MOST_PREFETCHED_KEYS = 256 };

/* Needs no lock: starts loading what operations on the first of these keys will touch. */
void store_prefetch(struct store_access *access, const struct store_key *keys, size_t count);

/* Keys to be locked together. All zeros is the empty set. */
struct store_key_set {
    uint64_t stripes[STORE_STRIPES / 64];
};

void store_key_set_add(struct store_key_set *set, const struct store_key *key);

/* Calls may nest, but an inner call may only name keys that the outermost one has locked. store_lock and
 * store_lock_keys also pin their keys, so that nothing evicts them before the next store_unlock. `keys` must
 * stay valid until then. */
void store_lock(struct store_access *access, const struct store_key *key);
void store_lock_keys(struct store_access *access, const struct store_key *keys, size_t count);
void store_lock_set(struct store_access *access, const struct store_key_set *set);
void store_lock_all(struct store_access *access);
void store_unlock(struct store_access *access);

/* Begins a step for a script, which cannot name its keys ahead. Inner calls may name any keys, and lock their
 * shards as they come. Only one thread has such a step at a time, and other scripts sleep until it ends. */
void store_lock_for_script(struct store_access *access);

/* Work that is put off until this thread's step has unlocked. Set `run`, and leave the rest zero. */
struct store_deferred {
    void (*run)(struct store_deferred *deferred);
    void (*before_unlock)(
        struct store_deferred *deferred); /* optional: at the step's end, with its locks held */
    struct store_deferred *next;
    bool is_pending;
};

/* Locked. The work runs once, however often it is deferred in one step. It must not call the store. */
void store_defer(struct store_access *access, struct store_deferred *deferred);

/* ---- Transactions ----
 *
 * A transaction is a step of several commands: an EXEC or a script. It is refused whole, or it finishes.
 *
 * Its first write is judged by the ordinary limits, and if they refuse it, nothing has changed. Later writes
 * may overdraw the limits, by a sixteenth at most, or by 1 MiB and 1,000 items if that is more. Past that
 * they get STORE_OVERDRAWN. No key that it has locked or pinned is evicted before it ends, and the clock
 * stands still. When it ends, eviction pays the overdraft back as far as the policy allows.
 *
 * Each admitted transaction may add half of the overdraft beyond its demand, whatever other threads do. So
 * several that run at the same moment, and all understate their demand, can pass the bound by that much each.
 */

/* Makes the current step a transaction, until its last store_unlock. A second call does nothing. */
void store_begin_transaction(struct store_access *access);

/* In a transaction: keeps the key with this hash from being evicted before the transaction comes to it. False
 * if it was pinned already. */
bool store_pin(struct store_access *access, uint64_t hash);

/* With a shard locked. Whether that much surely fits, so that a transaction need not measure its demand. */
bool store_has_room_for(const struct store_access *access, size_t bytes, size_t items);

/* Before the first write, with a shard locked. Decides whether the transaction may add about this many bytes
 * and new keys, and still have half of the overdraft left. It evicts nothing. */
enum store_result store_admit_transaction(struct store_access *access, size_t bytes, size_t items);

/* The transaction has had an effect outside the store. So it must finish, as if it had written. */
void store_finish_transaction(struct store_access *access);

/* Why a write of the transaction was refused, as long as it has changed nothing. Otherwise STORE_OK. */
enum store_result store_transaction_refusal(const struct store_access *access);

/* ---- Items ---- */

/* The type in the view of a compressed string, if there was no memory to decompress it. */
#define ITEM_UNREADABLE ITEM_TYPE_COUNT

enum store_look {
    STORE_READ,  /* a use for eviction, and a hit or a miss in the statistics */
    STORE_TOUCH, /* a use only */
    STORE_PEEK,  /* neither */
};

enum store_result {
    STORE_OK,
    STORE_MISSING,
    STORE_FULL,      /* at a limit, with nothing that the policy may evict */
    STORE_TOO_LARGE, /* it could never fit in the limits */
    STORE_NO_MEMORY, /* the kernel gave none, and evicting did not help */
    STORE_WRONG_TYPE,
    STORE_TOO_LONG,  /* a collection would pass COLLECTION_MOST_BYTES */
    STORE_OVERDRAWN, /* a transaction that has begun to write has used up the overdraft */
};

/* Why an item changed, as finely as Redis's notifications tell it. */
enum store_cause {
    CAUSE_SET,
    CAUSE_APPEND,
    CAUSE_SETRANGE,
    CAUSE_INCREMENT,
    CAUSE_INCREMENT_FLOAT,
    CAUSE_HSET,
    CAUSE_HDEL,
    CAUSE_HINCRBY,
    CAUSE_HINCRBYFLOAT,
    CAUSE_SADD,
    CAUSE_SREM,
    CAUSE_SPOP,
    CAUSE_SINTERSTORE,
    CAUSE_SUNIONSTORE,
    CAUSE_SDIFFSTORE,
    CAUSE_ZADD,
    CAUSE_ZINCR,
    CAUSE_ZREM,
    CAUSE_ZREMRANGEBYSCORE,
    CAUSE_ZREMRANGEBYRANK,
    CAUSE_ZREMRANGEBYLEX,
    CAUSE_ZPOPMIN,
    CAUSE_ZPOPMAX,
    CAUSE_LPUSH,
    CAUSE_RPUSH,
    CAUSE_LPOP,
    CAUSE_RPOP,
    CAUSE_LSET,
    CAUSE_LINSERT,
    CAUSE_LREM,
    CAUSE_LTRIM,
    CAUSE_COPY_TO,
    CAUSE_MOVE_TO,
    CAUSE_RENAME_TO,
    CAUSE_DEADLINE, /* only its metadata changed */
    CAUSE_PERSIST,  /* likewise, and now it has no deadline */
    CAUSE_DELETE,
    CAUSE_RENAME_FROM,
    CAUSE_MOVE_FROM,
    CAUSE_EVICT,
    CAUSE_EXPIRE, /* freed, since its deadline and its grace period had passed */
    CAUSE_CLEAR,  /* a whole database, or all */
};

static inline bool store_cause_writes_value(enum store_cause cause) {
    return cause <= CAUSE_RENAME_TO;
}

static inline bool store_cause_removes(enum store_cause cause) {
    return cause >= CAUSE_DELETE;
}

/* All functions of this section are Locked. A write that fails changes nothing, and no write evicts a key
 * that it is given. A key or a value must not be a view into the store, because making room moves items. An
 * item whose deadline has passed counts as missing.
 *
 * store_get finds only strings that can be read. store_get_any also finds collections and ITEM_UNREADABLE. */
bool store_get(struct store_access *access, const struct store_key *key, enum store_look look,
               struct store_item *item);
bool store_get_any(struct store_access *access, const struct store_key *key, enum store_look look,
                   struct store_item *item);

/* Like store_get_any, for a caller who needs at most the value's length. Its data may be NULL. */
bool store_find(struct store_access *access, const struct store_key *key, enum store_look look,
                struct store_item *item);

/* If the deadline and the grace are past already, the key is removed. */
enum store_result store_put(struct store_access *access, const struct store_key *key, struct bytes value,
                            struct store_metadata metadata, enum store_cause cause);

/* Like store_put, for a value of `offset` zeros and then `part`. */
enum store_result store_put_padded(struct store_access *access, const struct store_key *key, size_t offset,
                                   struct bytes part, struct store_metadata metadata, enum store_cause cause);

struct store_write {
    struct bytes value;
    struct store_metadata metadata;
};

/* The working memory of store_put_all, at most. */
enum { STORE_PUT_ALL_BYTES_PER_KEY = 26 };

/* Locks. Like store_put with CAUSE_SET for each key in turn, but it stores all of them or none. Puts whose
 * deadline and grace have passed remove their keys last. */
enum store_result store_put_all(struct store_access *access, const struct store_key *keys,
                                const struct store_write *puts, size_t count);

/* Writes `part` at `offset` in a live item's value, which is padded with zeros as needed. The metadata stay.
 * Appending to a value again and again takes linear time in all. */
enum store_result store_patch(struct store_access *access, const struct store_key *key, size_t offset,
                              struct bytes part, enum store_cause cause);

/* The value and its version stay. If the deadline and the grace are past, the key is removed. */
enum store_result store_set_metadata(struct store_access *access, const struct store_key *key,
                                     struct store_metadata metadata);

/* Both keys are locked, and differ. They may be in different databases. */
enum store_result store_rename(struct store_access *access, const struct store_key *from,
                               const struct store_key *to);

/* Both keys are locked, and differ. The copy replaces any item at `to`. It has the source's metadata, and is
 * stale if the source is. */
enum store_result store_copy(struct store_access *access, const struct store_key *from,
                             const struct store_key *to);

/* Also removes an item in its grace period and voids a lease. True if a live item was there. */
bool store_delete(struct store_access *access, const struct store_key *key);

/* Gives the item's version, which is memcached's CAS value: a number that changes whenever the value is
 * written, and never repeats. A `wanted` other than 0 becomes the version. An item has no version, and spends
 * no memory on one, until this is called. */
enum store_result store_get_version(struct store_access *access, const struct store_key *key, uint64_t wanted,
                                    uint64_t *version);

/* While it is on, this access's reads do not count as uses for eviction. STORE_TOUCH and writes still do. */
void store_set_no_touch(struct store_access *access, bool is_on);

/* Who pays for the working memory of this access's edits; see base/buffer.h. At first nobody does. */
struct payer;
void store_set_payer(struct store_access *access, struct payer *payer);

/* This access's own counts. A caller who takes a read back, to run it again later, puts them back too. */
struct store_lookups {
    uint64_t hits, misses;
};

struct store_lookups store_get_lookups(const struct store_access *access);
void store_set_lookups(struct store_access *access, struct store_lookups lookups);

/* ---- Large writes ---- */

/* A blob for the caller to fill and to release. NULL when memory is short. */
struct blob *store_create_blob(struct store_access *access, size_t capacity);

/* Offers a blob to the puts that follow, or none for NULL. A put whose value lies in the blob and nearly
 * fills it takes the blob, and copies nothing. Nobody may write to the blob while it is shared. */
void store_offer_blob(struct store_access *access, struct blob *blob);

/* The memory of the blobs that no item has: they are being filled, or their items are gone. */
size_t store_loose_bytes(const struct store *store);

/* With nothing locked. Evicts in slices until `bytes` would fit in place of these keys' items, so that the
 * write itself need not hold its lock for long. It spares those items. False if it ran out of time. */
bool store_make_room_ahead(struct store_access *access, const struct store_key *keys, size_t count,
                           size_t bytes, int64_t budget_ns);

/* ---- The whole store ---- */

enum { STORE_ALL_DATABASES = -1 };

/* Locks. One atomic step, and a short one: most of the memory is freed afterwards. */
void store_clear(struct store_access *access, int database);

/* Locks. Finishes what store_clear and store_set_limits have left to do, for about `budget_ns` at most: frees
 * flushed items, evicts, and changes the number of shards. False if it ran out of time. */
bool store_settle(struct store_access *access, int64_t budget_ns);

/* Locks. Frees expired items for about `budget_ns` at most, and adds their number to `freed`. False if it
 * ran out of time. */
bool store_sweep(struct store_access *access, int64_t budget_ns, uint64_t *freed);

/* Locks. Upkeep that no client waits for: settles, closes gaps, shrinks the index, returns memory to the
 * kernel and forgets leases that ran out. False if it ran out of time. */
bool store_tidy(struct store_access *access, int64_t budget_ns);

/* A scan goes through the keys by their positions, which are the top bits of their hashes and lie below this.
 * A key keeps its position as long as the process runs. */
#define STORE_SCAN_END ((uint64_t)1 << 40)

enum store_visit { STORE_KEEP, STORE_REMOVE };

/* Runs with the item's shard locked, and must not call the store. */
typedef enum store_visit store_visitor(void *context, const struct store_item *item);

struct store_scan {
    uint64_t cursor; /* the next position to visit */
    uint64_t end;    /* at most STORE_SCAN_END */
    int database;
    bool with_grace; /* also visit items in their grace period */
    store_visitor *visit;
    void *context;
};

/* Locks. Visits the live items at the next positions, looking at about `effort` items, and moves the
 * cursor. False once it has reached the end. A key that is there throughout is visited exactly once. */
bool store_scan(struct store_access *access, struct store_scan *scan, size_t effort);

/* Locks. Visits one live item of the database, picked at random. False if it has none. */
bool store_visit_random(struct store_access *access, unsigned database, store_visitor *visit, void *context);

/* A walk through the items from the one that would be evicted last to the one that would go first. Under
 * `lru`, the most recently used comes first. No lock is held between calls, so an item that moves meanwhile
 * may be seen twice or not at all. */
struct store_ranking;

/* NULL when memory is short. */
struct store_ranking *store_ranking_create(void);
void store_ranking_destroy(struct store_ranking *ranking);

/* Locks. Visits at most one live item, and keeps it whatever the visitor returns. False at the end. */
bool store_ranking_next(struct store_access *access, struct store_ranking *ranking, store_visitor *visit,
                        void *context);

/* ---- Loading ---- */

/* Between these two calls the access's clock stands still, and its writes may pass the limits somewhat. So
 * everything that a store held under the same limits fits again. store_end_load locks, and enforces the
 * limits. */
void store_begin_load(struct store_access *access);
void store_end_load(struct store_access *access);

/* Lets the load hold this much more for now, because later entries will free it. */
void store_set_load_allowance(struct store_access *access, size_t bytes);

/* No larger item can be held under the present limits. SIZE_MAX if memory has no limit. */
size_t store_largest_item_bytes(const struct store_access *access);

/* For LOAD: an empty store that is filled beside `store`, and then adopted by it. The two share their memory
 * and their limits. The staging store never evicts: its writes get STORE_FULL when the two together near
 * max_memory. It is destroyed before `store`. NULL when memory is short. */
struct store *store_create_staging(struct store *store);

/* Locks. Replaces the store's items by those of `staging`, and takes over its observers. Nobody may have
 * `staging` locked. */
void store_adopt(struct store_access *access, struct store *staging);

/* ---- Statistics ---- */

enum store_counter {
    COUNTER_HITS,
    COUNTER_MISSES,
    COUNTER_WRITES, /* values stored */
    COUNTER_EVICTIONS,
    COUNTER_EVICTED_UNREAD, /* never read since they were written */
    COUNTER_EVICTED_WITH_DEADLINE,
    COUNTER_EXPIRATIONS,
    COUNTER_EXPIRED_UNREAD,
    COUNTER_EXPIRED_MISSES, /* reads that came upon an expired item, and freed it */
    COUNTER_LEASES_GRANTED,
    COUNTER_STAMPEDES_AVOIDED, /* callers who got a value that another was computing or refreshing */
    COUNTER_COMPRESSIONS,
    COUNTER_COMPRESSION_NS, /* the compressor's CPU time */
    COUNTER_DECOMPRESSIONS,
    COUNTER_DECOMPRESSION_NS,
    COUNTER_CHANGES, /* every change that an observer would hear of; never reset */
    COUNTER_COUNT,
};

struct store_stats {
    uint64_t items; /* held, expired or not */
    uint64_t database_items[STORE_DATABASES];
    uint64_t database_deadlines[STORE_DATABASES]; /* those of them that have a deadline */
    uint64_t bytes;                               /* what counts against max_memory */
    uint64_t peak_bytes;
    uint64_t dataset_bytes;                 /* the weight of the items, without index and slack */
    uint64_t compressed_items, saved_bytes; /* the second: how much longer their values would be raw */
    uint64_t dictionaries;
    uint64_t index_bytes;    /* the indexes' tables */
    uint64_t garbage_pieces; /* flushed shards and removed collections that are yet to be freed */
    uint64_t leases, waiters, watches;
    uint64_t counters[COUNTER_COUNT];
};

/* Takes no shard's lock, so a step that is under way may be counted in part. */
void store_get_stats(struct store_access *access, struct store_stats *stats);
void store_reset_counters(struct store *store);

/* Locks. How long ago the item that has been longest in an eviction queue joined that queue. */
int64_t store_oldest_age_ms(struct store_access *access);

/* ---- Observers ---- */

struct store_change {
    enum store_cause cause;
    int database;                  /* STORE_ALL_DATABASES only with CAUSE_CLEAR */
    const struct store_item *item; /* as it is now, or as it was if it is gone; NULL with CAUSE_CLEAR */
    bool is_patch;                 /* the value differs from the old one only in its length and here: */
    size_t patch_offset, patch_length;
    /* If it is set: the edit that was applied to the collection, whose change number was `change_number`
     * before. If the edit has left the collection empty, `item` says nothing of its contents, and a removal
     * is reported next. */
    const struct edit *edit;
    uint32_t change_number;
    uint64_t loaded_items;       /* with CAUSE_CLEAR: how many items LOAD put in, without reporting each */
    struct store_access *access; /* for store_defer and store_open_item only */
};

/* Both callbacks run on the thread that made the change, with its locks held, and must not call the store. So
 * the changes to one key arrive in order, while changes to other keys may arrive on other threads at the same
 * time. */
struct store_observer {
    void (*changed)(struct store_observer *observer, const struct store_change *change);
    /* Optional. Called when a step that changed something is about to unlock. The changes that this thread
     * has reported since the last such call are that step's. */
    void (*step_ended)(struct store_observer *observer, struct store_access *access);
    struct list link; /* the store's */
};

/* Locks. The caller owns the observer; once store_unobserve returns, no callback is running. */
void store_observe(struct store_access *access, struct store_observer *observer);
void store_unobserve(struct store_access *access, struct store_observer *observer);

/* ---- Watches ---- */

struct store_watch;

/* Locked. NULL when memory is short. */
struct store_watch *store_watch(struct store_access *access, const struct store_key *key);

/* Valid as long as the watch. */
const struct store_key *store_watch_key(const struct store_watch *watch);

/* Locked. Whether the key has been written or removed, or has expired, since the watch began. */
bool store_watch_fired(struct store_access *access, struct store_watch *watch);

/* Locks. */
void store_unwatch(struct store_access *access, struct store_watch *watch);
