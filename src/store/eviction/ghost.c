#include "store/eviction/ghost.h"

#include <string.h>

/* A slot, with 0 for an empty one:
 *
 *     15                     6      5      4          0
 *     | fingerprint, never 0 | from main | generation |
 *
 * The generation field wraps after twice a ghost's lifetime, and an expired ghost would then look young
 * again. Every addition to a bucket clears its expired ghosts, and one almost always comes within that second
 * lifetime. */
enum {
    GENERATION_MASK = 2 * GHOST_GENERATIONS - 1,
    FROM_MAIN_FLAG = 2 * GHOST_GENERATIONS,
    FINGERPRINT_SHIFT = 6,
    FINGERPRINT_MAX = UINT16_MAX >> FINGERPRINT_SHIFT,
    BUCKET_SLOTS = 8,
    BYTES_PER_ITEM = 5,
};

/* Newest first. */
struct ghost_bucket {
    uint16_t slots[BUCKET_SLOTS];
};

static struct ghost_bucket *bucket_of(const struct ghost_table *table, uint64_t hash) {
    return &table->buckets[((hash & UINT32_MAX) * table->buckets_used) >> 32];
}

/* Uses bits 32 to 47 of the hash, since the lower bits choose the bucket and the top bits the shard. */
static unsigned fingerprint_of(uint64_t hash) {
    return 1 + (((unsigned)(uint16_t)(hash >> 32) * FINGERPRINT_MAX) >> 16);
}

static unsigned age_of(const struct ghost_table *table, uint16_t slot) {
    return (table->generation - slot) & GENERATION_MASK;
}

size_t ghost_table_bytes(size_t items) {
    size_t buckets = (items * BYTES_PER_ITEM + sizeof(struct ghost_bucket) - 1) / sizeof(struct ghost_bucket);
    return buckets * sizeof(struct ghost_bucket);
}

void ghost_attach(struct ghost_table *table, void *memory, size_t bytes) {
    table->buckets = memory;
    table->buckets_lent = memory ? bytes / sizeof(struct ghost_bucket) : 0;
    table->buckets_used = 0;
}

void ghost_fit(struct ghost_table *table, size_t items) {
    size_t wanted = ghost_table_bytes(items) / sizeof(struct ghost_bucket);
    if (wanted > table->buckets_lent) wanted = table->buckets_lent;
    if (wanted > 2 * table->buckets_used || 2 * wanted < table->buckets_used) table->buckets_used = wanted;
}

void ghost_add(struct ghost_table *table, uint64_t hash, bool from_main) {
    if (table->buckets_used == 0) return;
    struct ghost_bucket *bucket = bucket_of(table, hash);
    uint16_t kept[BUCKET_SLOTS];
    for (size_t i = 0; i < BUCKET_SLOTS; i++)
        kept[i] = age_of(table, bucket->slots[i]) < GHOST_GENERATIONS ? bucket->slots[i] : 0;
    memcpy(&bucket->slots[1], kept, sizeof kept - sizeof kept[0]);
    bucket->slots[0] = (uint16_t)(fingerprint_of(hash) << FINGERPRINT_SHIFT |
                                  (from_main ? FROM_MAIN_FLAG : 0) | (table->generation & GENERATION_MASK));
}

static void remove_slot(struct ghost_bucket *bucket, size_t index) {
    for (size_t i = index; i + 1 < BUCKET_SLOTS; i++) bucket->slots[i] = bucket->slots[i + 1];
    bucket->slots[BUCKET_SLOTS - 1] = 0;
}

struct ghost ghost_take(struct ghost_table *table, uint64_t hash) {
    if (table->buckets_used == 0) return (struct ghost){.found = false};
    struct ghost_bucket *bucket = bucket_of(table, hash);
    unsigned fingerprint = fingerprint_of(hash);
    for (size_t i = 0; i < BUCKET_SLOTS; i++) {
        uint16_t slot = bucket->slots[i];
        if ((unsigned)slot >> FINGERPRINT_SHIFT != fingerprint) continue;
        remove_slot(bucket, i);
        unsigned age = age_of(table, slot);
        return (struct ghost){.found = age < GHOST_GENERATIONS,
                              .from_main = (slot & FROM_MAIN_FLAG) != 0,
                              .generation = table->generation - age};
    }
    return (struct ghost){.found = false};
}

const void *ghost_line(const struct ghost_table *table, uint64_t hash) {
    return table->buckets_used > 0 ? bucket_of(table, hash) : NULL;
}
