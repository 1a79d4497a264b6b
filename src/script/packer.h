/* What the libraries `struct` and `cmsgpack` share: building a binary string, and numbers as bytes.
 *
 * A string is built in two passes over the same values. The first pass only counts bytes, and stops the
 * script if they would not fit in its memory. The second writes them into a block of exactly that size. */
#pragma once

#include "script/guard.h"

enum byte_order { LEAST_BYTE_FIRST, MOST_BYTE_FIRST };

struct packer {
    lua_State *state;
    struct guard *guard;
    int argument_count;
    char *data; /* NULL in the first pass */
    size_t length, room;
};

/* Runs `pack` twice, and pushes the string. */
void packer_push_string(lua_State *state, void (*pack)(struct packer *packer));

void packer_put(struct packer *packer, struct bytes bytes);
void packer_put_zeros(struct packer *packer, size_t count);

/* Bytes beyond the eighth are zero. */
void packer_put_integer(struct packer *packer, uint64_t value, size_t size, enum byte_order order);

/* `size` is that of a float or of a double. */
void packer_put_float(struct packer *packer, double value, size_t size, enum byte_order order);

/* Of more than eight bytes, only the eight least significant count. */
uint64_t unpack_unsigned(struct bytes bytes, enum byte_order order);
int64_t unpack_signed(struct bytes bytes, enum byte_order order);

/* A float or a double, by the length of `bytes`. */
double unpack_float(struct bytes bytes, enum byte_order order);
