#include "script/struct.h"

#include <ctype.h>
#include <limits.h>

#include "base/arithmetic.h"
#include "script/packer.h"

enum { FORMAT_ARGUMENT = 1, DATA_ARGUMENT, POSITION_ARGUMENT };
enum { MOST_INTEGER_BYTES = 32, DEFAULT_ALIGNMENT = 8 };

/* A format that is being read, with the modes that its options have set so far. */
struct format {
    lua_State *state;
    const char *rest;
    enum byte_order order;
    size_t alignment;
};

enum field_kind { SIGNED, UNSIGNED, FLOATING, FILLER, CHARACTERS, TERMINATED };

struct field {
    enum field_kind kind;
    size_t size; /* 0 for a string whose length varies */
};

/* Formats */

static struct format begin_format(lua_State *state) {
    return (struct format){state, luaL.checklstring(state, FORMAT_ARGUMENT, NULL), LEAST_BYTE_FIRST, 1};
}

static size_t take_number(struct format *format, size_t otherwise) {
    if (!isdigit((unsigned char)*format->rest)) return otherwise;
    size_t number = 0;
    while (isdigit((unsigned char)*format->rest)) {
        number = number * 10 + (size_t)(*format->rest++ - '0');
        if (number > INT_MAX) luaL.error(format->state, "integral size overflow");
    }
    return number;
}

static void apply_option(struct format *format, char option) {
    if (option == '<' || option == '>') {
        format->order = option == '<' ? LEAST_BYTE_FIRST : MOST_BYTE_FIRST;
    } else if (option == '!') {
        format->alignment = take_number(format, DEFAULT_ALIGNMENT);
        if (__builtin_popcountll(format->alignment) != 1)
            luaL.error(format->state, "alignment %d is not a power of 2", (int)format->alignment);
    } else if (option != ' ') {
        luaL.argerror(format->state, FORMAT_ARGUMENT,
                      lua.pushfstring(format->state, "invalid format option '%c'", option));
    }
}

/* False if `letter` stands for no field. */
static bool take_field(struct format *format, char letter, struct field *field) {
    static const struct {
        char letter;
        uint8_t kind, size;
    } fields[] = {
        {'b', SIGNED, 1},     {'B', UNSIGNED, 1},   {'h', SIGNED, 2},   {'H', UNSIGNED, 2},
        {'i', SIGNED, 4},     {'I', UNSIGNED, 4},   {'l', SIGNED, 8},   {'L', UNSIGNED, 8},
        {'T', UNSIGNED, 8},   {'f', FLOATING, 4},   {'d', FLOATING, 8}, {'x', FILLER, 1},
        {'c', CHARACTERS, 1}, {'s', TERMINATED, 0},
    };
    size_t row = 0;
    while (row < COUNT_OF(fields) && fields[row].letter != letter) row++;
    if (row == COUNT_OF(fields)) return false;
    *field = (struct field){fields[row].kind, fields[row].size};
    if (strchr("ciI", letter)) field->size = take_number(format, field->size);
    if (letter != 'c' && field->size > MOST_INTEGER_BYTES)
        luaL.error(format->state, "integral size %d is larger than limit of %d", (int)field->size,
                   MOST_INTEGER_BYTES);
    return true;
}

/* False at the end of the format. */
static bool next_field(struct format *format, struct field *field) {
    while (*format->rest) {
        char letter = *format->rest++;
        if (take_field(format, letter, field)) return true;
        apply_option(format, letter);
    }
    return false;
}

static size_t padding_before(const struct format *format, struct field field, size_t offset) {
    if (field.size == 0 || field.kind == CHARACTERS) return 0;
    size_t alignment = size_min(field.size, format->alignment);
    return (alignment - (offset & (alignment - 1))) & (alignment - 1);
}

/* struct.pack */

/* A number that 64 bits cannot hold gives what Redis gives on x86-64. */
static uint64_t integer_bits(lua_Number number) {
    if (number >= 0x1p64) return 0;
    return number >= 0x1p63 ? (uint64_t)number : (uint64_t)truncate_number(number);
}

static void pack_string(struct packer *packer, struct field field, int argument) {
    struct bytes text = stack_check_bytes(packer->state, argument);
    /* Redis's message names the argument after the short one. */
    if (text.length < field.size) luaL.argerror(packer->state, argument + 1, "string too short");
    if (field.size) text.length = field.size;
    packer_put(packer, text);
    packer_put_zeros(packer, field.kind == TERMINATED);
}

static void pack_fields(struct packer *packer) {
    lua_State *state = packer->state;
    struct format format = begin_format(state);
    int argument = FORMAT_ARGUMENT;
    for (struct field field; next_field(&format, &field);) {
        packer_put_zeros(packer, padding_before(&format, field, packer->length));
        if (field.kind == FILLER) {
            packer_put_zeros(packer, field.size);
        } else if (field.kind == FLOATING) {
            packer_put_float(packer, luaL.checknumber(state, ++argument), field.size, format.order);
        } else if (field.kind == SIGNED || field.kind == UNSIGNED) {
            packer_put_integer(packer, integer_bits(luaL.checknumber(state, ++argument)), field.size,
                               format.order);
        } else {
            pack_string(packer, field, ++argument);
        }
    }
}

static int struct_pack(lua_State *state) {
    luaL.checklstring(state, FORMAT_ARGUMENT, NULL);
    packer_push_string(state, pack_fields);
    return 1;
}

/* struct.unpack */

static struct bytes field_bytes(lua_State *state, struct bytes data, size_t offset, size_t size) {
    if (size > data.length || offset > data.length - size)
        luaL.argerror(state, DATA_ARGUMENT, "data string too short");
    return (struct bytes){data.data + offset, size};
}

/* The length of a `c0` field is the value before it, which is then no result. */
static size_t pop_length(lua_State *state, int last_argument) {
    if (lua.gettop(state) == last_argument || !lua.isnumber(state, -1))
        luaL.error(state, "format 'c0' needs a previous size");
    size_t length = integer_bits(lua.tonumber(state, -1));
    stack_pop(state, 1);
    return length;
}

static size_t terminated_size(lua_State *state, struct bytes data, size_t offset) {
    const char *end = memchr(data.data + offset, 0, data.length - offset);
    if (!end) luaL.error(state, "unfinished string in data");
    return (size_t)(end - data.data) - offset + 1;
}

static void push_field(const struct format *format, enum field_kind kind, struct bytes bytes) {
    if (kind == SIGNED) {
        lua.pushnumber(format->state, (lua_Number)unpack_signed(bytes, format->order));
    } else if (kind == UNSIGNED) {
        lua.pushnumber(format->state, (lua_Number)unpack_unsigned(bytes, format->order));
    } else if (kind == FLOATING) {
        lua.pushnumber(format->state, unpack_float(bytes, format->order));
    } else if (kind != FILLER) {
        lua.pushlstring(format->state, bytes.data, bytes.length - (kind == TERMINATED));
    }
}

/* Returns the values, and then the position after them. */
static int struct_unpack(lua_State *state) {
    struct format format = begin_format(state);
    struct bytes data = stack_check_bytes(state, DATA_ARGUMENT);
    int64_t position = truncate_number(luaL.optnumber(state, POSITION_ARGUMENT, 1));
    if (position == 0) luaL.argerror(state, POSITION_ARGUMENT, "offset must be 1 or greater");
    size_t offset = (size_t)position - 1; /* a negative position lies past the end of any data */
    int last_argument = lua.gettop(state);
    for (struct field field; next_field(&format, &field); offset += field.size) {
        field_bytes(state, data, offset, 0);
        offset += padding_before(&format, field, offset);
        luaL.checkstack(state, 2, "too many results");
        if (field.kind == TERMINATED) field.size = terminated_size(state, data, offset);
        if (field.kind == CHARACTERS && field.size == 0) field.size = pop_length(state, last_argument);
        push_field(&format, field.kind, field_bytes(state, data, offset, field.size));
    }
    lua.pushnumber(state, (lua_Number)(int64_t)(offset + 1));
    return lua.gettop(state) - last_argument;
}

static int struct_size(lua_State *state) {
    struct format format = begin_format(state);
    size_t size = 0;
    for (struct field field; next_field(&format, &field);) {
        if (field.kind == TERMINATED) luaL.argerror(state, FORMAT_ARGUMENT, "option 's' has no fixed size");
        if (field.kind == CHARACTERS && field.size == 0)
            luaL.argerror(state, FORMAT_ARGUMENT, "option 'c0' has no fixed size");
        size += padding_before(&format, field, size) + field.size;
    }
    lua.pushnumber(state, (lua_Number)size);
    return 1;
}

void struct_open(lua_State *state) {
    lua.createtable(state, 0, 0);
    stack_set_function(state, "pack", struct_pack);
    stack_set_function(state, "unpack", struct_unpack);
    stack_set_function(state, "size", struct_size);
}
