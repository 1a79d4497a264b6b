/* The scan positions of the largest items that were written, in buckets that each keep their eight largest.
 * They are only hints, and whoever uses one looks the item up. So any thread may call without a lock: a race
 * only loses a hint. All zeros is empty. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { LARGE_ITEM_SLOTS = 256, LARGE_BUCKET_SLOTS = 8 };

struct large_items {
    _Atomic size_t least_bytes;               /* a smaller item would not get a slot */
    _Atomic uint64_t slots[LARGE_ITEM_SLOTS]; /* position << 24 | rounded size, or 0 */
};

/* Notes an item's size; 0 means that it is gone. True if least_bytes has changed. */
bool large_items_note(struct large_items *large, uint64_t position, size_t bytes);

/* False if the slot is empty. */
bool large_items_position(const struct large_items *large, size_t slot, uint64_t *position);

bool large_items_have(const struct large_items *large, uint64_t position);
void large_items_copy(struct large_items *to, const struct large_items *from);
