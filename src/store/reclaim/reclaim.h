/* Frees memory. It first takes what costs no live item: flushed items, expired items, gaps and sparse slabs.
 * Only then does it evict. The caller has a shard locked, and other shards are locked if that needs no
 * waiting. Any of these functions may move any record, and remove any that is not pinned. */
#pragma once

#include "store/reclaim/evict.h"
#include "store/shard/compaction.h"

/* Frees a little. False if it could not. */
bool reclaim_some(struct store_access *access, struct eviction_effort *effort);

/* Frees about `most` expired items, wherever they are. False if none was due. */
bool reclaim_expired(struct store_access *access, size_t most);

/* Packs a few segments of a shard that has more gaps than `tolerance` allows. False if no shard has. */
bool reclaim_gaps(struct store_access *access, enum gap_tolerance tolerance);

/* Moves the blobs out of one slab, into the free slots of others. False if that freed none. */
bool reclaim_slab(struct store_access *access);

/* Makes one table of an index as small as it can be. False if all tables are. */
bool reclaim_tables(struct store_access *access);
