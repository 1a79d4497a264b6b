/* The limits, and what follows from them. */
#pragma once

#include "store/shard/state.h"

/* With everything locked, or for a store that no thread uses yet. Also counts its usage anew. */
void limits_apply(struct store *store, struct store_limits limits);
