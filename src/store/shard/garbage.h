/* What a flush has swapped out, and frees a little at a time: a whole shard's contents (retired), or the
 * index of one database among others (flushed). */
#pragma once

#include "store/shard/state.h"

/* The shard is locked, and is left empty. Both free at once what is small. */
void garbage_retire(struct store *store, struct shard *shard);
void garbage_flush_database(struct shard *shard, unsigned database);

/* Frees some of a large collection that is gone, or of a retired shard. False if none is to be had. */
bool garbage_free_retired(struct store *store);

/* Frees the records of one table of a locked shard's flushed indexes. */
void garbage_free_flushed(struct shard *shard);

/* Frees all that a shard holds, now. With its count of blobs set to 0, it leaves those alone. */
void garbage_free_all(struct shard *shard);
