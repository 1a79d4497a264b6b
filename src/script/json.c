#include "script/json.h"

#include <math.h>

#include "base/arithmetic.h"
#include "script/guard.h"
#include "script/json_order.h"

#define LIBRARY "cjson" /* where the registry has the library's own table */

enum {
    MOST_DEPTH = 1000,
    SLOTS_PER_LEVEL = 2,
    SLOTS_PER_CALL = 64,
    MOST_BUFFER_BYTES = 1 << 30,
    ESCAPE_BYTES = 6, /* \u001f */
    NUMBER_BYTES = 24,
    HOLE_BYTES = 5, /* null, */
    DECODED_TABLE_BYTES = 128,
    DECODED_VALUE_BYTES = 32,
};

static void push_member(lua_State *state, const char *name) {
    lua.getfield(state, LUA_REGISTRYINDEX, LIBRARY);
    lua.getfield(state, -1, name);
    lua.replace(state, -2);
}

/* Passes this call on. A jump out of the library would leak its buffers, so nothing stops it. */
static int call_library(lua_State *state, const char *name) {
    struct guard *guard = guard_of(state);
    push_member(state, name);
    lua.insert(state, 1);
    guard->is_sheltered = guard->may_overdraw = true;
    int status = lua.pcall(state, lua.gettop(state) - 1, LUA_MULTRET, 0);
    guard->is_sheltered = guard->may_overdraw = false;
    return status == 0 ? lua.gettop(state) : luaL.error(state, "%s", stack_bytes(state, -1).data);
}

/* Near the end of Lua's stack, this raises the error that would otherwise leak the library's buffer. */
static bool reserve_stack(lua_State *state, size_t levels) {
    return lua.checkstack(state, (int)size_min(levels, MOST_DEPTH) * SLOTS_PER_LEVEL + SLOTS_PER_CALL);
}

struct measure {
    lua_State *state;
    struct guard *guard;
    double bytes, most_bytes;
};

static void add_bytes(struct measure *measure, double bytes) {
    measure->bytes += bytes;
    if (measure->bytes > measure->most_bytes) guard_stop(measure->guard, GUARD_MEMORY_LIMIT);
}

static void measure_string(struct measure *measure, struct bytes text) {
    /* The library reserves room for the worst case. */
    if (measure->bytes + (double)text.length * ESCAPE_BYTES >= MOST_BUFFER_BYTES)
        luaL.error(measure->state, "Cannot serialise string: it is too long");
    size_t bytes = text.length + sizeof "\"\"";
    for (size_t i = 0; i < text.length; i++) {
        unsigned char byte = (unsigned char)text.data[i];
        bytes += byte < ' ' || byte == 0x7f ? ESCAPE_BYTES - 1 : byte == '"' || byte == '\\' || byte == '/';
    }
    add_bytes(measure, (double)bytes);
}

/* The most elements that the library would write for a table with gaps, by its present settings. */
static double longest_array(lua_State *state, double count) {
    push_member(state, "encode_sparse_array");
    lua.call(state, 0, 3);
    double ratio = lua.tonumber(state, -2);
    double always_allowed = lua.tonumber(state, -1);
    stack_pop(state, 3);
    return ratio == 0 ? INFINITY : double_max(count * ratio, always_allowed);
}

static void measure_value(struct measure *measure, int index, int depth);

static void measure_table(struct measure *measure, int table, int depth) {
    lua_State *state = measure->state;
    guard_poll(measure->guard);
    if (depth > MOST_DEPTH || !reserve_stack(state, 1))
        luaL.error(state, "Cannot serialise, excessive nesting (%d)", depth);
    double count = 0, last = 0;
    bool is_sequence = true;
    for (lua.pushnil(state); lua.next(state, table); stack_pop(state, 1)) {
        int value = lua.gettop(state);
        double key = lua.type(state, value - 1) == LUA_TNUMBER ? lua.tonumber(state, value - 1) : 0;
        is_sequence &= key == ++count;
        if (lua.type(state, value - 1) == LUA_TSTRING) measure_value(measure, value - 1, depth);
        measure_value(measure, value, depth);
        last = double_max(last, key);
    }
    if (!is_sequence) add_bytes(measure, count * NUMBER_BYTES); /* its keys are written too */
    if (last > count) add_bytes(measure, HOLE_BYTES * double_min(last, longest_array(state, count)));
}

static void measure_value(struct measure *measure, int index, int depth) {
    int type = lua.type(measure->state, index);
    if (type == LUA_TSTRING) {
        measure_string(measure, stack_bytes(measure->state, index));
    } else {
        add_bytes(measure, NUMBER_BYTES);
        if (type == LUA_TTABLE) measure_table(measure, index, depth + 1);
    }
}

static int encode(lua_State *state) {
    struct guard *guard = guard_of(state);
    double room = double_min((double)guard_room(guard), MOST_BUFFER_BYTES / 2.0);
    measure_value(&(struct measure){.state = state, .guard = guard, .most_bytes = room}, 1, 0);
    call_library(state, "encode");
    json_sort_members(state);
    return 1;
}

/* About what its value will take. */
static size_t decoded_bytes(struct bytes text) {
    size_t bytes = text.length;
    bool in_string = false;
    for (size_t i = 0; i < text.length; i++) {
        char byte = text.data[i];
        if (byte == '"') in_string = !in_string;
        if (in_string) {
            i += byte == '\\';
        } else if (byte == '[' || byte == '{') {
            bytes += DECODED_TABLE_BYTES;
        } else if (byte == ',' || byte == ':' || byte == '"') {
            bytes += DECODED_VALUE_BYTES;
        }
    }
    return bytes;
}

static int decode(lua_State *state) {
    struct guard *guard = guard_of(state);
    struct bytes text = stack_bytes(state, 1);
    if (decoded_bytes(text) > guard_room(guard)) guard_stop(guard, GUARD_MEMORY_LIMIT);
    if (!reserve_stack(state, text.length)) return luaL.error(state, "stack overflow");
    return call_library(state, "decode");
}

static int configure(lua_State *state) {
    const char *name = stack_bytes(state, lua_upvalueindex(1)).data;
    guard_of(state)->leftovers |= LEFTOVER_JSON_SETTINGS;
    if (strstr(name, "max_depth") && lua.tonumber(state, 1) > MOST_DEPTH) {
        lua.pushnumber(state, MOST_DEPTH);
        lua.replace(state, 1);
    }
    return call_library(state, name);
}

/* A kept buffer would outlive a state that is thrown away. */
static int keep_no_buffer(lua_State *state) {
    lua.pushboolean(state, false);
    return 1;
}

void json_reset(lua_State *state) {
    struct guard *guard = guard_of(state);
    guard->is_sheltered = guard->may_overdraw = true;
    cjson_library.open(state);
    lua.setfield(state, LUA_REGISTRYINDEX, LIBRARY);
    push_member(state, "encode_keep_buffer");
    lua.pushboolean(state, false);
    lua.call(state, 1, 0);
    guard->is_sheltered = guard->may_overdraw = false;
}

void json_open(lua_State *state) {
    static const char *const settings[] = {
        "encode_sparse_array",     "encode_max_depth",       "decode_max_depth",
        "encode_number_precision", "encode_invalid_numbers", "decode_invalid_numbers",
    };
    static const char *const constants[] = {"null", "_NAME", "_VERSION"};
    json_reset(state);
    lua.createtable(state, 0, 0);
    stack_set_function(state, "encode", encode);
    stack_set_function(state, "decode", decode);
    stack_set_function(state, "encode_keep_buffer", keep_no_buffer);
    for (size_t i = 0; i < COUNT_OF(settings); i++) {
        lua.pushstring(state, settings[i]);
        lua.pushcclosure(state, configure, 1);
        lua.setfield(state, -2, settings[i]);
    }
    for (size_t i = 0; i < COUNT_OF(constants); i++) {
        push_member(state, constants[i]);
        lua.setfield(state, -2, constants[i]);
    }
}
