/* Frees expired items. Each shard, each segment and each 2 KiB block of a segment knows its earliest
 * deadline. So the work follows the number of expired items, and not the size of the store. */
#pragma once

#include "store/shard/state.h"

enum { EXPIRED_PER_SLICE = 512 };

/* Frees expired items of a locked shard until about `most` are gone or none is left. Returns how many. */
size_t expiry_slice(struct store_access *access, struct shard *shard, size_t most);
