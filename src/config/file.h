/* The INI file. A failure reads "name:line: what is wrong", and may leave earlier lines applied. */
#pragma once

#include "config/settings.h"

bool settings_read_file(struct settings *settings, const char *path, struct failure *failure);

/* The same for a file's bytes, in any of its encodings. */
bool settings_read_bytes(struct settings *settings, const char *name, struct bytes raw,
                         struct failure *failure);
