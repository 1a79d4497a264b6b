/* The command line. */
#pragma once

#include "config/load.h"

enum { FLAG_NAME_BYTES = 48 };

/* Sets what the flags name, and leaves the rest of `settings` and `invocation` alone. */
bool flags_read(char *const *arguments, struct settings *settings, struct invocation *invocation,
                struct failure *failure);

/* Writes "--max-memory" for max_memory, and returns `out`. */
char *flag_name(char out[FLAG_NAME_BYTES], const struct setting *setting);
