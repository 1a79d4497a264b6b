#include "pubsub/tracking_table.h"

#include <stdlib.h>
#include <sys/random.h>
#include <xxhash.h>

#include "base/arithmetic.h"

enum {
    POINTER_BYTES = sizeof(void *),
    SLOT_BYTES = POINTER_BYTES + sizeof(uint32_t),
    FIRST_HEAP_CAPACITY = 64
};

/* ---- Slots ---- */

static uint32_t hash_of(const struct tracking_table *table, struct bytes name) {
    return (uint32_t)XXH3_64bits_withSeed(name.data, name.length, table->seed);
}

static size_t slot_of(const struct tracking_table *table, uint32_t hash) {
    return hash & (table->slot_count - 1);
}

_Atomic uint32_t *tracking_table_mark(const struct tracking_table *table, struct bytes name) {
    return &table->marks[slot_of(table, hash_of(table, name))];
}

static void put_in_slot(struct tracking_table *table, struct tracked_key *key) {
    size_t slot = slot_of(table, key->hash);
    key->next = table->slots[slot];
    table->slots[slot] = key;
    table->marks[slot]++;
}

/* The slots and the marks are one allocation, whose pages are touched only as they are used. */
bool tracking_table_resize(struct tracking_table *table, size_t slot_count) {
    struct tracked_key **slots = (struct tracked_key **)calloc(slot_count, SLOT_BYTES);
    if (!slots) return false;
    free((void *)table->slots);
    table->bytes = table->bytes - table->slot_count * SLOT_BYTES + slot_count * SLOT_BYTES;
    table->slots = slots;
    table->marks = (_Atomic uint32_t *)(void *)(slots + slot_count);
    table->slot_count = slot_count;
    LIST_EACH(link, &table->by_age) {
        put_in_slot(table, CONTAINER_OF(link, struct tracked_key, by_age));
    }
    return true;
}

struct tracking_table *tracking_table_create(size_t slot_count) {
    struct tracking_table *table = calloc(1, sizeof *table);
    if (!table) return NULL;
    list_init(&table->by_age);
    if (getrandom(&table->seed, sizeof table->seed, 0) == sizeof table->seed &&
        tracking_table_resize(table, slot_count))
        return table;
    free(table);
    return NULL;
}

void tracking_table_destroy(struct tracking_table *table) {
    free((void *)table->slots);
    free((void *)table->heap);
    free(table);
}

/* ---- Deadlines ---- */

static void place(struct tracking_table *table, size_t index, struct tracked_key *key) {
    table->heap[index] = key;
    key->heap_index = (uint32_t)index;
}

/* Puts the key where it belongs, starting from a hole at `index`. */
static void sift(struct tracking_table *table, size_t index, struct tracked_key *key) {
    struct tracked_key **heap = table->heap;
    for (; index > 0 && heap[(index - 1) / 2]->deadline_ms > key->deadline_ms; index = (index - 1) / 2)
        place(table, index, heap[(index - 1) / 2]);
    for (size_t child = 0; (child = 2 * index + 1) < table->heap_count; index = child) {
        child += child + 1 < table->heap_count && heap[child + 1]->deadline_ms < heap[child]->deadline_ms;
        if (heap[child]->deadline_ms >= key->deadline_ms) break;
        place(table, index, heap[child]);
    }
    place(table, index, key);
}

/* Makes room for one more deadline, and gives room back once most of it is unused. False when memory is
 * short. */
static bool fit_heap(struct tracking_table *table) {
    size_t capacity = size_max(2 * table->heap_count, FIRST_HEAP_CAPACITY);
    bool has_room = table->heap_count < table->heap_capacity;
    if (has_room && capacity > table->heap_capacity / 2) return true;
    struct tracked_key **heap = (struct tracked_key **)realloc((void *)table->heap, capacity * POINTER_BYTES);
    if (!heap) return has_room;
    table->bytes = table->bytes - table->heap_capacity * POINTER_BYTES + capacity * POINTER_BYTES;
    table->heap = heap;
    table->heap_capacity = capacity;
    return true;
}

/* ---- Keys ---- */

static size_t bytes_of_key(const struct tracked_key *key) {
    return 2 * (size_t)MALLOC_OVERHEAD_BYTES + sizeof *key + key->length +
           (size_t)key->reader_capacity * POINTER_BYTES;
}

struct tracked_key *tracking_table_find(struct tracking_table *table, int database, struct bytes name) {
    struct tracked_key *key = table->slots[slot_of(table, hash_of(table, name))];
    while (key && !(key->generation == table->generation && key->database == database &&
                    bytes_equal(tracked_name(key), name)))
        key = key->next;
    return key;
}

static struct tracked_key *add(struct tracking_table *table, int database, struct bytes name) {
    struct tracked_key *key = malloc(sizeof *key + name.length);
    if (!key) return NULL;
    *key = (struct tracked_key){.deadline_ms = STORE_NEVER,
                                .hash = hash_of(table, name),
                                .generation = table->generation,
                                .length = (uint32_t)name.length,
                                .database = (int8_t)database};
    bytes_copy(key->name, name);
    list_init(&key->by_age);
    put_in_slot(table, key);
    table->keys++;
    table->bytes += bytes_of_key(key);
    return key;
}

struct tracked_key *tracking_table_touch(struct tracking_table *table, int database, struct bytes name,
                                         int64_t deadline_ms) {
    if (!fit_heap(table)) return NULL;
    struct tracked_key *key = tracking_table_find(table, database, name);
    if (!key && !(key = add(table, database, name))) return NULL;
    list_remove(&key->by_age);
    list_append(&table->by_age, &key->by_age);
    if (deadline_ms >= key->deadline_ms) return key;
    size_t index = key->deadline_ms == STORE_NEVER ? table->heap_count++ : key->heap_index;
    key->deadline_ms = deadline_ms;
    sift(table, index, key);
    return key;
}

bool tracking_table_add_reader(struct tracking_table *table, struct tracked_key *key,
                               struct tracker *reader) {
    if (key->reader_count == key->reader_capacity) {
        size_t added = key->reader_capacity + 1;
        struct tracker **readers =
            (struct tracker **)realloc((void *)key->readers, (key->reader_capacity + added) * POINTER_BYTES);
        if (!readers) return false;
        key->readers = readers;
        key->reader_capacity += (uint32_t)added;
        table->bytes += added * POINTER_BYTES;
    }
    key->readers[key->reader_count++] = reader;
    table->readings++;
    return true;
}

void tracking_table_remove_reader(struct tracking_table *table, struct tracked_key *key, size_t index) {
    key->readers[index] = key->readers[--key->reader_count];
    table->readings--;
}

void tracking_table_remove(struct tracking_table *table, struct tracked_key *key) {
    size_t slot = slot_of(table, key->hash);
    struct tracked_key **link = &table->slots[slot];
    while (*link != key) link = &(*link)->next;
    *link = key->next;
    table->marks[slot]--;
    list_remove(&key->by_age);
    if (key->deadline_ms != STORE_NEVER && key->heap_index != --table->heap_count)
        sift(table, key->heap_index, table->heap[table->heap_count]);
    fit_heap(table);
    if (key->generation == table->generation) table->keys--, table->readings -= key->reader_count;
    table->bytes -= bytes_of_key(key);
    free((void *)key->readers);
    free(key);
}

void tracking_table_clear(struct tracking_table *table) {
    table->generation++;
    table->keys = table->readings = 0;
}
