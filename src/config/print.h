/* What --help and --check-config print. */
#pragma once

#include <stdio.h>

#include "config/settings.h"

void settings_print_help(FILE *out);

/* As an INI file that gives the same settings, but for the password. */
void settings_print(const struct settings *settings, FILE *out);
