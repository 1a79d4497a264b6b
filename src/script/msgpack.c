#include "script/msgpack.h"

#include <limits.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "script/packer.h"

/* A value's first byte. A "fix" type has its number or length in the low bits of that byte. The other types
 * come in runs, in which the number or length that follows takes twice as many bytes as in the type before.
 */
enum tag {
    FIXMAP = 0x80,
    FIXARRAY = 0x90,
    FIXSTR = 0xa0,
    NIL = 0xc0,
    FALSE = 0xc2,
    TRUE = 0xc3,
    FLOAT_32 = 0xca,
    UINT_8 = 0xcc,
    INT_8 = 0xd0,
    FIXEXT_1 = 0xd4,
    STR_8 = 0xd9,
    ARRAY_16 = 0xdc,
    MAP_16 = 0xde,
    NEGATIVE_FIXINT = 0xe0,
};

enum {
    MOST_PACKED_DEPTH = 16, /* a deeper table is packed as nil, which also ends a cycle */
    MOST_UNPACKED_DEPTH = 1000,
    SLOTS_PER_LEVEL = 4,
    LEAST_FIXINT = -32,
};

/* Packing */

static void put_tag(struct packer *packer, uint64_t tag) {
    packer_put_integer(packer, tag, 1, MOST_BYTE_FIRST);
}

/* Uses the first type of a run whose size holds `magnitude`. */
static void put_in_run(struct packer *packer, unsigned tag, size_t size, uint64_t magnitude, uint64_t value) {
    for (; size < sizeof magnitude && magnitude >> (size * CHAR_BIT); size *= 2) tag++;
    put_tag(packer, tag);
    packer_put_integer(packer, value, size, MOST_BYTE_FIRST);
}

static void put_length(struct packer *packer, enum tag fix, size_t length) {
    if (length < (fix == FIXSTR ? 32U : 16U)) {
        put_tag(packer, fix + length);
    } else if (fix == FIXSTR) {
        put_in_run(packer, STR_8, 1, length, length);
    } else {
        put_in_run(packer, fix == FIXARRAY ? ARRAY_16 : MAP_16, 2, length, length);
    }
}

static void put_number(struct packer *packer, lua_Number number) {
    int64_t integer = truncate_number(number);
    uint64_t bits = (uint64_t)integer;
    if ((lua_Number)integer != number) {
        bool fits_float = (float)number == number;
        put_tag(packer, FLOAT_32 + (fits_float ? 0U : 1U));
        packer_put_float(packer, number, fits_float ? sizeof(float) : sizeof(double), MOST_BYTE_FIRST);
    } else if (integer >= LEAST_FIXINT && integer < FIXMAP) {
        put_tag(packer, bits);
    } else if (integer > 0) {
        put_in_run(packer, UINT_8, 1, bits, bits);
    } else {
        put_in_run(packer, INT_8, 1, ~bits << 1 /* with room for the sign */, bits);
    }
}

/* The value at `index` as a position in an array, or 0 if it is none. */
static size_t position_of(lua_State *state, int index) {
    lua_Number key = lua.type(state, index) == LUA_TNUMBER ? lua.tonumber(state, index) : 0;
    return key >= 1 && key <= INT_MAX && key == (int)key ? (size_t)key : 0;
}

/* LuaJIT goes through a table in an order that changes from run to run, but scripts compare packed values,
 * and use them as members of sets. So the entries of a map are sorted, by rank and then by their bytes. */
struct entry {
    uint64_t rank;
    struct bytes packed;
};

/* Follows Lua 5.1, where positions come first and then strings, by their bucket in a hash table. A small map
 * whose keys share no bucket then packs to the same bytes as in Redis. */
static uint64_t rank_of_key(lua_State *state, int index, size_t count) {
    if (lua.type(state, index) != LUA_TSTRING) return position_of(state, index);
    struct bytes key = stack_bytes(state, index);
    uint32_t hash = (uint32_t)key.length;
    for (size_t i = key.length; i > 0; i--) hash ^= (hash << 5) + (hash >> 2) + (uint8_t)key.data[i - 1];
    uint64_t buckets = UINT64_C(1) << floor_log2(2 * count - 1);
    return (uint64_t)INT_MAX + 1 + hash % buckets;
}

static int entry_order(const void *one, const void *other) {
    const struct entry *a = one, *b = other;
    return a->rank == b->rank ? bytes_compare(a->packed, b->packed) : a->rank < b->rank ? -1 : 1;
}

/* The entries are the last bytes that were put, from `start` on. */
static void sort_entries(struct packer *packer, size_t start, struct entry *entries, size_t count) {
    guard_sort(packer->guard, entries, count, sizeof *entries, entry_order);
    char *sorted = lua.newuserdata(packer->state, packer->length - start), *end = sorted;
    for (size_t i = 0; i < count; i++) end = bytes_copy(end, entries[i].packed);
    memcpy(packer->data + start, sorted, packer->length - start);
}

static void put_value(struct packer *packer, int index, int depth);

static void put_map(struct packer *packer, int table, size_t count, int depth) {
    lua_State *state = packer->state;
    put_length(packer, FIXMAP, count);
    struct entry *entries =
        packer->data && count > 1 ? lua.newuserdata(state, count * sizeof *entries) : NULL;
    size_t start = packer->length, done = 0;
    int key = lua.gettop(state) + 1;
    for (lua.pushnil(state); lua.next(state, table); stack_pop(state, 1)) {
        size_t entry_start = packer->length;
        put_value(packer, key, depth);
        put_value(packer, key + 1, depth);
        if (entries)
            entries[done++] = (struct entry){rank_of_key(state, key, count),
                                             {packer->data + entry_start, packer->length - entry_start}};
    }
    if (entries) sort_entries(packer, start, entries, done);
}

/* A table is an array if its keys are 1 to n, with no gap. */
static void put_table(struct packer *packer, int table, int depth) {
    lua_State *state = packer->state;
    int top = lua.gettop(state);
    guard_check_limits(packer->guard, state);
    luaL.checkstack(state, SLOTS_PER_LEVEL, "too many arguments for cmsgpack.pack");
    size_t count = 0, last = 0;
    for (lua.pushnil(state); lua.next(state, table); stack_pop(state, 1), count++) {
        size_t position = position_of(state, -2);
        last = position ? size_max(last, position) : SIZE_MAX;
    }
    if (last == count) {
        put_length(packer, FIXARRAY, count);
        for (int i = 1; i <= (int)count; i++, stack_pop(state, 1)) {
            lua.rawgeti(state, table, i);
            put_value(packer, top + 1, depth);
        }
    } else {
        put_map(packer, table, count, depth);
    }
    lua.settop(state, top);
}

static void put_value(struct packer *packer, int index, int depth) {
    lua_State *state = packer->state;
    int type = lua.type(state, index);
    if (type == LUA_TSTRING) {
        struct bytes text = stack_bytes(state, index);
        put_length(packer, FIXSTR, text.length);
        packer_put(packer, text);
    } else if (type == LUA_TNUMBER) {
        put_number(packer, lua.tonumber(state, index));
    } else if (type == LUA_TBOOLEAN) {
        put_tag(packer, lua.toboolean(state, index) ? TRUE : FALSE);
    } else if (type == LUA_TTABLE && depth < MOST_PACKED_DEPTH) {
        put_table(packer, index, depth + 1);
    } else {
        put_tag(packer, NIL);
    }
}

static void put_arguments(struct packer *packer) {
    for (int i = 1; i <= packer->argument_count; i++) put_value(packer, i, 0);
}

static int msgpack_pack(lua_State *state) {
    if (lua.gettop(state) == 0) return luaL.argerror(state, 0, "MessagePack pack needs input.");
    packer_push_string(state, put_arguments);
    return 1;
}

/* Unpacking */

struct unpacker {
    lua_State *state;
    struct guard *guard;
    struct bytes rest;
    int depth;
};

static struct bytes take(struct unpacker *unpacker, size_t length) {
    const char *data = bytes_take(&unpacker->rest, length);
    if (!data) luaL.error(unpacker->state, "Missing bytes in input.");
    return (struct bytes){data, length};
}

static uint64_t take_unsigned(struct unpacker *unpacker, size_t size) {
    return unpack_unsigned(take(unpacker, size), MOST_BYTE_FIRST);
}

static void push_value(struct unpacker *unpacker);

static void push_table(struct unpacker *unpacker, size_t count, bool is_map) {
    guard_check_limits(unpacker->guard, unpacker->state);
    /* Bad bytes must raise an error that the script can catch, before the guard ends the script. */
    if (++unpacker->depth > MOST_UNPACKED_DEPTH)
        luaL.error(unpacker->state, "Input is nested deeper than %d levels.", MOST_UNPACKED_DEPTH);
    lua.createtable(unpacker->state, 0, 0);
    for (size_t i = 1; i <= count; i++) {
        if (is_map) {
            push_value(unpacker);
        } else {
            lua.pushnumber(unpacker->state, (lua_Number)i);
        }
        push_value(unpacker);
        lua.rawset(unpacker->state, -3);
    }
    unpacker->depth--;
}

static void push_number(struct unpacker *unpacker, unsigned tag) {
    lua_Number number = 0;
    if (tag < UINT_8) {
        number = unpack_float(take(unpacker, sizeof(float) << (tag - FLOAT_32)), MOST_BYTE_FIRST);
    } else if (tag < INT_8) {
        /* As in Redis, a number from 2^63 up comes out negative. */
        number = (lua_Number)(int64_t)take_unsigned(unpacker, 1U << (tag - UINT_8));
    } else {
        number = (lua_Number)unpack_signed(take(unpacker, 1U << (tag - INT_8)), MOST_BYTE_FIRST);
    }
    lua.pushnumber(unpacker->state, number);
}

static void push_value(struct unpacker *unpacker) {
    lua_State *state = unpacker->state;
    unsigned tag = (unsigned)take_unsigned(unpacker, 1);
    luaL.checkstack(state, 1, "too many return values at once; use unpack_one or unpack_limit instead.");
    if (tag < FIXMAP || tag >= NEGATIVE_FIXINT) {
        lua.pushnumber(state, (int8_t)tag);
    } else if (tag < FIXSTR) {
        push_table(unpacker, (tag - FIXMAP) % (FIXARRAY - FIXMAP), tag < FIXARRAY);
    } else if (tag < NIL) {
        stack_push_bytes(state, take(unpacker, tag - FIXSTR));
    } else if (tag == NIL) {
        lua.pushnil(state);
    } else if (tag == FALSE || tag == TRUE) {
        lua.pushboolean(state, tag == TRUE);
    } else if (tag >= FLOAT_32 && tag < FIXEXT_1) {
        push_number(unpacker, tag);
    } else if (tag >= ARRAY_16) {
        push_table(unpacker, take_unsigned(unpacker, 2U << (tag - ARRAY_16) % 2), tag >= MAP_16);
    } else if (tag >= STR_8) {
        stack_push_bytes(state, take(unpacker, take_unsigned(unpacker, 1U << (tag - STR_8))));
    } else {
        luaL.error(state, "Bad data format in input.");
    }
}

/* Returns the offset at which to go on, or -1 at the end, and then up to `limit` values. With a limit and an
 * offset of 0, it returns all values and no offset. */
static int unpack_values(lua_State *state, int64_t limit, int64_t offset) {
    struct bytes text = stack_check_bytes(state, 1);
    /* Redis's first message gives the length in place of the limit. */
    if (offset < 0 || limit < 0)
        return luaL.error(state, "Invalid request to unpack with offset of %d and limit of %d.", (int)offset,
                          (int)text.length);
    if ((size_t)offset > text.length)
        return luaL.error(state, "Start offset %d greater than input length %d.", (int)offset,
                          (int)text.length);
    struct unpacker unpacker = {
        .state = state, .guard = guard_of(state), .rest = {text.data + offset, text.length - (size_t)offset}};
    bool takes_all = limit == 0 && offset == 0;
    lua.settop(state, 1);
    for (int64_t count = 0; unpacker.rest.length && (takes_all || count < limit); count++)
        push_value(&unpacker);
    if (takes_all) return lua.gettop(state) - 1;
    lua.pushnumber(state, unpacker.rest.length ? (lua_Number)(text.length - unpacker.rest.length) : -1);
    lua.replace(state, 1);
    return lua.gettop(state);
}

static int msgpack_unpack(lua_State *state) {
    return unpack_values(state, 0, 0);
}

static int msgpack_unpack_one(lua_State *state) {
    return unpack_values(state, 1, truncate_number(luaL.optnumber(state, 2, 0)));
}

static int msgpack_unpack_limit(lua_State *state) {
    int64_t limit = truncate_number(luaL.checknumber(state, 2));
    return unpack_values(state, limit, truncate_number(luaL.optnumber(state, 3, 0)));
}

void msgpack_open(lua_State *state) {
    lua.createtable(state, 0, 0);
    stack_set_function(state, "pack", msgpack_pack);
    stack_set_function(state, "unpack", msgpack_unpack);
    stack_set_function(state, "unpack_one", msgpack_unpack_one);
    stack_set_function(state, "unpack_limit", msgpack_unpack_limit);
    lua.pushstring(state, "cmsgpack");
    lua.setfield(state, -2, "_NAME");
    lua.pushstring(state, "lua-cmsgpack 0.4.0"); /* the version whose behaviour it has */
    lua.setfield(state, -2, "_VERSION");
}
