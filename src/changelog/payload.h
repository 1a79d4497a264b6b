/* The entries of a block on their way to a file. Small values are copied; a large one stays in its blob,
 * which is held until the payload is freed. All zeros is an empty one. */
#pragma once

#include "changelog/entry.h"

struct payload {
    struct buffer copied;
    struct buffer held; /* of struct held_value */
    size_t held_bytes;
};

static inline size_t payload_length(const struct payload *payload) {
    return buffer_length(&payload->copied) + payload->held_bytes;
}

/* Whether memory was short for something that was added. */
static inline bool payload_failed(const struct payload *payload) {
    return payload->copied.failed || payload->held.failed;
}

/* With the item's key locked. `item` is the one that the entry is a view into, or NULL. */
void payload_add(struct payload *payload, const struct entry *entry, const struct store_item *item);

/* More of the last entry's value. It is held if it lies in `blob`, and copied if that is NULL. */
void payload_add_bytes(struct payload *payload, struct bytes bytes, struct blob *blob);

/* Leaves `from` empty. If memory is short, it returns false and both are as they were. */
bool payload_move(struct payload *to, struct payload *from);

void payload_free(struct payload *payload);

/* The bytes in their order, as parts that may be empty. */
size_t payload_part_count(const struct payload *payload);
struct bytes payload_part(const struct payload *payload, size_t number);

/* A list of blocks that wait to be written is made of these. */
struct queued_block {
    struct list link;
    struct payload payload;
};

/* The payload of a new last block. NULL when memory is short. */
struct payload *blocks_add(struct list *blocks);

/* The same, unless the last block has room for `length` more bytes within the usual size. */
struct payload *blocks_make_room(struct list *blocks, size_t length);

/* NULL if there is none. */
struct queued_block *blocks_take_first(struct list *blocks);

void queued_block_free(struct queued_block *block);
void blocks_free(struct list *blocks);
