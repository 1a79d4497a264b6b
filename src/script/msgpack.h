/* The `cmsgpack` table, as Redis has it: `pack`, `unpack`, `unpack_one` and `unpack_limit`.
 *
 * Like Redis's, it speaks the older MessagePack, which has no types for binary data or extensions. */
#pragma once

#include "script/library.h"

/* Pushes the table. */
void msgpack_open(lua_State *state);
