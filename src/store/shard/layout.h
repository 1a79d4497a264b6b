/* How many shards the store uses. A small cache has one, so that its eviction order is exact and little of
 * its memory is slack; a large one has many, so that threads rarely meet. When the limits change, shards are
 * split or merged one at a time, and only while that is quick. */
#pragma once

#include "store/shard/state.h"

/* How many of a hash's top bits should pick the shard. With a shard locked. */
unsigned layout_wanted_bits(const struct store *store);

/* Locks. False if there is no shard left to split or merge. */
bool layout_slice(struct store_access *access);
