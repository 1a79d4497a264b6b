#include "script/json.h"

#include <math.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/shared_library.h"
#include "script/guard.h"

#define LIBRARY "cjson" /* where the registry has the library's own table */

enum {
    MOST_DEPTH = 1000,
    SLOTS_PER_LEVEL = 8,
    MOST_BUFFER_BYTES = 1 << 30,
    ESCAPE_BYTES = 6, /* \u001f */
    NUMBER_BYTES = 24,
    HOLE_BYTES = 5, /* null, */
};

/* cjson's buffers. The library takes them from malloc, ends the process if it gets none, and leaks them when
 * a Lua error passes through it. So its calls of malloc, realloc and free are redirected to the functions
 * here, where a failure stops only the script. The buffers are kept on a list, and none outlives a call of
 * cjson. */

static struct list buffers = {&buffers, &buffers};
static struct guard *calling_guard;

static void *resize_buffer(void *memory, size_t size) {
    struct list *block = memory ? (struct list *)memory - 1 : NULL;
    if (block) list_remove(block);
    struct list *moved = realloc(block, sizeof *block + size);
    if (!moved) {
        free(block);
        guard_stop(calling_guard, GUARD_NO_MEMORY);
    }
    list_append(&buffers, moved);
    return moved + 1;
}

static void *allocate_buffer(size_t size) {
    return resize_buffer(NULL, size);
}

static void free_buffer(void *memory) {
    if (!memory) return;
    struct list *block = (struct list *)memory - 1;
    list_remove(block);
    free(block);
}

void json_free_buffers(void) {
    LIST_EACH(block, &buffers) {
        free_buffer(block + 1);
    }
}

static bool redirect_allocation(struct failure *failure) {
    void *cjson = cjson_library.handle;
    return shared_library_redirect(cjson, "malloc", (void (*)(void))allocate_buffer, failure) &&
           shared_library_redirect(cjson, "realloc", (void (*)(void))resize_buffer, failure) &&
           shared_library_redirect(cjson, "free", (void (*)(void))free_buffer, failure);
}

/* OpenResty's cjson, which LuaRocks installs, calls a table's __len and __index while it encodes. The script
 * would then run inside the library, beyond the guard's reach, and could call cjson again and so free the
 * buffer in use. These two redirections make that cjson ignore metatables, as Redis's does. The original
 * cjson imports neither function, so a failure here is no fault. */
static int find_no_metafield(lua_State *state, int index, const char *name) {
    (void)state, (void)index, (void)name;
    return 0;
}

static void hide_metatables(void) {
    struct failure ignored;
    void *cjson = cjson_library.handle;
    shared_library_redirect(cjson, "luaL_getmetafield", (void (*)(void))find_no_metafield, &ignored);
    shared_library_redirect(cjson, "lua_gettable", (void (*)(void))lua.rawget, &ignored);
}

/* Calling the library */

static void push_member(lua_State *state, const char *name) {
    lua.getfield(state, LUA_REGISTRYINDEX, LIBRARY);
    lua.getfield(state, -1, name);
    lua.replace(state, -2);
}

static struct guard *enter_library(lua_State *state) {
    calling_guard = guard_of(state);
    calling_guard->is_sheltered = true;
    return calling_guard;
}

static void leave_library(struct guard *guard) {
    json_free_buffers();
    guard->is_sheltered = false;
}

/* Passes the script's call on to the library's function of that name. */
static int call_library(lua_State *state, const char *name) {
    push_member(state, name);
    lua.insert(state, 1);
    struct guard *guard = enter_library(state);
    int status = lua.pcall(state, lua.gettop(state) - 1, LUA_MULTRET, 0);
    leave_library(guard);
    return status == 0 ? lua.gettop(state) : luaL.error(state, "%s", stack_bytes(state, -1).data);
}

/* Measuring. cjson builds its text outside Lua's heap, and counts its length in an int. So a value is
 * measured before cjson gets it: the text must fit in what is left of the script's memory, and stay far below
 * 2 GiB. */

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
    if (depth > MOST_DEPTH || !lua.checkstack(state, SLOTS_PER_LEVEL))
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

/* Sorting. cjson writes an object's members in the order of the table, which LuaJIT changes from run to run.
 */

/* The position after the string that starts at `at`, or else after one byte. */
static char *step_over(char *at) {
    if (*at++ != '"') return at;
    while (*at != '"') at += *at == '\\' ? 2 : 1;
    return at + 1;
}

/* The comma or brace after the member that starts at `at`. */
static char *end_of_member(char *at) {
    for (int depth = 0; depth > 0 || (*at != ',' && *at != '}'); at = step_over(at))
        depth += (*at == '{' || *at == '[') - (*at == '}' || *at == ']');
    return at;
}

/* Objects inside the members are left as they are. */
static void sort_object(lua_State *state, char *brace) {
    size_t count = 0;
    char *end = brace;
    for (; *end != '}'; count++) end = end_of_member(end + 1);
    if (count < 2) return;
    size_t length = (size_t)(end - brace) + 1;
    struct bytes *members = lua.newuserdata(state, count * sizeof *members + length);
    char *at = memcpy(members + count, brace, length);
    for (size_t i = 0; i < count; i++) {
        char *start = at + 1;
        at = end_of_member(start);
        members[i] = (struct bytes){start, (size_t)(at - start)};
    }
    guard_sort(guard_of(state), members, count, sizeof *members, bytes_sort_order);
    at = brace;
    for (size_t i = 0; i < count; i++) {
        at = bytes_copy(at + 1, members[i]);
        *at = i + 1 < count ? ',' : '}';
    }
    stack_pop(state, 1);
}

/* Replaces the text on top with one that has each object's members sorted. */
static void sort_members(lua_State *state) {
    struct bytes text = stack_bytes(state, -1);
    if (text.data[0] == '"' || !memchr(text.data, '{', text.length)) return;
    char *sorted = lua.newuserdata(state, text.length), *end = bytes_copy(sorted, text);
    for (char *at = sorted; at < end; at = step_over(at))
        if (*at == '{') sort_object(state, at);
    lua.pushlstring(state, sorted, text.length);
    lua.replace(state, -3);
    stack_pop(state, 1);
}

/* The table's functions */

static int encode(lua_State *state) {
    struct guard *guard = guard_of(state);
    double room = double_min((double)guard_room(guard), MOST_BUFFER_BYTES / 2.0);
    measure_value(&(struct measure){.state = state, .guard = guard, .most_bytes = room}, 1, 0);
    call_library(state, "encode");
    sort_members(state);
    return 1;
}

static int decode(lua_State *state) {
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

/* No buffer may outlive a call. */
static int keep_no_buffer(lua_State *state) {
    lua.pushboolean(state, false);
    return 1;
}

static int refuse_use(lua_State *state) {
    return luaL.error(state, "cjson is not available: %s", stack_bytes(state, lua_upvalueindex(1)).data);
}

void json_reset(lua_State *state) {
    struct guard *guard = enter_library(state);
    cjson_library.open(state);
    lua.setfield(state, LUA_REGISTRYINDEX, LIBRARY);
    push_member(state, "encode_keep_buffer");
    lua.pushboolean(state, false);
    lua.call(state, 1, 0);
    leave_library(guard);
}

static void push_stand_in(lua_State *state, const char *reason) {
    lua.createtable(state, 0, 0);
    lua.pushstring(state, reason);
    lua.pushcclosure(state, refuse_use, 1);
    stack_wrap(state, "__index");
    lua.setmetatable(state, -2);
}

void json_open(lua_State *state) {
    static const char *const settings[] = {
        "encode_sparse_array",     "encode_max_depth",       "decode_max_depth",
        "encode_number_precision", "encode_invalid_numbers", "decode_invalid_numbers",
    };
    static const char *const constants[] = {"null", "_NAME", "_VERSION"};
    struct failure failure = {"the server lacks the package lua-cjson"};
    if (!cjson_library.handle || !redirect_allocation(&failure)) {
        push_stand_in(state, failure.text);
        return;
    }
    hide_metatables();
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
