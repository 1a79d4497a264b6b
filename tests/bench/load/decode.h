/* Replies from bytes, in each protocol. `input` moves past the reply only when that is DECODE_OK. */
#pragma once

#include "base/bytes.h"
#include "options.h"

enum decode_result { DECODE_OK, DECODE_INCOMPLETE, DECODE_UNEXPECTED };

/* Sets one of `values` for each key: a view into the input, or one with no data for a miss. */
enum decode_result decode_read(struct bytes *input, enum protocol protocol, const uint64_t *keys,
                               size_t count, struct bytes *values);

/* `stored` is false if the server had no room. Any other error is unexpected. */
enum decode_result decode_write(struct bytes *input, enum protocol protocol, bool *stored);
