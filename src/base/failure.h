/* Why something could not be done, in one line for a person. */
#pragma once

#include <stdbool.h>

#include "base/compiler.h"

struct failure {
    char text[512];
};

/* Always false, so that a function can end with `return failure_set(...)`. */
bool failure_set(struct failure *failure, const char *format, ...) PRINTF_LIKE(2, 3);
