/* What the rest of the store asks of compression. */
#pragma once

#include "store/compression.h"
#include "store/shard/state.h"

/* Locks. For a load, which may not wait for the background and spares nothing: one batch. False if there is
 * none, or `bytes` more would fit. */
bool compressor_step_for_load(struct store_compressor *compressor, size_t bytes);

/* For a loading access, whose limits stand still. */
bool compressor_is_due_in_load(const struct store *store, size_t bytes);
