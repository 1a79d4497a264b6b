#include "script/convert.h"

#include <stdlib.h>

#include "base/number.h"
#include "script/guard.h"

enum { MOST_DEPTH = 200, SLOTS_PER_LEVEL = 8, BYTES_PER_VALUE = 16, FORMAT_BYTES = 3 };

/* From RESP */

static struct bytes take_line(const char **at) {
    struct bytes line = {*at, 0};
    while (line.data[line.length] != '\r') line.length++;
    *at += line.length + 2;
    return line;
}

static void push_resp(lua_State *state, const char **at);

static void push_array(lua_State *state, const char **at, int count) {
    lua.createtable(state, count, 0);
    for (int i = 1; i <= count; i++) {
        push_resp(state, at);
        lua.rawseti(state, -2, i);
    }
}

static void push_map_or_set(lua_State *state, const char **at, int count, bool is_map) {
    lua.createtable(state, 0, count);
    for (int i = 0; i < count; i++) {
        push_resp(state, at);
        if (is_map) {
            push_resp(state, at);
        } else {
            lua.pushboolean(state, true);
        }
        lua.rawset(state, -3);
    }
    stack_wrap(state, is_map ? "map" : "set");
}

static void push_verbatim(lua_State *state, struct bytes text) {
    lua.pushlstring(state, text.data, FORMAT_BYTES);
    stack_wrap(state, "format");
    lua.pushlstring(state, text.data + FORMAT_BYTES + 1, text.length - FORMAT_BYTES - 1);
    lua.setfield(state, -2, "string");
    stack_wrap(state, "verbatim_string");
}

/* The types whose first line is a number. */
static void push_counted(lua_State *state, const char **at, char type, int64_t number) {
    if (type == ':') {
        lua.pushnumber(state, (lua_Number)number);
    } else if (number < 0) {
        lua.pushboolean(state, false);
    } else if (type == '$' || type == '=') {
        (type == '$' ? stack_push_bytes : push_verbatim)(state, (struct bytes){*at, (size_t)number});
        *at += number + 2;
    } else if (!lua.checkstack(state, SLOTS_PER_LEVEL)) {
        guard_stop(guard_of(state), GUARD_TOO_DEEP);
    } else if (type == '%' || type == '~') {
        push_map_or_set(state, at, (int)number, type == '%');
    } else {
        push_array(state, at, (int)number);
    }
}

static void push_resp(lua_State *state, const char **at) {
    char type = *(*at)++;
    struct bytes line = take_line(at);
    int64_t number = 0;
    if (type == '+' || type == '-' || type == '(') {
        stack_push_bytes(state, line);
        stack_wrap(state, type == '+' ? "ok" : type == '-' ? "err" : "big_number");
    } else if (type == ',') {
        lua.pushnumber(state, strtod(line.data, NULL));
        stack_wrap(state, "double");
    } else if (type == '#') {
        lua.pushboolean(state, line.data[0] == 't');
    } else if (number_parse(line, &number)) {
        push_counted(state, at, type, number);
    } else {
        lua.pushnil(state);
    }
}

void convert_from_resp(lua_State *state, struct bytes resp) {
    push_resp(state, &resp.data);
}

/* To a reply */

struct conversion {
    lua_State *state;
    struct guard *guard;
    struct reply *reply;
    bool has_booleans;
    size_t room; /* bytes left for the reply, which can be far larger than the heap if tables repeat */
    unsigned depth;
};

static void charge(struct conversion *conversion, size_t bytes) {
    if (bytes > conversion->room) guard_stop(conversion->guard, GUARD_MEMORY_LIMIT);
    conversion->room -= bytes;
}

/* Returns the string on top of the stack, and charges for its length. */
static struct bytes charged_text(struct conversion *conversion) {
    struct bytes text = stack_bytes(conversion->state, -1);
    charge(conversion, text.length);
    return text;
}

static void write_value(struct conversion *conversion);

static void write_array(struct conversion *conversion, int table) {
    lua_State *state = conversion->state;
    int count = 0;
    for (bool more = true; more; count += more) {
        lua.rawgeti(state, table, count + 1);
        more = lua.type(state, -1) != LUA_TNIL;
        stack_pop(state, 1);
    }
    reply_array(conversion->reply, (size_t)count);
    for (int i = 1; i <= count; i++) {
        lua.rawgeti(state, table, i);
        write_value(conversion);
    }
}

/* The line protocol writes a map as JSON, whose keys must be strings. */
static void make_json_key(lua_State *state) {
    if (stack_bytes(state, -1).data) return;
    const char *name = lua.typename(state, lua.type(state, -1));
    if (lua.type(state, -1) == LUA_TBOOLEAN) name = lua.toboolean(state, -1) ? "true" : "false";
    lua.pushstring(state, name);
    lua.replace(state, -2);
}

static void write_map_or_set(struct conversion *conversion, bool is_map) {
    lua_State *state = conversion->state;
    int table = lua.gettop(state);
    size_t count = 0;
    for (lua.pushnil(state); lua.next(state, table); stack_pop(state, 1)) count++;
    (is_map ? reply_map : reply_set)(conversion->reply, count);
    for (lua.pushnil(state); lua.next(state, table); lua.settop(state, table + 1)) {
        lua.pushvalue(state, -2);
        if (is_map && conversion->reply->framing == FRAMING_LINE) make_json_key(state);
        write_value(conversion);
        if (is_map) write_value(conversion);
    }
}

static bool write_verbatim(struct conversion *conversion, int table) {
    lua_State *state = conversion->state;
    if (!stack_push_field(state, table, "verbatim_string", LUA_TTABLE) ||
        !stack_push_field(state, table + 1, "format", LUA_TSTRING) ||
        !stack_push_field(state, table + 1, "string", LUA_TSTRING))
        return false;
    reply_verbatim(conversion->reply, stack_bytes(state, -2).data, charged_text(conversion));
    return true;
}

/* Writes a table such as {ok = ...} or {double = ...}. False if the table is not of that kind. */
static bool write_scalar(struct conversion *conversion, int table) {
    lua_State *state = conversion->state;
    if (stack_push_field(state, table, "err", LUA_TSTRING)) {
        reply_error(conversion->reply, "%s", charged_text(conversion).data);
    } else if (stack_push_field(state, table, "ok", LUA_TSTRING)) {
        reply_status(conversion->reply, charged_text(conversion).data);
    } else if (stack_push_field(state, table, "double", LUA_TNUMBER)) {
        char digits[NUMBER_MAX_DOUBLE_LENGTH];
        reply_double(conversion->reply,
                     (struct bytes){digits, number_format_double(digits, lua.tonumber(state, -1))});
    } else if (stack_push_field(state, table, "big_number", LUA_TSTRING)) {
        reply_big_number(conversion->reply, charged_text(conversion));
    } else {
        return write_verbatim(conversion, table);
    }
    return true;
}

static void write_table(struct conversion *conversion) {
    lua_State *state = conversion->state;
    int table = lua.gettop(state);
    guard_poll(conversion->guard);
    if (!lua.checkstack(state, SLOTS_PER_LEVEL)) guard_stop(conversion->guard, GUARD_TOO_DEEP);
    conversion->depth++;
    if (write_scalar(conversion, table)) {
        /* The table stood for a single value. */
    } else if (conversion->depth > MOST_DEPTH || conversion->reply->depth == REPLY_MAX_DEPTH) {
        reply_error(conversion->reply, "ERR reached lua stack limit");
    } else if (stack_push_field(state, table, "map", LUA_TTABLE)) {
        write_map_or_set(conversion, true);
    } else if (stack_push_field(state, table, "set", LUA_TTABLE)) {
        write_map_or_set(conversion, false);
    } else {
        write_array(conversion, table);
    }
    conversion->depth--;
    lua.settop(state, table);
}

static void write_value(struct conversion *conversion) {
    lua_State *state = conversion->state;
    int type = lua.type(state, -1);
    charge(conversion, BYTES_PER_VALUE);
    if (type == LUA_TNUMBER) {
        reply_integer(conversion->reply, truncate_number(lua.tonumber(state, -1)));
    } else if (type == LUA_TSTRING) {
        reply_string(conversion->reply, charged_text(conversion));
    } else if (type == LUA_TTABLE) {
        write_table(conversion);
    } else if (type == LUA_TBOOLEAN && conversion->has_booleans) {
        reply_boolean(conversion->reply, lua.toboolean(state, -1));
    } else if (type == LUA_TBOOLEAN && lua.toboolean(state, -1)) {
        reply_integer(conversion->reply, 1);
    } else {
        reply_null(conversion->reply);
    }
    stack_pop(state, 1);
}

void convert_to_reply(lua_State *state, enum framing script_framing, struct reply *reply) {
    struct guard *guard = guard_of(state);
    write_value(&(struct conversion){.state = state,
                                     .guard = guard,
                                     .reply = reply,
                                     .has_booleans = script_framing == FRAMING_RESP3,
                                     .room = guard->limits.memory_bytes});
}
