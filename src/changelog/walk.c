#include "changelog/walk.h"

#include "base/arithmetic.h"
#include "base/clock.h"

enum { SLICE_ITEMS = 128, SLICE_BYTES = 512 << 10 };

struct slice {
    struct walk *walk;
    struct list *blocks;
    int64_t unix_offset_ms;
};

struct walk walk_start(struct store_access *access, uint64_t store_bytes) {
    /* The walk reads the clock only here. With a later time it could skip an item as expired while a worker,
     * whose own time is a little older, still extends the item's deadline. */
    store_tick(access);
    /* Positions are hashes, so equal spans of them hold about equal bytes. */
    return (struct walk){.access = access, .span = STORE_SCAN_END / (store_bytes / SLICE_BYTES + 1)};
}

/* A dictionary is written twice, in different blocks: losing it would lose every value that uses it. */
static void take_dictionary(struct slice *slice, struct bytes stored) {
    struct entry entry = {.kind = ENTRY_DICTIONARY,
                          .database = (uint8_t)compressed_dictionary(stored),
                          .value =
                              store_hold_dictionary(slice->walk->access, &slice->walk->dictionaries, stored)};
    for (int copy = 0; copy < 2 && entry.value.length; copy++) {
        struct block *block = blocks_add(slice->blocks);
        if (block) entry_append(&block->copied, &entry);
        slice->walk->failed |= !block || block_failed(block);
    }
}

static enum store_visit take_item(void *context, const struct store_item *found) {
    struct slice *slice = context;
    struct store_item stored = *found, *item = &stored;
    bool is_compressed = store_view_compressed(item);
    if (is_compressed) take_dictionary(slice, item->value);
    struct entry entry = entry_of_item(item, slice->unix_offset_ms);
    entry.compressed = is_compressed;
    size_t length = item->key.length + store_item_bytes(item);
    if (entry.kind == ENTRY_COLLECTION) {
        slice->walk->failed |= !block_add_collection(slice->blocks, NULL, entry, slice->walk->access, item);
    } else {
        struct block *block = blocks_make_room(slice->blocks, length);
        if (block) block_add_entry(block, &entry, item);
        slice->walk->failed |= !block || block_failed(block);
    }
    slice->walk->items++;
    slice->walk->footprint += item->footprint;
    slice->walk->bytes += length;
    return STORE_KEEP;
}

bool walk_slice(struct walk *walk, struct list *blocks) {
    struct slice slice = {walk, blocks, clock_unix_offset_ms()};
    struct store_scan scan = {
        .cursor = walk->cursor,
        .end = size_min(walk->cursor + walk->span, STORE_SCAN_END),
        .database = STORE_ALL_DATABASES,
        .with_grace = true,
        .visit = take_item,
        .context = &slice,
    };
    walk->cursor = store_scan(walk->access, &scan, SLICE_ITEMS) ? scan.cursor : scan.end;
    return walk->cursor < STORE_SCAN_END;
}

void walk_end(struct walk *walk) {
    store_release_dictionaries(walk->access, &walk->dictionaries);
}
