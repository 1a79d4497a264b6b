/* An edit is one change to a collection, in the form that commands ask for and the journal stores. Applying
 * the same edit to the same collection always gives the same result. The numbers below are part of the file
 * format. */
#pragma once

#include "store/types/cell.h"

enum edit_kind {
    /* Not for lists: */
    EDIT_PUT = 1,    /* adds each cell, replacing any with the same member */
    EDIT_REMOVE = 2, /* removes members, which are given as the cells of a set */
    /* For lists and sorted sets: */
    EDIT_CUT = 3,  /* removes `count` elements from the rank `start` on */
    EDIT_KEEP = 4, /* keeps `count` elements from `start` on, and removes the rest */
    /* For lists: */
    EDIT_INSERT = 5,       /* puts the cells before the rank `start` */
    EDIT_REPLACE = 6,      /* replaces the element at `start` with one cell */
    EDIT_REMOVE_FIRST = 7, /* removes the first `count` elements that equal one cell */
    EDIT_REMOVE_LAST = 8,
};

/* Conditions that EDIT_PUT checks for each cell. */
enum put_condition {
    PUT_ONLY_NEW = 1,
    PUT_ONLY_PRESENT = 2,
    PUT_ONLY_GREATER = 4, /* this and the next restrict how an existing member's score may change */
    PUT_ONLY_LESS = 8,
};

/* Ranks and counts past the end of the collection are clamped. */
struct edit {
    enum item_type type;
    enum edit_kind kind;
    unsigned conditions;
    size_t start, count;
    struct bytes cells;
};

struct edit_outcome {
    size_t added, removed;
    size_t updated; /* counts a hash's field even if its value is the same, but only changed scores */
    size_t count;   /* of the elements afterwards */
};

/* Validates an untrusted edit. The caller has checked that its type is a collection's. */
static inline bool edit_is_sound(const struct edit *edit) {
    bool is_list = edit->type == ITEM_LIST;
    if (edit->conditions >= 2 * PUT_ONLY_LESS ||
        !cells_are_sound(edit->kind == EDIT_REMOVE ? ITEM_SET : edit->type, edit->cells))
        return false;
    if (edit->kind == EDIT_PUT || edit->kind == EDIT_REMOVE) return !is_list;
    if (edit->kind == EDIT_CUT || edit->kind == EDIT_KEEP) return is_list || edit->type == ITEM_SORTED_SET;
    return is_list && edit->kind >= EDIT_INSERT && edit->kind <= EDIT_REMOVE_LAST && edit->cells.length > 0;
}
