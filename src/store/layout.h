/* How many shards the store uses. A small cache has one, so that its eviction order is exact and little of
 * its memory is slack; a large one has many, so that threads rarely meet and an index grows in small steps.
 */
#pragma once

#include "store/internal.h"

/* For a store that is empty and that no thread uses yet. */
void layout_init(struct store *store, struct store_limits limits);
