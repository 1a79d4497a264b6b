#include "store/ghost.h"

static uint32_t *slot_of(const struct ghost_table *table, uint64_t hash) {
    return &table->slots[((hash & UINT32_MAX) * table->slot_count) >> 32];
}

static uint32_t fingerprint_of(uint64_t hash) {
    return (uint32_t)(hash >> 32) | 1;
}

void ghost_attach(struct ghost_table *table, void *memory, size_t bytes) {
    table->slots = memory;
    table->slot_count = memory ? bytes / sizeof *table->slots : 0;
}

void ghost_add(struct ghost_table *table, uint64_t hash) {
    if (table->slot_count) *slot_of(table, hash) = fingerprint_of(hash);
}

bool ghost_take(struct ghost_table *table, uint64_t hash) {
    if (!table->slot_count || *slot_of(table, hash) != fingerprint_of(hash)) return false;
    *slot_of(table, hash) = 0;
    return true;
}

void ghost_prefetch(const struct ghost_table *table, uint64_t hash) {
    if (table->slot_count) __builtin_prefetch(slot_of(table, hash));
}
