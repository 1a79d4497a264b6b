/* Any bytes as a double-quoted string that can be typed back. */
#pragma once

#include "base/buffer.h"

/* JSON, except that a byte which is not part of valid UTF-8 is written \xHH. */
void quote_append(struct buffer *out, struct bytes string);

/* The length of the valid UTF-8 sequence at the start of `text`, or 0 if there is none. */
size_t quote_utf8_length(struct bytes text);
