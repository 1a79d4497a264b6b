/* A walk encodes all of the store's items as entries while clients go on writing. It works in slices that are
 * short in time and in bytes. A key that exists throughout is taken exactly once, as it was at some moment of
 * the walk. Applying the changes that were logged meanwhile gives the state at the walk's end. */
#pragma once

#include "changelog/block.h"

struct walk {
    struct store_access *access;
    uint64_t items, bytes; /* taken so far */
    uint64_t footprint;    /* of those items, in the store */
    bool failed;           /* memory was short */
    uint64_t cursor;
    uint64_t span;         /* the most scan positions that one slice covers */
    uint32_t dictionaries; /* a bit for each dictionary that the walk has encoded, and holds until its end */
};

struct walk walk_start(struct store_access *access, uint64_t store_bytes);

/* Locks. Appends about half a megabyte of items to `blocks`: more if single items are larger, and sometimes
 * nothing. False once the walk is over. */
bool walk_slice(struct walk *walk, struct list *blocks);

void walk_end(struct walk *walk);
