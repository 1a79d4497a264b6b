/* What a flush has taken out of use, and is freed in slices afterwards. If the flush empties a shard, the
 * shard's whole contents are swapped out, and are called retired. If other databases share the shard, only
 * the database's index is swapped out, and is called flushed. */
#pragma once

#include "store/shard/state.h"

/* The shard is locked. Afterwards it has no items, or none of that database. Small contents are freed at
 * once. */
void garbage_retire(struct store *store, struct shard *shard);
void garbage_flush_database(struct shard *shard, unsigned database);

/* Frees a slice of a retired shard, or of a large collection that was removed. False if there is none, or
 * another thread is busy with it. */
bool garbage_free_retired(struct store *store);

/* Frees the records of one table of a locked shard's flushed indexes. */
void garbage_free_flushed(struct shard *shard);

/* Frees all that a shard holds, at once. If the caller has set its count of blobs to 0, the blobs are left
 * alone. */
void garbage_free_all(struct shard *shard);
