#include "store/compression/rereads.h"

#include <stddef.h>

/* Making an item raw and later compressing it again costs about as much as decompressing it this many
 * times. */
enum { HOT_READS = 6 };

/* Keys that are read only once are so many that they would wear every count down. So only one key in
 * WEAR_SHARE does. */
enum { COUNT_MASK = 15, SLOT_SHIFT = 16, WEAR_SHIFT = 32, WEAR_SHARE = 4 };

static size_t slot_of(uint64_t hash) {
    return (hash >> SLOT_SHIFT) % REREAD_SLOTS;
}

static bool is_of(unsigned slot, uint64_t hash) {
    return (slot ^ (uint16_t)hash) <= COUNT_MASK;
}

static unsigned read_slot(const struct rereads *rereads, uint64_t hash) {
    return atomic_load_explicit(&rereads->slots[slot_of(hash)], memory_order_relaxed);
}

void rereads_note(struct rereads *rereads, uint64_t hash) {
    unsigned slot = read_slot(rereads, hash);
    if (!is_of(slot, hash)) {
        if ((slot & COUNT_MASK) > 1 && (hash >> WEAR_SHIFT) % WEAR_SHARE) return;
        slot = (slot & COUNT_MASK) > 1 ? slot - 1 : ((uint16_t)hash & ~(unsigned)COUNT_MASK) + 1;
    } else if ((slot & COUNT_MASK) + 1 < HOT_READS) {
        slot++;
    } else {
        /* The count wraps back to HOT_READS, which nominates the key again in case its nomination was
         * overwritten. */
        slot = (slot & COUNT_MASK) == COUNT_MASK ? slot - COUNT_MASK + HOT_READS : slot + 1;
        if ((slot & COUNT_MASK) == HOT_READS) {
            rereads->nominees[slot_of(hash) % REREAD_NOMINEES] = hash;
            rereads->has_nominees = true;
        }
    }
    atomic_store_explicit(&rereads->slots[slot_of(hash)], (uint16_t)slot, memory_order_relaxed);
}

bool rereads_are_many(const struct rereads *rereads, uint64_t hash) {
    unsigned slot = read_slot(rereads, hash);
    return is_of(slot, hash) && (slot & COUNT_MASK) >= HOT_READS;
}

void rereads_forget(struct rereads *rereads) {
    for (size_t i = 0; i < REREAD_SLOTS; i++)
        atomic_store_explicit(&rereads->slots[i], 0, memory_order_relaxed);
}

bool rereads_take_nominee(struct rereads *rereads, uint64_t *hash) {
    if (!atomic_exchange(&rereads->has_nominees, false)) return false;
    for (size_t i = 0; i < REREAD_NOMINEES; i++) {
        if (!rereads->nominees[i]) continue;
        *hash = atomic_exchange(&rereads->nominees[i], 0);
        rereads->has_nominees = true;
        return true;
    }
    return false;
}
