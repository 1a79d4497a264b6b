/* The cursors that clients get from a scan, of keys or of a collection's elements.
 *
 * A scan goes through *positions*, the top 40 bits of hashes, in rising order. An element's position never
 * changes, so each element is met once, however the index or the tree is rearranged between two pages.
 *
 * A position is too large to give to clients: some keep a cursor in 32 bits, since Redis's are about as large
 * as the number of elements. So a page ends at a round position, whose low bits are all zero, and the cursor
 * is that position with its bits in reverse order. Among n elements, round positions need only lie 1/n of the
 * whole range apart, and then every cursor is below about 2n. */
#pragma once

#include "base/arithmetic.h"

enum { SCAN_POSITION_BITS = 40 };

#define SCAN_POSITIONS ((uint64_t)1 << SCAN_POSITION_BITS)

static inline uint64_t scan_reverse_bits(uint64_t number) {
    uint64_t reversed = 0;
    for (int bit = 0; bit < SCAN_POSITION_BITS; bit++) reversed = reversed << 1 | (number >> bit & 1);
    return reversed;
}

/* The end, SCAN_POSITIONS, has the cursor 0, like the start. */
static inline uint64_t scan_cursor_at(uint64_t position) {
    return position < SCAN_POSITIONS ? scan_reverse_bits(position) : 0;
}

/* A cursor that is too large to have come from a scan stands for the end. */
static inline uint64_t scan_position_of(uint64_t cursor) {
    return cursor < SCAN_POSITIONS ? scan_reverse_bits(cursor) : SCAN_POSITIONS;
}

/* A round position about `width` after `start`, give or take an eighth of the width, and at most the end.
 * The width is from 1 to SCAN_POSITIONS. */
static inline uint64_t scan_round_position(uint64_t start, uint64_t width) {
    uint64_t grain = (uint64_t)1 << floor_log2(width / 4 | 1);
    uint64_t position = (start + width + grain / 2) & ~(grain - 1);
    return position < SCAN_POSITIONS ? position : SCAN_POSITIONS;
}
