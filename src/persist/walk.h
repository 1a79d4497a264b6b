/* Copies the store's items out as entries, in steps that are short in time and in bytes. A key that is there
 * throughout is copied exactly once, as it was at some moment of the walk. */
#pragma once

#include "base/buffer.h"
#include "store/store.h"

struct walk {
    struct store_access *access;
    uint64_t items; /* copied so far */
    unsigned slice_bits;
    uint64_t slices_begun;
    uint64_t cursor, slice_end;
    uint64_t span; /* the most positions that the next step covers */
};

struct walk walk_start(struct store_access *access, uint64_t expected_items);

/* Locks. Appends some items, or perhaps none: about a megabyte at most, unless a single one is larger.
 * False once the walk is over. */
bool walk_step(struct walk *walk, struct buffer *out);
