/* A block is a run of entries behind a checksummed header. It is the unit in which entries are queued,
 * written and read back. docs/persistence.md has the layout. */
#pragma once

#include "changelog/entry.h"

/* ---- The header ---- */

#define BLOCK_MAGIC "BLK"

enum {
    BLOCK_HEADER_BYTES = 32,
    BLOCK_USUAL_BYTES = 64 << 10, /* where writers end a block; one large entry or step makes a larger one */
};

enum block_kind {
    BLOCK_ITEMS = 'I',   /* items that a walk found */
    BLOCK_CHANGES = 'C', /* whole steps, in the order in which they happened */
    BLOCK_SYNCED = 'S',  /* no entries: says how far a journal had been synced */
    BLOCK_CLOSED = 'E',  /* the same, written at a clean stop */
};

struct block_header {
    enum block_kind kind;
    uint32_t length;
    uint64_t change_blocks_before; /* numbers the stream, so that a reader notices lost changes */
    uint64_t checksum;             /* of the payload */
};

/* `offset` is the block's place in its stream. It seeds the header's own checksum, so a reader that searches
 * for the next block cannot mistake a stored value that looks like a block for one. */
void block_header_encode(char out[BLOCK_HEADER_BYTES], const struct block_header *header, uint64_t offset);
bool block_header_decode(const char in[BLOCK_HEADER_BYTES], uint64_t offset, struct block_header *header);

uint64_t block_checksum(struct bytes payload);

/* ---- A block that waits to be written ---- */

/* Small values are copied into the block. A large value stays in its blob, and the block holds a reference
 * to the blob. The store never changes bytes that are shared, so the block keeps the value as it was. */
struct block {
    struct list link;
    struct buffer copied;
    struct buffer held; /* of struct held_value */
    size_t held_bytes;
};

static inline size_t block_length(const struct block *block) {
    return buffer_length(&block->copied) + block->held_bytes;
}

/* Whether an entry is missing because there was no memory for it. */
static inline bool block_failed(const struct block *block) {
    return block->copied.failed || block->held.failed;
}

/* With the item's key locked. `item` is the item that the entry points into, or NULL. */
void block_add_entry(struct block *block, const struct entry *entry, const struct store_item *item);

/* With the item's key locked. Adds a whole collection, whose `entry` comes from entry_of_item. A large
 * collection is cut into pieces of about a block each, so that a reader needs little memory for it. The
 * pieces all go into `only`, or if that is NULL, onto the end of `blocks`. False when memory is short. */
bool block_add_collection(struct list *blocks, struct block *only, struct entry entry,
                          const struct store_access *access, const struct store_item *item);

/* Appends the entries of `from` to `to`, and leaves `from` empty. When memory is short it returns false, and
 * changes neither. */
bool block_move(struct block *to, struct block *from);

/* Drops the entries, and frees their memory. */
void block_clear(struct block *block);

/* The payload, as the sequence of its copied and held parts. A part may be empty. */
size_t block_part_count(const struct block *block);
struct bytes block_part(const struct block *block, size_t number);

/* ---- Lists of blocks ---- */

/* Appends an empty block. NULL when memory is short. */
struct block *blocks_add(struct list *blocks);

/* The last block, if `length` more bytes keep it within the usual size. Otherwise like blocks_add. */
struct block *blocks_make_room(struct list *blocks, size_t length);

/* The caller passes it to block_free. NULL if the list is empty. */
struct block *blocks_take_first(struct list *blocks);

void block_free(struct block *block);
void blocks_free(struct list *blocks);
