/* What a script can reach: a fixed list of functions and libraries, none of which it can change. */
#pragma once

#include "script/bridge.h"

/* Sets up the globals of a new state, and pushes the table behind _G, which only C may write. */
void globals_open(lua_State *state, struct bridge *bridge);

/* Undoes what the last script changed, as noted in the guard's `leftovers`. */
void globals_reset(lua_State *state);
