#include "persist/lookahead.h"

#include <limits.h>
#include <stdlib.h>

enum { FIRST_SLOT_COUNT = 1024, AMENDED_BITS = 1 << 23, WORD_BITS = 64 };

/* Two keys with one hash would cost an item, and never bring back an old value. */
struct lookahead_slot {
    uint64_t hash;
    uint64_t replaced_after; /* the position behind the key's last put or delete; 0 in a free slot */
};

void lookahead_forget_keys(struct lookahead *lookahead) {
    free(lookahead->slots);
    lookahead->slots = NULL;
    lookahead->slot_count = lookahead->keys = 0;
}

void lookahead_free(struct lookahead *lookahead) {
    lookahead_forget_keys(lookahead);
    buffer_free(&lookahead->replaced);
    free(lookahead->amended);
}

/* The hash's slot, or else the free one that it would get. */
static struct lookahead_slot *find_slot(const struct lookahead *lookahead, uint64_t hash) {
    size_t mask = lookahead->slot_count - 1, at = hash & mask;
    while (lookahead->slots[at].replaced_after && lookahead->slots[at].hash != hash) at = (at + 1) & mask;
    return &lookahead->slots[at];
}

static void note_amendment(struct lookahead *lookahead, uint64_t hash) {
    if (!lookahead->amended)
        lookahead->amended = calloc(AMENDED_BITS / WORD_BITS, sizeof *lookahead->amended);
    if (lookahead->amended) {
        lookahead->amended[hash % AMENDED_BITS / WORD_BITS] |= (uint64_t)1 << hash % WORD_BITS;
    } else {
        lookahead->failed = true;
    }
}

static bool reserve_slots(struct lookahead *lookahead, size_t more) {
    if (lookahead->keys + more <= lookahead->slot_count / 4 * 3) return true;
    struct lookahead_slot *old = lookahead->slots;
    size_t old_count = lookahead->slot_count, count = old_count ? 2 * old_count : FIRST_SLOT_COUNT;
    struct lookahead_slot *slots = calloc(count, sizeof *slots);
    if (!slots) return false;
    lookahead->slots = slots;
    lookahead->slot_count = count;
    for (size_t i = 0; i < old_count; i++) {
        if (old[i].replaced_after) *find_slot(lookahead, old[i].hash) = old[i];
    }
    free(old);
    return true;
}

static void note_replacement(struct lookahead *lookahead, uint64_t hash) {
    struct lookahead_slot *slot = find_slot(lookahead, hash);
    if (slot->replaced_after) {
        uint64_t earlier = slot->replaced_after - 1;
        ((uint8_t *)lookahead->replaced.memory)[earlier / CHAR_BIT] |= (uint8_t)(1U << earlier % CHAR_BIT);
    } else {
        lookahead->keys++;
    }
    *slot = (struct lookahead_slot){hash, lookahead->changes};
}

static void note_change(struct lookahead *lookahead, const struct entry *entry, uint64_t hash) {
    lookahead->changes++;
    switch (entry->kind) {
    case ENTRY_PUT:
    case ENTRY_DELETE:
        note_replacement(lookahead, hash);
        break;
    case ENTRY_COLLECTION:
        if (entry_begins_item(entry)) note_replacement(lookahead, hash);
        break;
    case ENTRY_EDIT: /* it keeps nothing alive */
    case ENTRY_DICTIONARY:
        break;
    case ENTRY_METADATA:
    case ENTRY_PATCH:
        note_amendment(lookahead, hash);
        break;
    case ENTRY_CLEAR:
        for (unsigned i = 0; i < STORE_DATABASES; i++) {
            if (entry->database == i || entry->database == ENTRY_ALL_DATABASES)
                lookahead->cleared_after[i] = lookahead->changes;
        }
        break;
    }
}

void lookahead_prefetch(const struct lookahead *lookahead, const struct store_key *keys, size_t count) {
    for (size_t i = 0; lookahead->slots && i < count; i++)
        __builtin_prefetch(&lookahead->slots[keys[i].hash & (lookahead->slot_count - 1)]);
}

void lookahead_note(struct lookahead *lookahead, const struct entry *entries, const struct store_key *keys,
                    size_t count) {
    while (!lookahead->replaced.failed &&
           buffer_length(&lookahead->replaced) * CHAR_BIT < lookahead->changes + count)
        buffer_append(&lookahead->replaced, &(uint64_t){0}, sizeof(uint64_t));
    lookahead->failed = lookahead->failed || lookahead->replaced.failed || !reserve_slots(lookahead, count);
    if (lookahead->failed) return;
    lookahead_prefetch(lookahead, keys, count);
    for (size_t i = 0; i < count; i++) note_change(lookahead, &entries[i], keys[i].hash);
}

bool lookahead_item_is_replaced(const struct lookahead *lookahead, const struct store_key *key,
                                uint64_t position) {
    return lookahead->cleared_after[key->database] > position ||
           (lookahead->slots && find_slot(lookahead, key->hash)->replaced_after > position);
}

bool lookahead_change_is_replaced(const struct lookahead *lookahead, const struct store_key *key,
                                  uint64_t position) {
    if (position >= lookahead->changes) return false;
    return lookahead->cleared_after[key->database] > position ||
           ((const uint8_t *)lookahead->replaced.memory)[position / CHAR_BIT] >> position % CHAR_BIT & 1;
}

bool lookahead_may_be_amended(const struct lookahead *lookahead, const struct store_key *key) {
    return lookahead->amended &&
           lookahead->amended[key->hash % AMENDED_BITS / WORD_BITS] >> key->hash % WORD_BITS & 1;
}
