/* The keys of one database in one shard: a directory of small tables, by the hash's next bits (extendible
 * hashing). A full table grows or splits by itself, so no step takes long, however many keys there are and
 * in whatever order they come or go. The shard's lock is held. */
#pragma once

#include "base/counter.h"
#include "store/index/table.h"
#include "store/memory/pool.h"

enum {
    INDEX_MOST_DEPTH = 24,
    TABLE_GROUPS_PER_PAGE = PAGE_BYTES / sizeof(struct group),
    TABLE_MOST_PAGES = 8,
    TABLE_MOST_KEYS = TABLE_MOST_PAGES * TABLE_GROUPS_PER_PAGE * GROUP_LANES,
    /* A table that has only grown takes no more than this for a key. */
    INDEX_MOST_BYTES_PER_KEY = 9,
};

/* The tables may be looked up without the lock, for prefetching. So the memory of an index is never freed
 * while the store lives, only used again for another of the same depth. */
struct index {
    unsigned depth; /* it has 2^depth entries, and a table stands in all those that share its prefix */
    _Atomic unsigned shard_bits;
    struct index *next; /* in a list of its owner's */
    uint32_t *counts;   /* of the keys, at each table's first entry */
    uint32_t cursor;    /* the entry at which index_shrink or index_take_table goes on */
    struct counter entries[];
};

/* What the indexes of a store share. */
struct index_memory {
    struct pool *pool;
    pthread_mutex_t mutex;
    struct index *unused[INDEX_MOST_DEPTH + 1];
};

void index_memory_init(struct index_memory *memory, struct pool *pool);
void index_memory_destroy(struct index_memory *memory);

/* What an index needs to rebuild a table. */
struct index_owner {
    struct index_memory *memory;
    void (*hash_locations)(const void *context, const uint32_t *locations, size_t count, uint64_t *hashes);
    const void *context;
};

static inline size_t index_entry_of(const struct index *index, uint64_t hash) {
    uint64_t within_shard = hash << atomic_load_explicit(&index->shard_bits, memory_order_relaxed);
    return within_shard >> 1 >> (63 - index->depth);
}

/* An entry is the address of the groups, with the table's pages and prefix bits in the low bits. */
static inline struct table index_table_at(const struct index *index, size_t entry) {
    uint64_t word = counter_read(&index->entries[entry]);
    return (struct table){(struct group *)(uintptr_t)(word & ~(uint64_t)(PAGE_BYTES - 1)),
                          (uint32_t)(word & 0xFC0), (unsigned)(word & 0x3F)};
}

static inline struct table index_table(const struct index *index, uint64_t hash) {
    return index_table_at(index, index_entry_of(index, hash));
}

/* Needs no lock. NULL is an empty index. */
static inline void index_prefetch(const struct index *index, uint64_t hash) {
    if (!index) return;
    struct table table = index_table(index, hash);
    __builtin_prefetch(
        (const void *)((uintptr_t)table.groups + table_home(table, hash) * sizeof(struct group)));
}

/* The slot that holds `place` under this hash, or NULL. */
uint32_t *index_slot_of(const struct index *index, uint64_t hash, uint32_t location);

/* How many keys share a table with this hash. */
size_t index_table_keys(const struct index *index, uint64_t hash);

/* NULL when memory is short. */
struct index *index_create(struct index_memory *memory, unsigned shard_bits);
void index_destroy(struct index_memory *memory, struct index *index);

bool index_has_room(const struct index *index, uint64_t hash);

/* Makes room for a key with this hash. That moves slots, and may replace `*index`, even if it fails for want
 * of memory. */
bool index_grow(struct index **index, const struct index_owner *owner, uint64_t hash);

uint32_t *index_insert(struct index *index, uint64_t hash, uint32_t location);
void index_remove(struct index *index, uint64_t hash, const uint32_t *slot);

/* Makes one table smaller, or two tables one: if they are far too large, or with `tight` if they could be
 * smaller at all. False if it found none. */
bool index_shrink(struct index *index, const struct index_owner *owner, bool tight);

/* For taking an index apart: frees its next table, and lists its places unless `places` is NULL.
 * From the first call on, it only serves index_slot_of and index_remove. False if no table is left. */
bool index_take_table(struct index_memory *memory, struct index *index, uint32_t *locations, size_t *count);
