/* The command line. */
#pragma once

#include "config/foreign.h"

enum { FLAG_NAME_BYTES = 48 };

enum action {
    ACTION_SERVE,
    ACTION_HELP,
    ACTION_VERSION,
    ACTION_CHECK_CONFIG,
    ACTION_VERIFY,
    ACTION_PING,
    ACTION_ALIVE
};

/* What was asked for. The strings point into the arguments. */
struct invocation {
    enum action action;
    const char *config_path;      /* or NULL */
    const char *verify_directory; /* for ACTION_VERIFY */
    struct redis_flags redis;
};

/* Sets what the flags name, and leaves the rest of `settings` and `invocation` alone. */
bool flags_read(char *const *arguments, struct settings *settings, struct invocation *invocation,
                struct failure *failure);

/* Writes "--max-memory" for max_memory, and returns `out`. */
char *flag_name(char out[FLAG_NAME_BYTES], const struct setting *setting);
