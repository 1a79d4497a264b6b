#include "store/insight/large_items.h"

#include "base/arithmetic.h"

/* From EXACT_BYTES on, a size keeps only its exponent and top bits, like a float. So it fits in SIZE_BITS,
 * and a growing item seldom rewrites its slot. */
enum { SIZE_BITS = 24, SIZE_MASK = (1 << SIZE_BITS) - 1, EXACT_BYTES = 1 << 13, TOP_BITS = 6 };

static uint64_t rounded(size_t bytes) {
    if (bytes < EXACT_BYTES) return bytes;
    unsigned power = floor_log2(bytes);
    return EXACT_BYTES + (power << TOP_BITS) + (bytes >> (power - TOP_BITS));
}

static uint64_t slot_value(const struct large_items *large, size_t slot) {
    return atomic_load_explicit(&large->slots[slot], memory_order_relaxed);
}

/* The position's own slot, or else the one of its bucket that has the smallest item. */
static size_t choose_slot(const struct large_items *large, uint64_t position) {
    size_t first = position * LARGE_BUCKET_SLOTS % LARGE_ITEM_SLOTS, smallest = first;
    for (size_t slot = first; slot < first + LARGE_BUCKET_SLOTS; slot++) {
        uint64_t value = slot_value(large, slot);
        if (value >> SIZE_BITS == position) return slot;
        if ((value & SIZE_MASK) < (slot_value(large, smallest) & SIZE_MASK)) smallest = slot;
    }
    return smallest;
}

bool large_items_note(struct large_items *large, uint64_t position, size_t bytes) {
    size_t slot = choose_slot(large, position);
    uint64_t old = slot_value(large, slot), size = rounded(bytes);
    if (old >> SIZE_BITS == position ? size == (old & SIZE_MASK) : size <= (old & SIZE_MASK)) return false;
    atomic_store_explicit(&large->slots[slot], size ? position << SIZE_BITS | size : 0, memory_order_relaxed);
    size_t before = large->least_bytes, least = EXACT_BYTES;
    if (size >= before && (old & SIZE_MASK) >= before && before > 0) return false;
    for (slot = 0; slot < LARGE_ITEM_SLOTS && least > 1; slot++)
        least = size_min(least, (slot_value(large, slot) & SIZE_MASK) + 1);
    if (least != before) large->least_bytes = least;
    return least != before;
}

bool large_items_position(const struct large_items *large, size_t slot, uint64_t *position) {
    uint64_t value = slot_value(large, slot);
    *position = value >> SIZE_BITS;
    return value != 0;
}

bool large_items_have(const struct large_items *large, uint64_t position) {
    uint64_t found = 0;
    return large_items_position(large, choose_slot(large, position), &found) && found == position;
}

void large_items_copy(struct large_items *to, const struct large_items *from) {
    to->least_bytes = from->least_bytes;
    for (size_t slot = 0; slot < LARGE_ITEM_SLOTS; slot++)
        atomic_store_explicit(&to->slots[slot], slot_value(from, slot), memory_order_relaxed);
}
