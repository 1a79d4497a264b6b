/* One command line to a request. For the memcached parser's own files. */
#pragma once

#include "protocol/memcached.h"

#define MEMCACHED_NO_BLOCK SIZE_MAX

/* `line` has no line end. Returns an error or NULL. `block_bytes` is the length of the data block that
 * follows, also after a refused line if that much can be told, or else MEMCACHED_NO_BLOCK. */
const char *memcached_line_parse(struct bytes line, struct request_arena *arena,
                                 struct memcached_request *request, size_t *block_bytes);

/* Whether a line that starts like this is a list of keys to get. */
bool memcached_line_retrieves(struct bytes start);

/* Reads the meta flags in the request's `rest`, and checks or decodes its key. Returns an error or NULL. */
const char *memcached_flags_parse(struct memcached_request *request, struct request_arena *arena);
