#include "store/shard/pins.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/compiler.h"

void pins_set_keys(struct pins *pins, const struct store_key *keys, size_t count) {
    free(pins->set);
    pins->set = NULL;
    pins->keys = keys;
    pins->count = count;
}

/* The slot that has the hash, or the empty one where it would go. */
static uint64_t *slot_for(const struct pins *pins, uint64_t hash) {
    for (size_t slot = hash >> 8;; slot++) {
        uint64_t *held = &pins->set[slot & (pins->set_size - 1)];
        if (*held == hash || *held == 0) return held;
    }
}

static bool build_set(struct pins *pins) {
    if (pins->set) return true;
    pins->set_size = (size_t)4 << floor_log2(pins->count);
    if (!(pins->set = calloc(pins->set_size, sizeof *pins->set + sizeof(bool)))) return false;
    pins->distinct = 0;
    for (size_t i = 0; i < pins->count; i++) {
        uint64_t *slot = slot_for(pins, pins->keys[i].hash);
        pins->distinct += *slot == 0;
        *slot = pins->keys[i].hash;
    }
    return true;
}

OUT_OF_LINE bool pins_hold(struct pins *pins, uint64_t hash) {
    enum { FEW_KEYS = 8 };
    if (hash == pins->hashes[0] || hash == pins->hashes[1]) return true;
    if (pins->count > FEW_KEYS && build_set(pins)) return *slot_for(pins, hash) != 0;
    for (size_t i = 0; i < pins->count; i++)
        if (pins->keys[i].hash == hash) return true;
    return false;
}

OUT_OF_LINE size_t pins_count_distinct(struct pins *pins) {
    return pins->count && build_set(pins) ? pins->distinct : pins->count;
}

OUT_OF_LINE bool pins_mark(struct pins *pins, uint64_t hash) {
    if (!build_set(pins)) return true;
    bool *mark = (bool *)(pins->set + pins->set_size) + (slot_for(pins, hash) - pins->set);
    bool was_marked = *mark;
    *mark = true;
    return !was_marked;
}
