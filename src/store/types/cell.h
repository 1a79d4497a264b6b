/* A cell is one element of a collection, encoded as bytes. Memory, edits and files all hold cells, back to
 * back.
 *
 *   set, list:   | length | member |
 *   hash:        | length | member | length | value |
 *   sorted set:  | length | member | score |
 *
 * A length is a varint. A score that is an integer is a varint too: its zigzag code plus one. Any other score
 * is a zero byte and the 8 bytes of the double. */
#pragma once

#include "base/varint.h"
#include "store/item.h"

struct element {
    struct bytes member; /* a hash's field */
    struct bytes value;  /* in a hash */
    double score;        /* in a sorted set */
};

/* The most that a cell needs besides the bytes of its member and value. */
enum { CELL_MOST_OVERHEAD_BYTES = VARINT_32_BYTES + 1 + sizeof(double) };

static inline struct bytes cell_member(const char *cell) {
    uint64_t length = 0;
    const char *data = varint_get(cell, &length);
    return (struct bytes){data, length};
}

static inline const char *cell_read_score(const char *at, double *score) {
    uint64_t code = 0;
    at = varint_get(at, &code);
    if (code-- == 0) {
        memcpy(score, at, sizeof *score);
        return at + sizeof *score;
    }
    *score = (double)(int64_t)(code >> 1 ^ (0 - (code & 1)));
    return at;
}

/* Returns the end of the cell. Fields that the type lacks are left alone. */
static inline const char *cell_read(enum item_type type, const char *cell, struct element *element) {
    element->member = cell_member(cell);
    const char *at = element->member.data + element->member.length;
    if (type == ITEM_SORTED_SET) return cell_read_score(at, &element->score);
    if (type != ITEM_HASH) return at;
    element->value = cell_member(at);
    return element->value.data + element->value.length;
}

static inline struct element cell_element(enum item_type type, const char *cell) {
    struct element element = {0};
    cell_read(type, cell, &element);
    return element;
}

static inline struct bytes cell_at(enum item_type type, const char *cell) {
    struct element element;
    return (struct bytes){cell, (size_t)(cell_read(type, cell, &element) - cell)};
}

/* Takes the first cell off `cells`, which must not be empty. */
static inline struct bytes cells_take(enum item_type type, struct bytes *cells) {
    struct bytes cell = cell_at(type, cells->data);
    *cells = (struct bytes){cells->data + cell.length, cells->length - cell.length};
    return cell;
}

/* Returns the end of the cell. */
char *cell_write(enum item_type type, char *at, const struct element *element);

/* Validates untrusted bytes: they must be whole cells, and no score may be NaN. */
bool cells_are_sound(enum item_type type, struct bytes cells);
