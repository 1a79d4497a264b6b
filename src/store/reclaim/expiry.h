/* Finds expired items by way of the earliest deadlines of shards, segments and expiry blocks, so the work
 * follows what has expired and not what is stored. */
#pragma once

#include "store/shard/state.h"

enum { EXPIRED_PER_SLICE = 512 };

/* Frees expired items of a locked shard until about `most` are gone or none is left. Returns how many. */
size_t expiry_slice(struct store_access *access, struct shard *shard, size_t most);
