#include "store/index/index.h"

#include <stdlib.h>

_Static_assert(TABLE_GROUPS_PER_PAGE == 64 && TABLE_MOST_PAGES < 64, "see index_table_at");

/* ---- The directory ---- */

static size_t entry_count(const struct index *index) {
    return (size_t)1 << index->depth;
}

static size_t directory_bytes(unsigned depth) {
    return sizeof(struct index) + ((sizeof(struct counter) + sizeof(uint32_t)) << depth);
}

void index_memory_init(struct index_memory *memory, struct pool *pool) {
    *memory = (struct index_memory){.pool = pool};
    pthread_mutex_init(&memory->mutex, NULL);
}

void index_memory_destroy(struct index_memory *memory) {
    for (size_t depth = 0; depth <= INDEX_MOST_DEPTH; depth++) {
        for (struct index *index = memory->unused[depth], *next = NULL; index; index = next) {
            next = index->next;
            free(index);
        }
    }
    pthread_mutex_destroy(&memory->mutex);
}

static struct index *take_directory(struct index_memory *memory, unsigned depth, unsigned shard_bits) {
    pthread_mutex_lock(&memory->mutex);
    struct index *index = memory->unused[depth];
    if (index) memory->unused[depth] = index->next;
    pthread_mutex_unlock(&memory->mutex);
    if (!index) {
        if (!(index = calloc(1, directory_bytes(depth)))) return NULL;
        index->depth = depth;
        index->counts = (uint32_t *)(void *)&index->entries[entry_count(index)];
    }
    index->shard_bits = shard_bits;
    index->next = NULL;
    index->cursor = 0;
    pool_recount(memory->pool, 0, directory_bytes(depth));
    return index;
}

static void give_directory(struct index_memory *memory, struct index *index) {
    pool_recount(memory->pool, directory_bytes(index->depth), 0);
    pthread_mutex_lock(&memory->mutex);
    index->next = memory->unused[index->depth];
    memory->unused[index->depth] = index;
    pthread_mutex_unlock(&memory->mutex);
}

static bool deepen(struct index_memory *memory, struct index **index) {
    const struct index *old = *index;
    struct index *deeper =
        old->depth < INDEX_MOST_DEPTH ? take_directory(memory, old->depth + 1, old->shard_bits) : NULL;
    if (!deeper) return false;
    for (size_t entry = 0; entry < entry_count(deeper); entry++) {
        counter_set(&deeper->entries[entry], counter_read(&old->entries[entry / 2]));
        deeper->counts[entry] = old->counts[entry / 2];
    }
    give_directory(memory, *index);
    *index = deeper;
    return true;
}

/* How many entries of the directory point to this table. */
static size_t span_of(const struct index *index, struct table table) {
    return entry_count(index) >>
           (table.prefix_bits - atomic_load_explicit(&index->shard_bits, memory_order_relaxed));
}

static size_t first_entry_of(const struct index *index, uint64_t hash) {
    size_t entry = index_entry_of(index, hash);
    return entry & ~(span_of(index, index_table_at(index, entry)) - 1);
}

static void enter_table(struct index *index, size_t first_entry, struct table table, size_t keys) {
    for (size_t entry = first_entry; entry < first_entry + span_of(index, table); entry++)
        counter_set(&index->entries[entry], (uintptr_t)table.groups | table.group_count | table.prefix_bits);
    index->counts[first_entry] = (uint32_t)keys;
}

/* ---- Tables ---- */

static size_t groups_for(size_t keys) {
    return (size_excess(keys, 1) / table_capacity(TABLE_GROUPS_PER_PAGE) + 1) * TABLE_GROUPS_PER_PAGE;
}

static size_t roomy_groups_for(size_t keys) {
    return groups_for(keys + keys / 4);
}

/* The table's `groups` is NULL when memory is short. */
static struct table take_table(struct index_memory *memory, size_t group_count, unsigned prefix_bits) {
    group_count = size_min(group_count, TABLE_MOST_PAGES * TABLE_GROUPS_PER_PAGE);
    void *groups = pool_take(memory->pool, group_count * sizeof(struct group));
    if (groups) {
        memset(groups, 0, group_count * sizeof(struct group));
        memory->table_bytes += group_count * sizeof(struct group);
    }
    return (struct table){groups, (uint32_t)group_count, prefix_bits};
}

static void give_table(struct index_memory *memory, struct table table) {
    memory->table_bytes -= table.group_count * sizeof(struct group);
    pool_give(memory->pool, (char *)table.groups, table.group_count * sizeof(struct group));
}

struct index *index_create(struct index_memory *memory, unsigned shard_bits) {
    struct table table = take_table(memory, groups_for(0), shard_bits);
    struct index *index = table.groups ? take_directory(memory, 0, shard_bits) : NULL;
    if (index) {
        enter_table(index, 0, table, 0);
    } else {
        give_table(memory, table);
    }
    return index;
}

bool index_take_table(struct index_memory *memory, struct index *index, uint32_t *locations, size_t *count) {
    if (index_table_at(index, 0).groups) index->cursor = 0;
    if (index->cursor == entry_count(index)) return false;
    struct table table = index_table_at(index, index->cursor);
    if (locations) *count = table_list(table, 1, UINT8_MAX, locations);
    for (size_t span = span_of(index, table); span > 0; span--)
        counter_set(&index->entries[index->cursor++], 0);
    give_table(memory, table);
    return true;
}

void index_destroy(struct index_memory *memory, struct index *index) {
    while (index_take_table(memory, index, NULL, NULL)) continue;
    give_directory(memory, index);
}

/* ---- Keys ---- */

uint32_t *index_slot_of(const struct index *index, uint64_t hash, uint32_t location) {
    struct table table = index_table(index, hash);
    return table.groups ? table_slot_of(table, hash, location) : NULL;
}

size_t index_table_keys(const struct index *index, uint64_t hash) {
    return index->counts[first_entry_of(index, hash)];
}

bool index_has_room(const struct index *index, uint64_t hash) {
    return index_table_keys(index, hash) < table_capacity(index_table(index, hash).group_count);
}

uint32_t *index_insert(struct index *index, uint64_t hash, uint32_t location) {
    index->counts[first_entry_of(index, hash)]++;
    return table_insert(index_table(index, hash), hash, location);
}

void index_remove(struct index *index, uint64_t hash, const uint32_t *slot) {
    index->counts[first_entry_of(index, hash)]--;
    table_remove(index_table(index, hash), hash, slot);
}

/* ---- Rebuilding ---- */

struct key_list {
    size_t count;
    uint32_t locations[TABLE_MOST_KEYS];
    uint64_t hashes[TABLE_MOST_KEYS];
};

static void list_keys(const struct index_owner *owner, struct table table, struct key_list *keys) {
    size_t count = table_list(table, 1, UINT8_MAX, keys->locations + keys->count);
    owner->hash_locations(owner->context, keys->locations + keys->count, count, keys->hashes + keys->count);
    keys->count += count;
}

/* Replaces the table with this prefix, or its two halves, by one new table. */
static bool rebuild(struct index *index, const struct index_owner *owner, size_t first_entry,
                    size_t group_count, unsigned prefix_bits) {
    struct table table = take_table(owner->memory, group_count, prefix_bits);
    if (!table.groups) return false;
    struct key_list keys;
    keys.count = 0;
    for (size_t entry = first_entry; entry < first_entry + span_of(index, table);) {
        struct table old = index_table_at(index, entry);
        list_keys(owner, old, &keys);
        give_table(owner->memory, old);
        entry += span_of(index, old);
    }
    for (size_t i = 0; i < keys.count; i++) table_insert(table, keys.hashes[i], keys.locations[i]);
    enter_table(index, first_entry, table, keys.count);
    return true;
}

static bool split(struct index *index, const struct index_owner *owner, size_t first_entry) {
    struct table old = index_table_at(index, first_entry);
    struct key_list keys;
    keys.count = 0;
    list_keys(owner, old, &keys);
    size_t counts[2] = {0};
    for (size_t i = 0; i < keys.count; i++) counts[keys.hashes[i] << old.prefix_bits >> 63]++;
    struct table halves[] = {take_table(owner->memory, roomy_groups_for(counts[0]), old.prefix_bits + 1),
                             take_table(owner->memory, roomy_groups_for(counts[1]), old.prefix_bits + 1)};
    if (!halves[0].groups || !halves[1].groups) {
        give_table(owner->memory, halves[0]);
        give_table(owner->memory, halves[1]);
        return false;
    }
    for (size_t i = 0; i < keys.count; i++)
        table_insert(halves[keys.hashes[i] << old.prefix_bits >> 63], keys.hashes[i], keys.locations[i]);
    enter_table(index, first_entry, halves[0], counts[0]);
    enter_table(index, first_entry + span_of(index, halves[0]), halves[1], counts[1]);
    give_table(owner->memory, old);
    return true;
}

OUT_OF_LINE bool index_grow(struct index **index, const struct index_owner *owner, uint64_t hash) {
    for (bool grew = true; !index_has_room(*index, hash);) {
        struct table table = index_table(*index, hash);
        size_t group_count = roomy_groups_for(index_table_keys(*index, hash));
        if (group_count <= TABLE_MOST_PAGES * TABLE_GROUPS_PER_PAGE) {
            grew = rebuild(*index, owner, first_entry_of(*index, hash), group_count, table.prefix_bits);
        } else if (span_of(*index, table) == 1) {
            grew = deepen(owner->memory, index);
        } else {
            grew = split(*index, owner, first_entry_of(*index, hash));
        }
        if (!grew) return false;
    }
    return true;
}

static bool shrink_at(struct index *index, const struct index_owner *owner, size_t entry, bool tight) {
    struct table table = index_table_at(index, entry);
    size_t keys = index->counts[entry];
    size_t other = entry ^ span_of(index, table);
    if (other < entry_count(index) && index_table_at(index, other).prefix_bits == table.prefix_bits) {
        size_t group_count = roomy_groups_for(keys + index->counts[other]);
        if (group_count <= TABLE_MOST_PAGES / 2 * TABLE_GROUPS_PER_PAGE) {
            index->cursor = (uint32_t)size_min(entry, other);
            return rebuild(index, owner, index->cursor, group_count, table.prefix_bits - 1);
        }
    }
    return groups_for(tight ? keys : 2 * keys) < table.group_count &&
           rebuild(index, owner, entry, tight ? groups_for(keys) : roomy_groups_for(keys), table.prefix_bits);
}

OUT_OF_LINE bool index_shrink(struct index *index, const struct index_owner *owner, bool tight) {
    for (size_t seen = 0; seen < entry_count(index);) {
        size_t span = span_of(index, index_table_at(index, index->cursor));
        if (shrink_at(index, owner, index->cursor, tight)) return true;
        index->cursor = (uint32_t)((index->cursor + span) % entry_count(index));
        seen += span;
    }
    return false;
}
