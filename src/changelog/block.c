#include "changelog/block.h"

#include <stdlib.h>
#include <xxhash.h>

/* ---- The header ---- */

enum { BLOCK_CHECKED_BYTES = BLOCK_HEADER_BYTES - 8 };

void block_header_encode(char out[BLOCK_HEADER_BYTES], const struct block_header *header, uint64_t offset) {
    char *at = bytes_copy(out, bytes_of(BLOCK_MAGIC));
    *at++ = (char)header->kind;
    at = put_le32(at, header->length);
    at = put_le64(at, header->change_blocks_before);
    at = put_le64(at, header->checksum);
    put_le64(at, XXH3_64bits_withSeed(out, BLOCK_CHECKED_BYTES, offset));
}

bool block_header_decode(const char in[BLOCK_HEADER_BYTES], uint64_t offset, struct block_header *header) {
    if (!bytes_start_with((struct bytes){in, BLOCK_HEADER_BYTES}, bytes_of(BLOCK_MAGIC))) return false;
    char kind = in[3];
    if (kind != BLOCK_ITEMS && kind != BLOCK_CHANGES && kind != BLOCK_SYNCED && kind != BLOCK_CLOSED)
        return false;
    if (get_le64(in + BLOCK_CHECKED_BYTES) != XXH3_64bits_withSeed(in, BLOCK_CHECKED_BYTES, offset))
        return false;
    *header = (struct block_header){
        .kind = (enum block_kind)kind,
        .length = get_le32(in + 4),
        .change_blocks_before = get_le64(in + 8),
        .checksum = get_le64(in + 16),
    };
    return true;
}

uint64_t block_checksum(struct bytes payload) {
    return XXH3_64bits(payload.data, payload.length);
}

/* ---- Copied and held bytes ---- */

struct held_value {
    size_t position; /* how many copied bytes come before the value */
    struct bytes value;
    struct blob *blob;
};

static struct held_value *held_values(const struct block *block) {
    return (struct held_value *)(void *)block->held.memory;
}

static size_t held_count(const struct block *block) {
    return buffer_length(&block->held) / sizeof(struct held_value);
}

/* Appends to the last entry's value. The bytes are held if they lie in `blob`, and copied if it is NULL. */
static void add_bytes(struct block *block, struct bytes bytes, struct blob *blob) {
    struct held_value held = {buffer_length(&block->copied), bytes, blob};
    if (!blob) {
        buffer_append_bytes(&block->copied, bytes);
    } else if (buffer_reserve(&block->held, sizeof held)) {
        buffer_append(&block->held, &held, sizeof held);
        block->held_bytes += bytes.length;
        blob_hold(blob);
    }
}

/* A small patch of a large value is copied. Holding the blob would share it, and the store would then have to
 * copy the whole value for the next patch. */
static bool is_worth_holding(const struct entry *entry, const struct store_item *item) {
    return entry->value.length >= BLOB_WORTH_HOLDING_BYTES && item->blob &&
           entry->value.length >= item->value.length / 2;
}

void block_add_entry(struct block *block, const struct entry *entry, const struct store_item *item) {
    if (LIKELY(!is_worth_holding(entry, item))) {
        entry_append(&block->copied, entry);
        return;
    }
    entry_append_up_to_value(&block->copied, entry);
    add_bytes(block, entry->value, item->blob);
}

bool block_move(struct block *to, struct block *from) {
    if (block_length(to) == 0 && buffer_length(&from->copied) > BLOCK_USUAL_BYTES) {
        block_clear(to);
        *to = (struct block){to->link, from->copied, from->held, from->held_bytes};
        *from = (struct block){.link = from->link};
        return true;
    }
    if (!buffer_reserve(&to->copied, buffer_length(&from->copied)) ||
        (held_count(from) && !buffer_reserve(&to->held, buffer_length(&from->held))))
        return false;
    for (size_t i = 0; i < held_count(from); i++) {
        struct held_value held = held_values(from)[i];
        held.position += buffer_length(&to->copied);
        buffer_append(&to->held, &held, sizeof held);
    }
    buffer_append_bytes(&to->copied, buffer_contents(&from->copied));
    to->held_bytes += from->held_bytes;
    buffer_clear(&from->copied);
    buffer_clear(&from->held);
    from->held_bytes = 0;
    return true;
}

void block_clear(struct block *block) {
    for (size_t i = 0; i < held_count(block); i++) blob_release(held_values(block)[i].blob);
    block->held_bytes = 0;
    buffer_free(&block->copied);
    buffer_free(&block->held);
}

size_t block_part_count(const struct block *block) {
    return 2 * held_count(block) + 1;
}

/* Even parts are copied bytes, and odd parts are held values. */
struct bytes block_part(const struct block *block, size_t number) {
    const struct held_value *held = held_values(block);
    size_t index = number / 2;
    if (number % 2) return held[index].value;
    struct bytes copied = buffer_contents(&block->copied);
    size_t start = index > 0 ? held[index - 1].position : 0;
    size_t end = index < held_count(block) ? held[index].position : copied.length;
    return (struct bytes){copied.data + start, end - start};
}

/* ---- Cutting a collection into pieces ---- */

struct cutting {
    struct list *blocks;
    struct block *only;
    struct entry piece; /* the next piece; its value's length is the sum of the stretches */
    size_t count;
    struct stretch {
        struct bytes cells;
        struct blob *blob;
    } stretches[BLOCK_USUAL_BYTES / PAGE_BYTES];
    bool failed;
};

static void end_piece(struct cutting *cutting) {
    struct entry *piece = &cutting->piece;
    struct block *block = cutting->only
                              ? cutting->only
                              : blocks_make_room(cutting->blocks, piece->key.length + piece->value.length);
    if (block) entry_append_up_to_value(&block->copied, piece);
    for (size_t i = 0; block && i < cutting->count; i++)
        add_bytes(block, cutting->stretches[i].cells, cutting->stretches[i].blob);
    cutting->failed |= !block || block_failed(block);
    piece->offset += piece->value.length;
    piece->value.length = cutting->count = 0;
}

static void gather(void *context, struct bytes cells, struct blob *blob) {
    struct cutting *cutting = context;
    cutting->stretches[cutting->count++] = (struct stretch){cells, blob};
    cutting->piece.value.length += cells.length;
    if (cutting->count == COUNT_OF(cutting->stretches) || cutting->piece.value.length >= BLOCK_USUAL_BYTES)
        end_piece(cutting);
}

bool block_add_collection(struct list *blocks, struct block *only, struct entry entry,
                          const struct store_access *access, const struct store_item *item) {
    struct collection collection;
    store_open_item(access, item, &collection);
    entry.change_number = collection.change_number;
    entry.count = collection.cell_bytes;
    struct cutting cutting = {.blocks = blocks, .only = only, .piece = entry};
    collection_visit_cells(&collection, gather, &cutting);
    if (cutting.count) end_piece(&cutting);
    return !cutting.failed;
}

/* ---- Lists of blocks ---- */

struct block *blocks_add(struct list *blocks) {
    struct block *block = calloc(1, sizeof *block);
    if (block) list_append(blocks, &block->link);
    return block;
}

struct block *blocks_make_room(struct list *blocks, size_t length) {
    if (list_is_empty(blocks)) return blocks_add(blocks);
    struct block *last = CONTAINER_OF(blocks->previous, struct block, link);
    return block_length(last) + length <= BLOCK_USUAL_BYTES ? last : blocks_add(blocks);
}

struct block *blocks_take_first(struct list *blocks) {
    if (list_is_empty(blocks)) return NULL;
    struct block *block = CONTAINER_OF(blocks->next, struct block, link);
    list_remove(&block->link);
    return block;
}

void block_free(struct block *block) {
    block_clear(block);
    free(block);
}

void blocks_free(struct list *blocks) {
    LIST_EACH(link, blocks) block_free(CONTAINER_OF(link, struct block, link));
    list_init(blocks);
}
