#pragma once

#include "base/bytes.h"

/* RFC 4648's standard alphabet, with padding. `out` has room for as many bytes as `text`. */
bool base64_decode(struct bytes text, char *out, size_t *length);
