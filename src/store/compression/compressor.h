/* Compression during a load, which cannot wait for the background thread. */
#pragma once

#include "store/compression.h"
#include "store/shard/state.h"

/* Locks. Compresses one batch, hot strings included. False if `bytes` more already fit, or nothing is left to
 * compress. */
bool compressor_step_for_load(struct store_compressor *compressor, size_t bytes);

/* Whether a load should compress before it adds `bytes`. Needs no lock, since the limits do not change during
 * a load. */
bool compressor_is_due_in_load(const struct store *store, size_t bytes);
