/* Reading compressed items. The item's shard is locked. */
#pragma once

#include "store/shard/state.h"

/* The caller or a shard holds the value's dictionary. The result replaces the contents of `space`. Its data
 * are NULL if memory is short or the value is damaged. */
struct bytes decompress_value(struct store_access *access, struct bytes stored, struct buffer *space);

/* The value is in the access's own space, until the next call or the end of the step. */
struct bytes decompress_record(struct store_access *access, const uint8_t *at);

/* At the end of a step: frees that space if a large value has made it grow. */
void decompress_trim_space(struct store_access *access);

/* For store_detach. */
void decompress_free(struct store_access *access);
