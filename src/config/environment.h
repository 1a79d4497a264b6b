/* MAYFLY_* variables. One that is empty counts as unset, since that is what templates leave behind. */
#pragma once

#include "config/settings.h"

/* The variable's value, or NULL. */
const char *environment_find(char *const *environment, const char *name);

/* A variable that is no setting gets a warning, because other programs may own it. */
bool environment_read(char *const *environment, struct settings *settings, struct failure *failure);
