/* Scripts see each shared table through a view: an empty table whose metatable reads from the real one and
 * refuses writes. The functions that go past metatables are wrapped, so that they treat a view as the
 * table behind it. */
#include "script/globals.h"

#include <sys/random.h>
#include <time.h>

#include "base/arithmetic.h"
#include "script/guard.h"
#include "script/json.h"
#include "script/msgpack.h"
#include "script/source.h"
#include "script/struct.h"

#define SEED_FUNCTION "randomseed" /* where the registry has the library's own */

/* A wrapper's upvalues. */
#define ORIGINAL lua_upvalueindex(1)
#define VIEWS lua_upvalueindex(2)

/* The stack, while globals_open works. */
enum { GLOBALS = 1, STANDARD_GLOBALS, TABLES_BY_VIEW, EMPTY_VIEW };

/* Short cycles keep the heap small enough for the processor's cache. */
enum { COLLECTOR_PAUSE_PERCENT = 200, COLLECTOR_STEP_PERCENT = 400 };

static int refuse_write(lua_State *state) {
    return luaL.error(state, "Attempt to modify a readonly table");
}

static int refuse_unknown_global(lua_State *state) {
    const char *name = stack_bytes(state, 2).data;
    return luaL.error(state, "Script attempted to access nonexistent global variable '%s'",
                      name ? name : "?");
}

/* Wrappers */

static int call_original(lua_State *state) {
    lua.pushvalue(state, ORIGINAL);
    lua.insert(state, 1);
    lua.call(state, lua.gettop(state) - 1, LUA_MULTRET);
    return lua.gettop(state);
}

/* Pushes the real table, if the first argument is a view. */
static bool push_viewed(lua_State *state) {
    luaL.checktype(state, 1, LUA_TTABLE);
    lua.pushvalue(state, 1);
    lua.rawget(state, VIEWS);
    if (lua.type(state, -1) == LUA_TTABLE) return true;
    stack_pop(state, 1);
    return false;
}

static int write_unless_view(lua_State *state) {
    return push_viewed(state) ? refuse_write(state) : call_original(state);
}

static int read_through_view(lua_State *state) {
    if (push_viewed(state)) lua.replace(state, 1);
    return call_original(state);
}

/* `pairs` returns its table to the script, so it must get a copy of the real table. */
static int read_copy_of_view(lua_State *state) {
    if (push_viewed(state)) {
        int table = lua.gettop(state);
        lua.createtable(state, 0, 0);
        lua.replace(state, 1);
        for (lua.pushnil(state); lua.next(state, table); lua.rawset(state, 1)) {
            lua.pushvalue(state, -2);
            lua.insert(state, -2);
        }
        lua.settop(state, 1);
    }
    return call_original(state);
}

static int seed_for_this_script(lua_State *state) {
    guard_of(state)->leftovers |= LEFTOVER_SEED;
    return call_original(state);
}

static double whole_part(double number) {
    return number > -0x1p53 && number < 0x1p53 ? (double)(int64_t)number : number;
}

/* LuaJIT's math.random takes any bounds, and keeps their fractions in the result. */
static int random_between_integers(lua_State *state) {
    int count = lua.gettop(state);
    if (count > 2) return luaL.error(state, "wrong number of arguments");
    double low = 1, high = 1;
    for (int i = 1; i <= count; i++) {
        if (!lua.isnumber(state, i))
            return luaL.error(state, "bad argument #%d to 'random' (number expected)", i);
        low = high;
        high = whole_part(lua.tonumber(state, i));
        lua.pushnumber(state, high);
        lua.replace(state, i);
    }
    if (low > high) return luaL.error(state, "bad argument #%d to 'random' (interval is empty)", count);
    return call_original(state);
}

static int collect_for_this_script(lua_State *state) {
    guard_of(state)->leftovers |= LEFTOVER_COLLECTOR;
    return call_original(state);
}

/* Redis's bit.tohex writes at most 8 digits. LuaJIT's writes more, and overflows on a width of -2^31. */
static int to_hex_of_32_bits(lua_State *state) {
    enum { MOST_DIGITS = 8 };
    if (lua.isnumber(state, 2)) {
        lua.pushnumber(state, double_max(double_min(lua.tonumber(state, 2), MOST_DIGITS), -MOST_DIGITS));
        lua.replace(state, 2);
    }
    return call_original(state);
}

/* Replacements */

/* As in Redis, the error of a command is caught as its text. */
static int protected_call(lua_State *state) {
    luaL.checkany(state, 1);
    lua.pushboolean(state, true);
    lua.insert(state, 1);
    if (lua.pcall(state, lua.gettop(state) - 2, LUA_MULTRET, 0) == 0) return lua.gettop(state);
    lua.pushboolean(state, false);
    if (lua.type(state, 2) != LUA_TTABLE || !stack_push_field(state, 2, "err", LUA_TSTRING))
        lua.pushvalue(state, 2);
    return 2;
}

/* LuaJIT's xpcall calls the handler before the stack unwinds. After an error that the guard's hook raised,
 * that would be with the hook turned off. Scripts cannot look at the stack, so they lose nothing by the
 * delay. */
static int call_with_handler(lua_State *state) {
    enum { FUNCTION = 1, HANDLER };
    luaL.checktype(state, HANDLER, LUA_TFUNCTION);
    lua.pushvalue(state, FUNCTION);
    lua.insert(state, HANDLER + 1);
    bool passed = lua.pcall(state, lua.gettop(state) - HANDLER - 1, LUA_MULTRET, 0) == 0;
    if (passed) {
        lua.remove(state, HANDLER);
    } else if (lua.pcall(state, 1, 1, 0) != 0) {
        stack_pop(state, 1);
        lua.pushstring(state, "error in error handling");
    }
    lua.pushboolean(state, passed);
    lua.replace(state, FUNCTION);
    return lua.gettop(state);
}

/* In the `unpack` of LuaJIT 2.1.0-beta3, the count of results can overflow, and so can the index. */
static int unpack_range(lua_State *state) {
    luaL.checktype(state, 1, LUA_TTABLE);
    int64_t first = (int)truncate_number(luaL.optnumber(state, 2, 1));
    int64_t last = (int)truncate_number(luaL.optnumber(state, 3, (lua_Number)lua.objlen(state, 1)));
    if (first > last) return 0;
    if (last - first >= LUAI_MAXCSTACK || !lua.checkstack(state, (int)(last - first + 1)))
        return luaL.error(state, "too many results to unpack");
    for (int64_t i = first; i <= last; i++) lua.rawgeti(state, 1, (int)i);
    return (int)(last - first + 1);
}

static int return_failure(lua_State *state, const char *message) {
    lua.pushnil(state);
    lua.pushstring(state, message);
    return 2;
}

static int load_text(lua_State *state) {
    struct bytes text = stack_bytes(state, 1);
    const char *name = stack_bytes(state, 2).data;
    if (!text.data) return return_failure(state, "loadstring takes a string");
    if (source_compile(state, text, name ? name : text.data)) return 1;
    return return_failure(state, stack_bytes(state, -1).data);
}

static int dump_nothing(lua_State *state) {
    return return_failure(state, "bytecode is not available to scripts");
}

static int read_cpu_seconds(lua_State *state) {
    lua.pushnumber(state, (lua_Number)clock() / CLOCKS_PER_SEC);
    return 1;
}

/* Setting up. These functions work on the table that is on top of the stack. */

static void wrap(lua_State *state, const char *name, lua_CFunction wrapper) {
    lua.getfield(state, -1, name);
    lua.pushvalue(state, TABLES_BY_VIEW);
    lua.pushcclosure(state, wrapper, 2);
    lua.setfield(state, -2, name);
}

static void add_alias(lua_State *state, const char *alias, const char *name) {
    lua.getfield(state, -1, name);
    lua.setfield(state, -2, alias);
}

/* Replaces the table with its view. getmetatable of a view gives the empty view, which is read-only too. */
static void make_view(lua_State *state) {
    int table = lua.gettop(state);
    lua.createtable(state, 0, 0);
    lua.pushvalue(state, table);
    stack_wrap(state, "__index");
    stack_set_function(state, "__newindex", refuse_write);
    lua.pushvalue(state, table == EMPTY_VIEW ? table + 1 : EMPTY_VIEW);
    lua.setfield(state, -2, "__metatable");
    lua.setmetatable(state, -2);
    lua.pushvalue(state, -1);
    lua.pushvalue(state, table);
    lua.rawset(state, TABLES_BY_VIEW);
    lua.replace(state, table);
}

/* Pops the table, and makes its view a global. */
static void publish(lua_State *state, const char *name) {
    make_view(state);
    lua.setfield(state, GLOBALS, name);
}

static void push_library(lua_State *state, lua_CFunction open) {
    lua.pushcclosure(state, open, 0);
    lua.call(state, 0, 1);
}

static void open_base(lua_State *state) {
    static const char *const kept[] = {
        "_VERSION", "assert",       "collectgarbage", "error",    "gcinfo", "getmetatable",
        "ipairs",   "next",         "pairs",          "rawequal", "rawget", "rawset",
        "select",   "setmetatable", "tonumber",       "tostring", "type",
    };
    lua.pushvalue(state, GLOBALS);
    for (size_t i = 0; i < COUNT_OF(kept); i++) {
        lua.getfield(state, STANDARD_GLOBALS, kept[i]);
        lua.setfield(state, -2, kept[i]);
    }
    wrap(state, "rawset", write_unless_view);
    wrap(state, "setmetatable", write_unless_view);
    wrap(state, "rawget", read_through_view);
    wrap(state, "next", read_through_view);
    wrap(state, "pairs", read_copy_of_view);
    wrap(state, "collectgarbage", collect_for_this_script);
    stack_set_function(state, "pcall", protected_call);
    stack_set_function(state, "xpcall", call_with_handler);
    stack_set_function(state, "unpack", unpack_range);
    stack_set_function(state, "loadstring", load_text);
    stack_pop(state, 1);
}

static void open_string(lua_State *state) {
    push_library(state, luaopen.string);
    stack_set_function(state, "dump", dump_nothing);
    add_alias(state, "gfind", "gmatch");
    publish(state, "string");
    lua.pushstring(state, "");
    lua.getmetatable(state, -1);
    lua.getfield(state, GLOBALS, "string");
    stack_wrap(state, "__index");
    make_view(state);
    lua.setfield(state, -2, "__metatable");
    stack_pop(state, 2);
}

/* Only opening the jit library would turn the compiler on, and it is never opened. */
static void open_libraries(lua_State *state) {
    open_string(state);

    push_library(state, luaopen.table);
    wrap(state, "insert", write_unless_view);
    lua.pushnil(state);
    lua.setfield(state, -2, "move"); /* it is not Lua 5.1's, and writes past metatables */
    publish(state, "table");

    push_library(state, luaopen.math);
    lua.getfield(state, -1, "randomseed");
    lua.setfield(state, LUA_REGISTRYINDEX, SEED_FUNCTION);
    wrap(state, "randomseed", seed_for_this_script);
    wrap(state, "random", random_between_integers);
    add_alias(state, "mod", "fmod");
    publish(state, "math");

    push_library(state, luaopen.bit);
    wrap(state, "tohex", to_hex_of_32_bits);
    publish(state, "bit");

    lua.createtable(state, 0, 1);
    stack_set_function(state, "clock", read_cpu_seconds);
    publish(state, "os");

    json_open(state);
    publish(state, "cjson");
    msgpack_open(state);
    publish(state, "cmsgpack");
    struct_open(state);
    publish(state, "struct");
}

void globals_open(lua_State *state, struct bridge *bridge) {
    lua.createtable(state, 0, 0);
    push_library(state, luaopen.base);
    lua.pushvalue(state, LUA_GLOBALSINDEX);
    lua.replace(state, STANDARD_GLOBALS);
    lua.createtable(state, 0, 0);
    lua.createtable(state, 0, 0);
    make_view(state);

    open_base(state);
    open_libraries(state);
    bridge_open(state, bridge);
    publish(state, "redis");
    lua.pushvalue(state, GLOBALS);
    add_alias(state, "server", "redis");
    lua.createtable(state, 0, 1);
    stack_set_function(state, "__index", refuse_unknown_global);
    lua.setmetatable(state, -2);
    publish(state, "_G");
    lua.getfield(state, GLOBALS, "_G");
    lua.replace(state, LUA_GLOBALSINDEX);
    lua.settop(state, GLOBALS);
    guard_of(state)->leftovers = LEFTOVER_SEED | LEFTOVER_COLLECTOR;
}

static void seed_at_random(lua_State *state) {
    uint64_t seed = 0;
    if (getrandom(&seed, sizeof seed, GRND_NONBLOCK) != sizeof seed) seed = (uint64_t)clock();
    lua.getfield(state, LUA_REGISTRYINDEX, SEED_FUNCTION);
    lua.pushnumber(state, (lua_Number)(uint32_t)seed + (lua_Number)(seed >> 32) * 0x1p-32);
    lua.call(state, 1, 0);
}

void globals_reset(lua_State *state) {
    struct guard *guard = guard_of(state);
    if (guard->leftovers & LEFTOVER_JSON_SETTINGS) json_reset(state);
    if (guard->leftovers & LEFTOVER_SEED) seed_at_random(state);
    if (guard->leftovers & LEFTOVER_COLLECTOR) {
        lua.gc(state, LUA_GCSETPAUSE, COLLECTOR_PAUSE_PERCENT);
        lua.gc(state, LUA_GCSETSTEPMUL, COLLECTOR_STEP_PERCENT);
        lua.gc(state, LUA_GCRESTART, 0);
    }
    guard->leftovers = 0;
}
