/* The index of one database in one shard, by extendible hashing.
 *
 * One large hash table would have to be rehashed all at once, or be kept twice while it grows. This index is
 * instead a directory of small tables (table.h). The directory has 2^depth entries, chosen by the bits of the
 * hash that follow the shard's. Each table holds the keys with one prefix, and a table with a short prefix
 * fills several neighbouring entries.
 *
 * A full table is rebuilt larger, up to 32 KiB, and after that splits in two by the next bit. If it fills
 * only one entry, the directory doubles first. Shrinking rebuilds a table smaller, or merges two halves
 * again. Each of these rehashes a few thousand keys at most, however large the index is. Unless a function
 * says otherwise, it needs the shard's lock. */
#pragma once

#include "base/counter.h"
#include "store/index/table.h"
#include "store/memory/pool.h"

enum {
    INDEX_MOST_DEPTH = 24,
    TABLE_GROUPS_PER_PAGE = PAGE_BYTES / sizeof(struct group),
    TABLE_MOST_PAGES = 8,
    TABLE_MOST_KEYS = TABLE_MOST_PAGES * TABLE_GROUPS_PER_PAGE * GROUP_LANES,
    /* The most that a key costs in a table from which none was removed. */
    INDEX_MOST_BYTES_PER_KEY = 9,
};

/* The directory. index_prefetch reads it without the lock, perhaps after it has been replaced. So a
 * directory's memory is never freed while the store lives; it is only reused for another directory of the
 * same depth. */
struct index {
    unsigned depth; /* there are 2^depth entries */
    _Atomic unsigned shard_bits;
    struct index *next; /* links directories that are unused or wait to be taken apart */
    uint32_t *counts;   /* each table's number of keys, at its first entry */
    uint32_t cursor;    /* the entry at which index_shrink or index_take_table resumes */
    struct counter entries[];
};

/* What the indexes of a store share. */
struct index_memory {
    struct pool *pool;
    _Atomic size_t table_bytes;
    pthread_mutex_t mutex;
    struct index *unused[INDEX_MOST_DEPTH + 1];
};

void index_memory_init(struct index_memory *memory, struct pool *pool);
void index_memory_destroy(struct index_memory *memory);

/* What rebuilding a table needs from the shard. The index stores no hashes, so they are computed again from
 * the records. */
struct index_owner {
    struct index_memory *memory;
    void (*hash_locations)(const void *context, const uint32_t *locations, size_t count, uint64_t *hashes);
    const void *context;
};

static inline size_t index_entry_of(const struct index *index, uint64_t hash) {
    uint64_t within_shard = hash << atomic_load_explicit(&index->shard_bits, memory_order_relaxed);
    return within_shard >> 1 >> (63 - index->depth);
}

/* An entry packs a table into one word: the page-aligned address of its groups, their number (a multiple of
 * 64) in bits 6 to 11, and the length of its prefix in bits 0 to 5. */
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

/* The slot that holds `location` under this hash, or NULL. */
uint32_t *index_slot_of(const struct index *index, uint64_t hash, uint32_t location);

/* How many keys share a table with this hash. */
size_t index_table_keys(const struct index *index, uint64_t hash);

/* NULL when memory is short. */
struct index *index_create(struct index_memory *memory, unsigned shard_bits);
void index_destroy(struct index_memory *memory, struct index *index);

bool index_has_room(const struct index *index, uint64_t hash);

/* Makes room for a key with this hash. False when memory is short. Even then, slots may have moved and
 * `*index` may have been replaced. */
bool index_grow(struct index **index, const struct index_owner *owner, uint64_t hash);

uint32_t *index_insert(struct index *index, uint64_t hash, uint32_t location);
void index_remove(struct index *index, uint64_t hash, const uint32_t *slot);

/* Merges two sparse tables, or shrinks one that is at least twice as large as needed. With `tight`, any
 * saving is enough. False if there was nothing to shrink. */
bool index_shrink(struct index *index, const struct index_owner *owner, bool tight);

/* Takes an index apart, one table for each call: frees the next table, and lists its locations unless
 * `locations` is NULL. False if no table is left. After the first call, only index_slot_of and index_remove
 * may still use the index. */
bool index_take_table(struct index_memory *memory, struct index *index, uint32_t *locations, size_t *count);
