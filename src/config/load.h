/* Gathers the settings from the file, the environment and the flags. */
#pragma once

#include "config/settings.h"

enum action { ACTION_SERVE, ACTION_HELP, ACTION_VERSION, ACTION_CHECK_CONFIG, ACTION_VERIFY, ACTION_PING };

/* What the process was started with. The strings are the caller's, and both lists end with NULL. */
struct launch {
    char *const *arguments; /* argv, with the program's name */
    char *const *environment;
};

/* What was asked for. The strings point into the launch. */
struct invocation {
    enum action action;
    const char *config_path;      /* or NULL */
    const char *verify_directory; /* for ACTION_VERIFY */
};

/* Keeps no state, so a reload is another call, with a spare `settings`: after a failure it holds nothing of
 * use. Warnings go to the log. For help, version and verify, neither file nor environment is read.
 * LISTEN_FDS in the environment stands for a listener, so leave it there. */
bool settings_load(struct launch launch, struct settings *settings, struct invocation *invocation,
                   struct failure *failure);
