#include "persist/lookahead.h"

#include <limits.h>
#include <stdlib.h>

#include "base/arithmetic.h"

enum { FIRST_SLOT_COUNT = 1024, POSITION_BITS = 60 };

#define LAST_POSITION (((uint64_t)1 << POSITION_BITS) - 1)

/* A key is known by its 64-bit hash alone. A collision would cost an item, and never revive an old value. */
struct lookahead_slot {
    uint64_t hash;
    uint64_t replaced_after : POSITION_BITS; /* the position behind the key's last put or delete, or 0 */
    bool is_used : 1;
    bool has_metadata : 1; /* a change gives the key its last deadline, or its lack of one */
    bool ends_expired : 1; /* that deadline is past, and so is its grace */
    bool shrinks_during_save : 1;
};

void lookahead_forget_keys(struct lookahead *lookahead) {
    free(lookahead->slots);
    lookahead->slots = NULL;
    lookahead->slot_count = lookahead->keys = 0;
}

void lookahead_free(struct lookahead *lookahead) {
    lookahead_forget_keys(lookahead);
    buffer_free(&lookahead->dead);
}

/* ---- The table of keys ---- */

/* The hash's slot, or else the free slot that it would get. */
static struct lookahead_slot *find_slot(const struct lookahead *lookahead, uint64_t hash) {
    size_t mask = lookahead->slot_count - 1, at = hash & mask;
    while (lookahead->slots[at].is_used && lookahead->slots[at].hash != hash) at = (at + 1) & mask;
    return &lookahead->slots[at];
}

static struct lookahead_slot read_slot(const struct lookahead *lookahead, const struct store_key *key) {
    return lookahead->slots ? *find_slot(lookahead, key->hash) : (struct lookahead_slot){0};
}

static struct lookahead_slot *claim_slot(struct lookahead *lookahead, uint64_t hash) {
    struct lookahead_slot *slot = find_slot(lookahead, hash);
    lookahead->keys += !slot->is_used;
    slot->is_used = true;
    slot->hash = hash;
    return slot;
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
        if (old[i].is_used) *find_slot(lookahead, old[i].hash) = old[i];
    }
    free(old);
    return true;
}

void lookahead_prefetch(const struct lookahead *lookahead, const struct store_key *keys, size_t count) {
    for (size_t i = 0; lookahead->slots && i < count; i++)
        __builtin_prefetch(&lookahead->slots[keys[i].hash & (lookahead->slot_count - 1)]);
}

/* ---- The first reading ---- */

/* Only strings are served in their grace period, so a collection's grace does not count. */
static bool has_expired(const struct lookahead *lookahead, const struct entry *entry) {
    uint32_t grace_ms = entry->kind == ENTRY_COLLECTION ? 0 : entry->metadata.grace_ms;
    return time_add(entry->metadata.deadline_ms, grace_ms) <= lookahead->now_unix_ms;
}

/* Putting a field of a hash replaces its value, which may have been larger. */
static bool may_shrink(const struct entry *edit) {
    return edit->edit_kind != EDIT_INSERT && (edit->edit_kind != EDIT_PUT || edit->type == ITEM_HASH);
}

/* Marks the key's last value as dead, and with it any item of that key before `position`. */
static void replace_value(struct lookahead *lookahead, struct lookahead_slot *slot, uint64_t position) {
    if (slot->replaced_after) {
        uint64_t earlier = (uint64_t)slot->replaced_after - 1;
        ((uint8_t *)lookahead->dead.memory)[earlier / CHAR_BIT] |= (uint8_t)(1U << earlier % CHAR_BIT);
    }
    slot->replaced_after = position & LAST_POSITION;
}

static void note_change(struct lookahead *lookahead, const struct entry *entry, uint64_t hash,
                        bool during_save) {
    lookahead->changes++;
    bool replaces = entry_begins_item(entry) || entry->kind == ENTRY_DELETE;
    if (replaces || entry->kind == ENTRY_METADATA) {
        struct lookahead_slot *slot = claim_slot(lookahead, hash);
        if (replaces) replace_value(lookahead, slot, lookahead->changes);
        slot->has_metadata = entry->kind != ENTRY_DELETE;
        slot->ends_expired = has_expired(lookahead, entry);
    } else if (entry->kind == ENTRY_EDIT && may_shrink(entry)) {
        lookahead->has_shrinking_edits = true;
        if (during_save) claim_slot(lookahead, hash)->shrinks_during_save = true;
    } else if (entry->kind == ENTRY_CLEAR) {
        for (unsigned i = 0; i < STORE_DATABASES; i++) {
            if (entry->database == i || entry->database == ENTRY_ALL_DATABASES)
                lookahead->cleared_after[i] = lookahead->changes;
        }
    }
}

void lookahead_note(struct lookahead *lookahead, const struct entry *entries, const struct store_key *keys,
                    size_t count, bool during_save) {
    while (!lookahead->dead.failed && buffer_length(&lookahead->dead) * CHAR_BIT < lookahead->changes + count)
        buffer_append(&lookahead->dead, &(uint64_t){0}, sizeof(uint64_t));
    lookahead->failed = lookahead->failed || lookahead->dead.failed || !reserve_slots(lookahead, count);
    if (lookahead->failed) return;
    lookahead_prefetch(lookahead, keys, count);
    for (size_t i = 0; i < count; i++) note_change(lookahead, &entries[i], keys[i].hash, during_save);
}

/* No entry deletes a key that expired while the daemon was down, so treat it as deleted at the end. */
void lookahead_finish(struct lookahead *lookahead) {
    for (size_t i = 0; i < lookahead->slot_count; i++) {
        if (lookahead->slots[i].ends_expired) replace_value(lookahead, &lookahead->slots[i], LAST_POSITION);
    }
}

/* ---- Questions for the second reading ---- */

bool lookahead_item_is_dead(const struct lookahead *lookahead, const struct entry *entry,
                            const struct store_key *key, uint64_t position) {
    struct lookahead_slot slot = read_slot(lookahead, key);
    return lookahead->cleared_after[key->database] > position || slot.replaced_after > position ||
           (!slot.has_metadata && has_expired(lookahead, entry));
}

bool lookahead_change_is_dead(const struct lookahead *lookahead, const struct store_key *key,
                              uint64_t position) {
    if (position >= lookahead->changes) return false;
    return lookahead->cleared_after[key->database] > position ||
           ((const uint8_t *)lookahead->dead.memory)[position / CHAR_BIT] >> position % CHAR_BIT & 1;
}

bool lookahead_shrinks_during_save(const struct lookahead *lookahead, const struct store_key *key) {
    return read_slot(lookahead, key).shrinks_during_save;
}
