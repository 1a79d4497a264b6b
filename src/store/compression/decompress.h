/* Reading compressed items. The item's shard is locked. */
#pragma once

#include "store/shard/state.h"

/* See decoder_decompress. It is counted and timed. */
struct bytes decompress_value(struct store_access *access, struct bytes stored, struct buffer *space);

/* The value is in the access's own space, until the next call or the end of the step. */
struct bytes decompress_record(struct store_access *access, const uint8_t *at);

/* At the end of a step that may have needed much of that. */
void decompress_trim_space(struct store_access *access);
