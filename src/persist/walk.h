/* Takes the store's items out as entries, in steps that are short in time and in bytes. A key that is there
 * throughout is taken exactly once, as it was at some moment of the walk. */
#pragma once

#include "changelog/payload.h"

struct walk {
    struct store_access *access;
    uint64_t items, bytes; /* taken so far */
    bool failed;           /* memory was short */
    uint64_t cursor;
    uint64_t span;         /* the most positions that a step covers */
    uint32_t dictionaries; /* those that it has taken, and holds */
};

struct walk walk_start(struct store_access *access, uint64_t store_bytes);

/* Locks. Adds some items to the blocks, or perhaps none: about half a megabyte, unless single ones are
 * larger. False once the walk is over. */
bool walk_step(struct walk *walk, struct list *blocks);

void walk_end(struct walk *walk);
