/* The names that CONFIG GET and CONFIG SET know: each setting's key, its Redis alias, and a few read-only
 * facts that Redis's tools ask for. A value is spelled Redis's way under Redis's name. */
#pragma once

#include "config/settings.h"

/* Visits every name with its value, but shows no secret. */
void parameters_each(const struct settings *settings,
                     void (*visit)(void *context, const char *name, struct bytes value), void *context);

enum parameter_result { PARAMETER_OK, PARAMETER_UNKNOWN, PARAMETER_FIXED, PARAMETER_BAD_VALUE };

/* Changes a live setting, or fills `failure` and changes nothing. An option of Redis is taken, to no effect,
 * with the values that are harmless as a flag. Work on a copy, and call
 * settings_reconcile after the last change. */
enum parameter_result parameter_set(struct settings *settings, struct bytes name, struct bytes value,
                                    struct failure *failure);
