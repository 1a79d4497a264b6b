/* Remembers evicted keys by a fingerprint of their hash, in memory that it borrows. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* All zeros is a table that remembers nothing. */
struct ghost_table {
    uint32_t *slots;
    size_t slot_count;
};

void ghost_attach(struct ghost_table *table, void *memory, size_t bytes);
void ghost_add(struct ghost_table *table, uint64_t hash);

/* Forgets the key, and says whether it was remembered. */
bool ghost_take(struct ghost_table *table, uint64_t hash);

void ghost_prefetch(const struct ghost_table *table, uint64_t hash);
