#include "script/packer.h"

#include <limits.h>

/* The collector may clear entries of a weak table between the passes. */
static void refuse_changed_value(const struct packer *packer) {
    luaL.error(packer->state, "a table changed while it was being packed");
}

void packer_push_string(lua_State *state, void (*pack)(struct packer *packer)) {
    struct packer packer = {.state = state, .guard = guard_of(state), .argument_count = lua.gettop(state)};
    packer.room = packer.guard->limits.memory_bytes;
    lua.pushnil(state); /* as in Redis, an error calls a missing argument nil */
    pack(&packer);
    packer.data = lua.newuserdata(state, packer.length);
    packer.room = packer.length;
    packer.length = 0;
    pack(&packer);
    if (packer.length != packer.room) refuse_changed_value(&packer);
    lua.pushlstring(state, packer.data, packer.length);
}

/* Where the next `length` bytes go, or NULL in the first pass. */
static char *extend(struct packer *packer, size_t length) {
    if (length > packer->room - packer->length) {
        if (packer->data) refuse_changed_value(packer);
        guard_stop(packer->guard, GUARD_MEMORY_LIMIT);
    }
    packer->length += length;
    return packer->data ? packer->data + packer->length - length : NULL;
}

void packer_put(struct packer *packer, struct bytes bytes) {
    char *at = extend(packer, bytes.length);
    if (at) bytes_copy(at, bytes);
}

void packer_put_zeros(struct packer *packer, size_t count) {
    char *at = extend(packer, count);
    if (at) memset(at, 0, count);
}

void packer_put_integer(struct packer *packer, uint64_t value, size_t size, enum byte_order order) {
    char *at = extend(packer, size);
    for (size_t i = 0; at && i < size; i++, value >>= CHAR_BIT)
        at[order == LEAST_BYTE_FIRST ? i : size - 1 - i] = (char)value;
}

union single_bits {
    float number;
    uint32_t bits;
};

union double_bits {
    double number;
    uint64_t bits;
};

void packer_put_float(struct packer *packer, double value, size_t size, enum byte_order order) {
    uint64_t bits =
        size == sizeof(float) ? (union single_bits){(float)value}.bits : (union double_bits){value}.bits;
    packer_put_integer(packer, bits, size, order);
}

uint64_t unpack_unsigned(struct bytes bytes, enum byte_order order) {
    uint64_t value = 0;
    for (size_t i = 0; i < bytes.length; i++)
        value = value << CHAR_BIT | (uint8_t)bytes.data[order == MOST_BYTE_FIRST ? i : bytes.length - 1 - i];
    return value;
}

int64_t unpack_signed(struct bytes bytes, enum byte_order order) {
    uint64_t value = unpack_unsigned(bytes, order);
    if (bytes.length == 0 || bytes.length >= sizeof value) return (int64_t)value;
    uint64_t sign = UINT64_C(1) << (bytes.length * CHAR_BIT - 1);
    return (int64_t)(value ^ sign) - (int64_t)sign;
}

double unpack_float(struct bytes bytes, enum byte_order order) {
    uint64_t bits = unpack_unsigned(bytes, order);
    return bytes.length == sizeof(float) ? (union single_bits){.bits = (uint32_t)bits}.number
                                         : (union double_bits){.bits = bits}.number;
}
