#include "persist/walk.h"

#include "base/arithmetic.h"
#include "base/clock.h"
#include "changelog/pieces.h"

enum { STEP_ITEMS = 128, STEP_BYTES = 512 << 10 };

struct step {
    struct walk *walk;
    struct list *blocks;
    int64_t unix_offset_ms;
};

struct walk walk_start(struct store_access *access, uint64_t store_bytes) {
    /* Once only: a worker whose own tick is a little older can still revive an item that has just expired. */
    store_tick(access);
    /* Hashes spread the bytes evenly over the positions. */
    return (struct walk){.access = access, .span = STORE_SCAN_END / (store_bytes / STEP_BYTES + 1)};
}

/* Twice, in different blocks, for all the values that need it would be lost with it. */
static void take_dictionary(struct step *step, struct bytes stored) {
    struct entry entry = {.kind = ENTRY_DICTIONARY,
                          .database = (uint8_t)compressed_dictionary(stored),
                          .value =
                              store_hold_dictionary(step->walk->access, &step->walk->dictionaries, stored)};
    for (int copy = 0; copy < 2 && entry.value.length; copy++) {
        struct payload *payload = blocks_add(step->blocks);
        if (payload) entry_append(&payload->copied, &entry);
        step->walk->failed |= !payload || payload_failed(payload);
    }
}

static enum store_visit take_item(void *context, const struct store_item *found) {
    struct step *step = context;
    struct store_item stored = *found, *item = &stored;
    bool is_compressed = store_view_compressed(item);
    if (is_compressed) take_dictionary(step, item->value);
    struct entry entry = entry_of_item(item, step->unix_offset_ms);
    entry.compressed = is_compressed;
    size_t length = item->key.length + store_item_bytes(item);
    if (entry.kind == ENTRY_COLLECTION) {
        step->walk->failed |= !pieces_add(step->blocks, NULL, entry, step->walk->access, item);
    } else {
        struct payload *payload = blocks_make_room(step->blocks, length);
        if (payload) payload_add(payload, &entry, item);
        step->walk->failed |= !payload || payload_failed(payload);
    }
    step->walk->items++;
    step->walk->bytes += length;
    return STORE_KEEP;
}

bool walk_step(struct walk *walk, struct list *blocks) {
    struct step step = {walk, blocks, clock_unix_offset_ms()};
    struct store_scan scan = {
        .cursor = walk->cursor,
        .end = size_min(walk->cursor + walk->span, STORE_SCAN_END),
        .database = STORE_ALL_DATABASES,
        .with_grace = true,
        .visit = take_item,
        .context = &step,
    };
    walk->cursor = store_scan(walk->access, &scan, STEP_ITEMS) ? scan.cursor : scan.end;
    return walk->cursor < STORE_SCAN_END;
}

void walk_end(struct walk *walk) {
    store_release_dictionaries(walk->access, &walk->dictionaries);
}
