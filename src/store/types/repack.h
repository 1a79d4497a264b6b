/* Makes a large collection take less memory, by filling the free ends of its leaves.
 *
 * How full the leaves are depends on the order of the insertions, and for hashed trees on the process's seed.
 * So a collection that is loaded from a file may take a few percent more than it did before the restart. */
#pragma once

#include "store/types/tree.h"

/* Frees about `wanted_bytes` of the record's trees, or what it can, and returns how much it freed. Takes no
 * memory, and changes neither the elements nor the record's weight. The record's shard must be locked. */
size_t repack_collection(struct forest *forest, const uint8_t *record, size_t wanted_bytes);
