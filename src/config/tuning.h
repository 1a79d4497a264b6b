/* Options that only tune Redis's inner workings, such as hash-max-listpack-entries. They have no effect here.
 * Their values are remembered all the same, since scripts read an option, change it, and put it back. */
#pragma once

#include "config/settings.h"

struct tuning {
    const char *name;
    const char *initial; /* Redis's default: a number, or yes or no for a switch */
    bool takes_anything; /* release 1.1.0 took the flag with any value */
};

extern const struct tuning tunings[SETTINGS_TUNING_COUNT];

/* NULL if there is no such option. */
const struct tuning *tuning_find(struct bytes name);

bool tuning_parse(const struct tuning *tuning, struct settings *settings, struct bytes value,
                  struct failure *failure);
void tuning_format(const struct tuning *tuning, const struct settings *settings, struct buffer *out);
