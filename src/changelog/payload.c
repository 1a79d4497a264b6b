#include "changelog/payload.h"

#include <stdlib.h>

#include "changelog/format.h"
#include "store/memory/blob.h"

struct held_value {
    size_t position; /* it comes after this many copied bytes */
    struct bytes value;
    struct blob *blob;
};

static struct held_value *held_values(const struct payload *payload) {
    return (struct held_value *)(void *)payload->held.memory;
}

static size_t held_count(const struct payload *payload) {
    return buffer_length(&payload->held) / sizeof(struct held_value);
}

/* Holding a value for the sake of a small patch would make the next patch copy all of it. */
static bool is_worth_holding(const struct entry *entry, const struct store_item *item) {
    return entry->value.length >= BLOB_WORTH_HOLDING_BYTES && item->blob &&
           entry->value.length >= item->value.length / 2;
}

void payload_add(struct payload *payload, const struct entry *entry, const struct store_item *item) {
    if (LIKELY(!is_worth_holding(entry, item))) {
        entry_append(&payload->copied, entry);
        return;
    }
    entry_append_up_to_value(&payload->copied, entry);
    payload_add_bytes(payload, entry->value, item->blob);
}

void payload_add_bytes(struct payload *payload, struct bytes bytes, struct blob *blob) {
    struct held_value held = {buffer_length(&payload->copied), bytes, blob};
    if (!blob) {
        buffer_append_bytes(&payload->copied, bytes);
    } else if (buffer_reserve(&payload->held, sizeof held)) {
        buffer_append(&payload->held, &held, sizeof held);
        payload->held_bytes += bytes.length;
        blob_hold(blob);
    }
}

bool payload_move(struct payload *to, struct payload *from) {
    if (payload_length(to) == 0 && buffer_length(&from->copied) > BLOCK_USUAL_BYTES) {
        payload_free(to);
        *to = *from;
        *from = (struct payload){0};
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

void payload_free(struct payload *payload) {
    for (size_t i = 0; i < held_count(payload); i++) blob_release(held_values(payload)[i].blob);
    payload->held_bytes = 0;
    buffer_free(&payload->copied);
    buffer_free(&payload->held);
}

size_t payload_part_count(const struct payload *payload) {
    return 2 * held_count(payload) + 1;
}

/* Copied and held parts take turns. */
struct bytes payload_part(const struct payload *payload, size_t number) {
    const struct held_value *held = held_values(payload);
    size_t index = number / 2;
    if (number % 2) return held[index].value;
    struct bytes copied = buffer_contents(&payload->copied);
    size_t start = index > 0 ? held[index - 1].position : 0;
    size_t end = index < held_count(payload) ? held[index].position : copied.length;
    return (struct bytes){copied.data + start, end - start};
}

struct payload *blocks_add(struct list *blocks) {
    struct queued_block *block = calloc(1, sizeof *block);
    if (!block) return NULL;
    list_append(blocks, &block->link);
    return &block->payload;
}

struct payload *blocks_make_room(struct list *blocks, size_t length) {
    if (list_is_empty(blocks)) return blocks_add(blocks);
    struct payload *last = &CONTAINER_OF(blocks->previous, struct queued_block, link)->payload;
    return payload_length(last) + length <= BLOCK_USUAL_BYTES ? last : blocks_add(blocks);
}

struct queued_block *blocks_take_first(struct list *blocks) {
    if (list_is_empty(blocks)) return NULL;
    struct queued_block *block = CONTAINER_OF(blocks->next, struct queued_block, link);
    list_remove(&block->link);
    return block;
}

void queued_block_free(struct queued_block *block) {
    payload_free(&block->payload);
    free(block);
}

void blocks_free(struct list *blocks) {
    LIST_EACH(link, blocks) queued_block_free(CONTAINER_OF(link, struct queued_block, link));
    list_init(blocks);
}
