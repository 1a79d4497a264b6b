#include "store/shard/pins.h"

#include <stdlib.h>
#include <string.h>

#include "base/arithmetic.h"
#include "base/compiler.h"

/* A hash's lowest byte has its database, so it says little. */
enum { HASH_LOW_BITS = 8 };

static size_t slot_count_of(const struct hash_set *set) {
    return set->slots ? set->slot_count : HASH_SET_INLINE_SLOTS;
}

/* In a table: the slot that has the hash, or the empty one where it would go. In a filter: its word. */
static uint64_t *slot_for(struct hash_set *set, uint64_t hash) {
    uint64_t *slots = set->slots ? set->slots : set->inline_slots;
    for (size_t index = hash >> HASH_LOW_BITS;; index++) {
        uint64_t *slot = &slots[index & (slot_count_of(set) - 1)];
        if (*slot == hash || *slot == 0 || set->form == HASH_SET_FILTER) return slot;
    }
}

/* The three bits that a hash sets in its word of the filter. */
static uint64_t filter_bits(uint64_t hash) {
    return (uint64_t)1 << (hash >> 40 & 63) | (uint64_t)1 << (hash >> 46 & 63) |
           (uint64_t)1 << (hash >> 52 & 63);
}

static bool hash_set_has(struct hash_set *set, uint64_t hash) {
    if (set->form == HASH_SET_EVERYTHING) return true;
    uint64_t slot = *slot_for(set, hash);
    return set->form == HASH_SET_TABLE ? slot != 0 : (slot & filter_bits(hash)) == filter_bits(hash);
}

static void insert(struct hash_set *set, uint64_t hash) {
    *slot_for(set, hash) |= set->form == HASH_SET_TABLE ? hash : filter_bits(hash);
}

uint64_t hash_set_next(const struct hash_set *set, size_t *next) {
    const uint64_t *slots = set->slots ? set->slots : set->inline_slots;
    while (set->form == HASH_SET_TABLE && *next < slot_count_of(set))
        if (slots[(*next)++]) return slots[*next - 1];
    return 0;
}

static bool is_crowded(size_t count, size_t slot_count) {
    return count > slot_count / 4 * 3;
}

bool hash_set_reserve(struct hash_set *set, size_t count) {
    if (!is_crowded(count, HASH_SET_INLINE_SLOTS)) return true;
    set->slot_count = (size_t)2 << floor_log2(count + count / 3);
    return (set->slots = calloc(set->slot_count, sizeof *set->slots)) != NULL;
}

OUT_OF_LINE static void grow(struct hash_set *set, size_t most_bytes) {
    struct hash_set old = *set;
    set->slot_count = 2 * slot_count_of(&old);
    if (2 * set->slot_count * sizeof *set->slots > most_bytes) set->form = HASH_SET_FILTER;
    if (!(set->slots = calloc(set->slot_count, sizeof *set->slots))) set->form = HASH_SET_EVERYTHING;
    size_t next = 0;
    for (uint64_t hash = 0; set->slots && (hash = hash_set_next(&old, &next));) insert(set, hash);
    free(old.slots);
}

bool hash_set_add(struct hash_set *set, uint64_t hash, size_t most_bytes) {
    if (hash_set_has(set, hash)) return false;
    if (is_crowded(++set->count, slot_count_of(set)) && set->form == HASH_SET_TABLE) grow(set, most_bytes);
    if (set->form != HASH_SET_EVERYTHING) insert(set, hash);
    return true;
}

void hash_set_clear(struct hash_set *set) {
    if (set->count == 0 && !set->slots) return;
    free(set->slots);
    *set = (struct hash_set){0};
}

void pins_set_keys(struct pins *pins, const struct store_key *keys, size_t count, size_t max_memory) {
    enum { LIMIT_SHARE = 64, LEAST_BYTES = 256 << 10, UNLIMITED_BYTES = 8 << 20 };
    pins->keys = keys;
    pins->key_count = count;
    pins->most_bytes = max_memory ? size_max(max_memory / LIMIT_SHARE, LEAST_BYTES) : UNLIMITED_BYTES;
}

void pins_clear(struct pins *pins) {
    pins_drop_latest(pins);
    pins->key_count = 0;
    if (pins->set.count > 0) memset(pins->spent, 0, sizeof pins->spent);
    hash_set_clear(&pins->set);
}

void pins_gather(struct pins *pins) {
    for (size_t i = 0; i < pins->key_count; i++)
        hash_set_add(&pins->set, pins->keys[i].hash, pins->most_bytes);
    pins->key_count = 0;
}

OUT_OF_LINE bool pins_hold(struct pins *pins, uint64_t hash) {
    if (hash == pins->latest[0] || hash == pins->latest[1]) return true;
    pins_gather(pins);
    return pins->set.count > 0 && hash_set_has(&pins->set, hash);
}
