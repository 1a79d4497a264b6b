/* The `struct` table, as Redis has it: `pack`, `unpack` and `size`. docs/scripts.md lists the formats. */
#pragma once

#include "script/library.h"

/* Pushes the table. */
void struct_open(lua_State *state);
