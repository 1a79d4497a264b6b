/* LuaJIT, cjson and libmd, loaded for the first script, so that a daemon without scripts pays nothing.
 *
 * lua_settop is called as `lua.settop`, and luaL_error as `luaL.error`. */
#pragma once

#include <lauxlib.h>
#include <lualib.h>
#include <stdint.h>

#include "base/bytes.h"
#include "base/failure.h"

/* clang-format off */
#define CORE_FUNCTIONS(X) \
    X(atpanic) X(call) X(checkstack) X(close) X(concat) X(createtable) X(error) X(gc) X(getallocf) X(getfield) \
    X(getinfo) X(getmetatable) X(getstack) X(gettop) X(insert) X(isnumber) X(newstate) X(newuserdata) X(next) \
    X(objlen) X(pcall) X(pushboolean) X(pushcclosure) X(pushfstring) X(pushlstring) X(pushnil) X(pushnumber) \
    X(pushstring) X(pushvalue) X(rawget) X(rawgeti) X(rawset) X(rawseti) X(remove) X(replace) X(setallocf) \
    X(setfield) X(sethook) X(setmetatable) X(settop) X(toboolean) X(tolstring) X(tonumber) X(touserdata) \
    X(type) X(typename)
#define AUXILIARY_FUNCTIONS(X) \
    X(argerror) X(checkany) X(checklstring) X(checknumber) X(checkstack) X(checktype) X(error) X(loadbufferx) \
    X(newstate) X(optnumber) X(ref)
#define STANDARD_LIBRARIES(X) X(base) X(bit) X(math) X(string) X(table)
/* clang-format on */

/* NOLINTBEGIN(bugprone-macro-parentheses): `name` is being declared */
#define CORE_POINTER(name) __typeof__(lua_##name) *name;
#define AUXILIARY_POINTER(name) __typeof__(luaL_##name) *name;
#define OPENER_POINTER(name) lua_CFunction name;
/* NOLINTEND(bugprone-macro-parentheses) */

extern struct lua_core { CORE_FUNCTIONS(CORE_POINTER) } lua;
extern struct lua_auxiliary { AUXILIARY_FUNCTIONS(AUXILIARY_POINTER) } luaL;
extern struct lua_openers { STANDARD_LIBRARIES(OPENER_POINTER) } luaopen;

/* Scripts that do not use cjson work without it. */
extern struct cjson_library {
    void *handle; /* NULL if cjson could not be loaded; `failure` then says why */
    lua_CFunction open;
    struct failure failure;
} cjson_library;

/* Fills the tables, unless that is done. From one thread at a time. */
bool library_load(struct failure *failure);

/* Only while there is no Lua state. */
void library_unload(void);

enum { SHA1_DIGITS = 40 };

/* Writes the digest in lower case, with a NUL. */
void library_sha1(struct bytes text, char digits[SHA1_DIGITS + 1]);

static inline void stack_pop(lua_State *state, int count) {
    lua.settop(state, -count - 1);
}

static inline void stack_push_bytes(lua_State *state, struct bytes bytes) {
    lua.pushlstring(state, bytes.data, bytes.length);
}

/* The result has no data unless the value is a string or a number. */
static inline struct bytes stack_bytes(lua_State *state, int index) {
    struct bytes bytes = {0};
    bytes.data = lua.tolstring(state, index, &bytes.length);
    return bytes;
}

/* Raises Lua's usual error unless the argument is a string or a number. */
static inline struct bytes stack_check_bytes(lua_State *state, int argument) {
    struct bytes bytes = {0};
    bytes.data = luaL.checklstring(state, argument, &bytes.length);
    return bytes;
}

/* A number that is out of range gives what Redis gives on x86-64. */
static inline int64_t truncate_number(lua_Number number) {
    return number >= -0x1p63 && number < 0x1p63 ? (int64_t)number : INT64_MIN;
}

/* Pushes a field of the table at a positive index if it has this type. No metamethod runs. */
static inline bool stack_push_field(lua_State *state, int table, const char *name, int type) {
    lua.pushstring(state, name);
    lua.rawget(state, table);
    if (lua.type(state, -1) == type) return true;
    stack_pop(state, 1);
    return false;
}

/* Replaces the value on top with a table that has it as its only field. */
static inline void stack_wrap(lua_State *state, const char *name) {
    lua.createtable(state, 0, 1);
    lua.insert(state, -2);
    lua.setfield(state, -2, name);
}

/* Gives the table on top a function. */
static inline void stack_set_function(lua_State *state, const char *name, lua_CFunction function) {
    lua.pushcclosure(state, function, 0);
    lua.setfield(state, -2, name);
}
