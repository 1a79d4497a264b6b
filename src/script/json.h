/* The `cjson` table. The library takes memory behind Lua's back, counts it in ints and ends the process when
 * it gets none, so each call is measured first. */
#pragma once

#include "script/library.h"

/* Pushes the table. cjson must have been loaded. */
void json_open(lua_State *state);

/* Undoes what a script has set with functions such as encode_max_depth. */
void json_reset(lua_State *state);
