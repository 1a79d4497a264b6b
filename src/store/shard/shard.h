/* A shard is the part of the store under one lock: an index for each database, the segments that those point
 * into, and the counts that go with them. This module keeps the three consistent. Limits, observers and
 * leases are the business of its callers. */
#pragma once

#include "store/compression/encoder.h"
#include "store/compression/rereads.h"
#include "store/index/index.h"
#include "store/memory/heap.h"
#include "store/memory/segments.h"
#include "store/types/tree.h"

/* What all shards share, also those of a staging store. */
struct shard_memory {
    struct heap heap;
    struct index_memory indexes;
    struct forest forest;
    struct dictionaries dictionaries;
    struct encoder encoder;
    struct rereads *_Atomic rereads;  /* NULL until something is compressed */
    _Atomic size_t overwritten_bytes; /* raw values written over compressed ones in this pass */
    _Atomic bool has_compressed;      /* at any time since the start */
    _Alignas(CACHE_LINE_BYTES) struct hasher hasher;
};

/* What other threads may read without the lock, to pick a shard to work on. */
struct shard_summary {
    struct counter queue_bytes[QUEUE_COUNT];
    struct counter
        head_stamps[QUEUE_COUNT]; /* the age of each queue's head; may be too old, never too young */
    struct counter probation_target_bytes;
    struct counter earliest_ms;
    struct counter spare_bytes;
    struct counter items;
    struct counter is_untidy; /* it has changed since tidying last found nothing to do */
};

/* Of the live items of one database. */
struct database_counts {
    struct counter items, deadlines;
    struct counter weight, undated_weight; /* unversioned; the second, of those without a deadline */
};

struct shard {
    /* The lock. It is the only shared memory that a read writes to. Processors fetch cache lines in pairs, so
     * it has a pair to itself. */
    _Alignas(2 * CACHE_LINE_BYTES) struct store_access *_Atomic owner;
    atomic_uint waiter_count; /* threads that still wait after a yield */

    _Alignas(2 * CACHE_LINE_BYTES)
        uint8_t **bases; /* a copy of segments.bases, on a line that writes leave alone */
    struct shard_memory *memory;
    /* A list of the indexes of flushed databases. Their records stay in the segments until garbage.h frees
     * them. */
    struct index *_Atomic flushed;
    struct index *_Atomic indexes[STORE_DATABASES]; /* NULL if there is none */

    struct shard_summary summary;
    struct database_counts databases[STORE_DATABASES];
    struct counter compressed_items, saved_bytes;

    /* Only the lock's holder reads what follows. */
    struct segments segments;
    struct queue_sizes sizes; /* its bytes include flushed records, and its items do not */
    size_t blobs;             /* records that have a blob or trees */
    size_t most_items;        /* the peak since the indexes were last shrunk */
    unsigned bits;            /* how many of a hash's top bits all its keys share */
    uint32_t compaction_cursor;
    size_t unsorted_bytes[QUEUE_KEPT]; /* at the heads of the policy's queues; see evict_sort_out_kept */

    struct policy policy;
    char *ghost_memory;
    size_t ghost_bytes, ghost_items; /* the second: the item count that it was sized for */

    dictionary_set dictionaries; /* held until tidying finds that no item here uses them */
    uint32_t dictionary_items[DICTIONARY_NUMBERS];
    char padding[2 * CACHE_LINE_BYTES];
};

/* The shards in use usually lie four or more apart in the array. If the size were a rounder number, all their
 * locks would compete for two sets of the L1 cache. */
_Static_assert(sizeof(struct shard) / (2 * CACHE_LINE_BYTES) % 2 == 1,
               "pad it to an odd number of line pairs");

/* A record, and the slot of the index that points to it. `at` is NULL if there is no record. A reference
 * stays valid until the shard is changed through another one. */
struct slot_ref {
    uint8_t *at;
    uint32_t *slot;
    struct index *flushed; /* the flushed index that has the slot; NULL for a live record */
};

/* shard_init takes a shard that is all zeros. Neither function touches the lock. */
void shard_init(struct shard *shard, struct shard_memory *memory, unsigned bits);
void shard_swap(struct shard *one, struct shard *other);

static inline struct pool *shard_pool(const struct shard *shard) {
    return &shard->memory->heap.pool;
}

static inline struct index *shard_index(const struct shard *shard, unsigned database) {
    return atomic_load_explicit(&shard->indexes[database], memory_order_acquire);
}

static inline size_t shard_count_deadlines(const struct shard *shard) {
    size_t count = 0;
    for (size_t database = 0; database < STORE_DATABASES; database++)
        count += counter_read(&shard->databases[database].deadlines);
    return count;
}

static inline uint8_t *shard_at(const struct shard *shard, uint32_t location) {
    return shard->bases[location_segment(location)] + location_offset(location);
}

static inline struct slot_ref shard_find(const struct shard *shard, const struct store_key *key) {
    const struct index *index = shard_index(shard, key->database);
    if (UNLIKELY(!index)) return (struct slot_ref){0};
    struct table_search search = table_search(index_table(index, key->hash), key->hash);
    for (uint32_t *slot = NULL; (slot = table_next(&search));) {
        uint8_t *at = shard_at(shard, *slot);
        if (LIKELY(bytes_equal_short(record_key(at), key->name))) return (struct slot_ref){at, slot, NULL};
    }
    return (struct slot_ref){0};
}

static inline uint64_t shard_hash(const struct shard *shard, const uint8_t *at) {
    return hash_key(&shard->memory->hasher, record_database(at), record_key(at));
}

void shard_hash_locations(const struct shard *shard, const uint32_t *locations, size_t count,
                          uint64_t *hashes);

/* For a caller who has only the hash of the key. */
struct slot_ref shard_find_hash(const struct shard *shard, uint64_t hash);

/* For a record that was found by walking a segment: finds its slot. */
struct slot_ref shard_slot_ref(const struct shard *shard, uint64_t hash, uint32_t location);

static inline enum queue_id shard_queue_of(const struct shard *shard, uint32_t location) {
    return (enum queue_id)segments_holder(&shard->segments, location)->queue;
}

/* ---- Writing. What can fail comes first, and changes nothing that can be seen. ---- */

/* Makes sure that the index can take a new key. That may move the slots of other keys. */
bool shard_reserve_slot(struct shard *shard, uint64_t hash);

/* Writes a record at the tail of a queue, where no slot points to it yet. NO_LOCATION when memory is short.
 * The record must be linked or discarded before anything walks the segments. */
uint32_t shard_append(struct shard *shard, const struct record *record, size_t bytes, enum queue_id queue,
                      int64_t stamp);
void shard_discard(struct shard *shard, uint32_t location);

/* Makes an appended record the key's, in place of the one at `ref` or in a reserved slot, and updates `ref`.
 * Like the next three functions, it leaves the old record's blob to the caller. */
void shard_link(struct shard *shard, struct slot_ref *ref, uint64_t hash, uint32_t location);

/* Only if segments_can_refit allows it. */
void shard_overwrite(struct shard *shard, struct slot_ref ref, const struct record *record);

void shard_set_outside_value(struct shard *shard, struct slot_ref ref, struct outside_value outside);
void shard_detach(struct shard *shard, struct slot_ref ref, uint64_t hash);

/* Replaces a string's bytes by their compressed or raw form, without moving the record. The new bytes lie in
 * `blob`, or inside the record if that is NULL. Only if segments_can_refit allows it. The old blob is left to
 * the caller. */
void shard_recode(struct shard *shard, struct slot_ref ref, enum value_kind kind, struct bytes value,
                  struct blob *blob);

/* Asks the compressor to look at this raw string again in its next pass. */
static inline void shard_examine_later(struct shard *shard, uint32_t location) {
    segments_holder(&shard->segments, location)->has_spared = true;
}

/* Lets go of a record's blob or its trees. */
static inline void shard_release_value(const struct shard *shard, const uint8_t *at) {
    if (record_is_plain(at)) return;
    if (record_is_outside(at)) blob_unstore(record_blob(at));
    for (size_t i = 0; record_has_trees(at) && i < 2; i++)
        forest_discard(&shard->memory->forest, large_value_in(record_value(at)).roots[i]);
}

/* Removes a record, and lets go of its blob or its trees. */
void shard_remove(struct shard *shard, struct slot_ref ref, uint64_t hash);

/* The same for a flushed record whose table of the index has been freed already. */
void shard_remove_unindexed(struct shard *shard, uint32_t location);

/* Moves a record to the tail of a queue. If `ref` has no slot, the record comes from another shard, and is
 * added to this one. False, with nothing changed, when memory is short. */
bool shard_requeue(struct shard *shard, struct slot_ref *ref, uint64_t hash, enum queue_id queue,
                   int64_t stamp);

/* ---- Upkeep ---- */

/* Shrinks one table of an index, or the ghost queue, if it has become too large; see index_shrink. False if
 * there is nothing to shrink. */
bool shard_shrink(struct shard *shard, bool tight);

/* Gives the policy memory for its ghost queue, in proportion to this number of items. */
void shard_fit_ghost_queue(struct shard *shard, size_t items);

void shard_release_unused_dictionaries(struct shard *shard);

/* For a shard whose records were freed without being counted. */
void shard_forget_compressed(struct shard *shard);

void shard_publish(struct shard *shard);

/* Publishes the true age of a queue's head. False if the published age was out of date, or the queue is
 * empty. */
bool shard_confirm_head(struct shard *shard, enum queue_id queue);

enum { BATCH_RECORDS = 16 };

/* The next few records of one segment, with their hashes. Their groups in the index are being prefetched. */
struct record_batch {
    size_t count;
    uint32_t locations[BATCH_RECORDS];
    uint64_t hashes[BATCH_RECORDS];
};

/* Takes records from `*offset` on, up to `end`, and moves `*offset` past them. */
void shard_gather(const struct shard *shard, uint16_t number, uint32_t *offset, uint32_t end,
                  struct record_batch *batch);
