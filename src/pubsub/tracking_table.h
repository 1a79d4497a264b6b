/* The keys that near caches hold, indexed by name, by age and by deadline. Only `marks` is thread-safe. */
#pragma once

#include "pubsub/event.h"

struct tracked_key {
    struct tracked_key *next;
    struct list by_age;
    int64_t deadline_ms;
    struct tracker **readers;
    uint32_t reader_count, reader_capacity;
    uint32_t hash, heap_index, generation, length;
    int8_t database; /* STORE_ALL_DATABASES for a key that was read; any other marks a deadline for BCAST */
    char name[];
};

struct tracking_table {
    uint64_t seed;
    uint32_t generation;       /* keys of an earlier generation were cleared, and only wait to be freed */
    size_t keys, readings;     /* of this generation */
    size_t bytes;              /* all that the table has allocated */
    struct list by_age;        /* least recently read first */
    struct tracked_key **heap; /* a min-heap of the keys that have a deadline */
    size_t heap_count, heap_capacity;
    /* For each slot, the number of its keys plus the reads of such keys that are not routed yet. Writers
     * check this without the router's mutex: 0 means that no near cache holds their key. */
    _Atomic uint32_t *marks;
    struct tracked_key **slots;
    size_t slot_count; /* a power of two */
};

/* NULL when memory is short. */
struct tracking_table *tracking_table_create(size_t slot_count);

/* The number of slots follows the limits and not the keys, so a filling table never pauses to be rebuilt.
 * Nobody may use the marks meanwhile, and they must count no unrouted read. False when memory is short, with
 * nothing changed. */
bool tracking_table_resize(struct tracking_table *table, size_t slot_count);

/* The table must be empty. */
void tracking_table_destroy(struct tracking_table *table);

_Atomic uint32_t *tracking_table_mark(const struct tracking_table *table, struct bytes name);

/* NULL if there is none. */
struct tracked_key *tracking_table_find(struct tracking_table *table, int database, struct bytes name);

/* Finds or adds the key, and makes it the most recently read. The key keeps the earlier of its deadline
 * and this one. NULL when memory is short. */
struct tracked_key *tracking_table_touch(struct tracking_table *table, int database, struct bytes name,
                                         int64_t deadline_ms);

/* False when memory is short. */
bool tracking_table_add_reader(struct tracking_table *table, struct tracked_key *key, struct tracker *reader);
void tracking_table_remove_reader(struct tracking_table *table, struct tracked_key *key, size_t index);

void tracking_table_remove(struct tracking_table *table, struct tracked_key *key);

/* Takes constant time, by starting a new generation. The old keys still have to be removed. */
void tracking_table_clear(struct tracking_table *table);

static inline struct bytes tracked_name(const struct tracked_key *key) {
    return (struct bytes){key->name, key->length};
}

static inline struct tracked_key *tracking_table_oldest(struct tracking_table *table) {
    return list_is_empty(&table->by_age) ? NULL
                                         : CONTAINER_OF(table->by_age.next, struct tracked_key, by_age);
}

static inline int64_t tracking_table_next_deadline(const struct tracking_table *table) {
    return table->heap_count ? table->heap[0]->deadline_ms : STORE_NEVER;
}
