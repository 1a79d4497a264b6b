/* Requests as bytes, in each protocol. */
#pragma once

#include "base/buffer.h"
#include "options.h"

void encode_read(struct buffer *out, enum protocol protocol, const uint64_t *keys, size_t count);

/* A ttl of 0 is left out. */
void encode_write(struct buffer *out, enum protocol protocol, uint64_t key, struct bytes value,
                  uint64_t ttl_seconds);
