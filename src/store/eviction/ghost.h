/* The ghost queue of the adaptive policy: which keys were evicted lately, when, and from which queue. When
 * such a key is stored again, the policy learns that evicting it was a mistake.
 *
 * S3-FIFO describes a FIFO queue of evicted keys. To cost only two bytes a key, this one is a hash table of
 * fingerprints, the ghosts. Each carries the generation in which it was added, and simply stops counting when
 * it is too old. The table errs both ways: a full bucket drops its oldest ghost early, and under 1% of
 * unknown keys match another key's fingerprint. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Time passes in generations, which the caller counts. A ghost lasts this many. */
enum { GHOST_GENERATIONS = 16 };

/* All zeros is a table that remembers nothing. */
struct ghost_table {
    struct ghost_bucket *buckets; /* borrowed */
    size_t buckets_lent;
    size_t buckets_used;
    unsigned generation; /* the present one; it may wrap */
};

struct ghost {
    bool found;
    bool from_main;
    unsigned generation; /* the one in which the key was evicted */
};

/* The memory needed for the ghosts of a shard with this many items. */
size_t ghost_table_bytes(size_t items);

/* Lends the table zeroed memory, aligned to a cache line, or none if NULL. It is unused until ghost_fit. */
void ghost_attach(struct ghost_table *table, void *memory, size_t bytes);

/* Sizes the table for this many items, within the lent memory. Resizing loses the ghosts, so it happens only
 * when the size is off by more than a factor of two. */
void ghost_fit(struct ghost_table *table, size_t items);

void ghost_add(struct ghost_table *table, uint64_t hash, bool from_main);

/* Removes the key's ghost and returns it. */
struct ghost ghost_take(struct ghost_table *table, uint64_t hash);

/* The address to prefetch for this hash, or NULL. */
const void *ghost_line(const struct ghost_table *table, uint64_t hash);
