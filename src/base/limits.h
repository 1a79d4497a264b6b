/* Limits that several layers obey. */
#pragma once

_Static_assert(sizeof(void *) == 8, "mayfly needs a 64-bit system");

#include <stdint.h>

enum {
    MAX_KEY_BYTES = 64 << 10,
    MAX_GRACE_DAYS = 49, /* an item keeps its grace in 32 bits of milliseconds */
};

#define MAX_GRACE_MS (MAX_GRACE_DAYS * INT64_C(86400000))
