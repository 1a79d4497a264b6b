/* Frees memory, taking first what costs no item: garbage, expired items, gaps and sparse slabs. The caller
 * has a shard locked; others are locked if that needs no waiting. Any of these may move or remove any record
 * that is not pinned, and move those too. */
#pragma once

#include "store/reclaim/evict.h"
#include "store/shard/compaction.h"

/* Frees a little. False if it could not. */
bool reclaim_some(struct store_access *access, struct eviction_effort *effort);

/* Frees about `most` expired items, wherever they are. False if none was due. */
bool reclaim_expired(struct store_access *access, size_t most);

/* Packs a few segments of a shard that has more gaps than this. False if none has. */
bool reclaim_gaps(struct store_access *access, enum gap_tolerance tolerance);

/* Moves the blobs out of one slab, into the free slots of others. False if that freed none. */
bool reclaim_slab(struct store_access *access);

/* Makes the tables of one shard as small as they can be. False if all are. */
bool reclaim_tables(struct store_access *access);
