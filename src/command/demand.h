/* An estimate of the room that an EXEC needs in the store, by which it is admitted or refused whole. Too low,
 * and it may run out of room half way. Too high, and it is refused, or evicts, although it would have fitted.
 *
 * The plan adds up the commands' arguments while they are queued. Near a limit, EXEC then looks at the items
 * too, and the demand corrects the plan by what the commands copy, replace or delete. */
#pragma once

#include "command/call.h"

/* Starts as zeroes. */
struct plan {
    size_t stored_bytes;        /* about what the queued commands store as whole items */
    size_t added_bytes;         /* the same, with what they add to collections */
    struct planned_item *items; /* a table of the larger ones, or NULL while little is stored */
    bool may_add, has_copy;
};

/* Returns the command's part of `added_bytes`. */
size_t plan_command(struct plan *plan, const struct call *call);

void plan_forget_items(struct plan *plan);

/* All sums cover the commands that have been measured so far. */
struct demand {
    bool is_measured; /* whether items are looked up: only near a limit, or for a COPY */
    size_t new_items;
    size_t added_bytes;   /* as planned */
    size_t copied_bytes;  /* from other keys */
    size_t moved_bytes;   /* of the largest element that is moved, which is in both lists for a moment */
    size_t freed_bytes;   /* of the items that are replaced or deleted */
    size_t present_bytes; /* the part of `added_bytes` that only rewrites what is there */
    size_t peak_bytes;    /* the most that is needed at any time, since room that is freed later is no help */
    size_t largest_bytes; /* of any item that is stored or copied */
    uint64_t replaced_keys; /* a filter of the keys whose present items may be gone, or of another type */
    uint64_t stored_keys;   /* a filter of the keys whose long strings may have been replaced */
    uint64_t union_hash;    /* the destination of the latest SUNIONSTORE */
    size_t union_bytes;     /* what that adds, as long as it is there */
    size_t reusable_bytes;  /* of the unions that have been deleted again */
};

struct demand demand_begin(const struct store_access *access, const struct plan *plan, size_t key_count);

/* Call it for each command that has keys, in order, with what plan_command returned for it. The pins tell
 * which write is the first to mention a key. So a measured demand leaves the keys of reads for the caller to
 * pin afterwards. */
void demand_pin_and_measure(struct demand *demand, const struct call *call, size_t added_bytes);

size_t demand_bytes(const struct demand *demand, const struct plan *plan);
