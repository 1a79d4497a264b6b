/* The `cjson` table: the system's lua-cjson, kept within a script's limits. For one thread at a time. */
#pragma once

#include "script/library.h"

/* Pushes the table. If cjson is not installed, any use of the table is an error that says so. */
void json_open(lua_State *state);

/* Undoes what a script has set with functions such as encode_max_depth. */
void json_reset(lua_State *state);

/* After the guard has stopped a script, which may have been inside cjson. */
void json_free_buffers(void);
