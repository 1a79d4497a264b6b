/* A temporary working folder for the tests of src/config, and checks that they share. */
#pragma once

#include <criterion/criterion.h>

#include "base/bytes.h"

/* A suite's .init and .fini. */
void scratch_enter(void);
void scratch_leave(void);

/* Makes the folders on the way too. */
void scratch_write(const char *path, struct bytes contents);

#define assert_contains(text, part)                                                                          \
    cr_assert_not_null(strstr((text), (part)), "'%s' lacks '%s'", (text), (part))
