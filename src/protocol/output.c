#include "protocol/output.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "protocol/quote.h"

enum { ESCAPED_PIECE_BYTES = 32 << 10 };

struct attachment {
    size_t text_before; /* the bytes of text between the one before it and this */
    struct bytes rest;
    struct blob *blob;
    enum attachment_form form;
};

struct attachments {
    struct buffer queue; /* of struct attachment */
    size_t text_before;  /* the sum of theirs */
    struct buffer ready; /* goes out before all else: text and escaped pieces from the front */
};

static size_t count(const struct attachments *attachments) {
    return attachments ? buffer_length(&attachments->queue) / sizeof(struct attachment) : 0;
}

static struct attachment *at(const struct attachments *attachments, size_t index) {
    return (struct attachment *)(void *)(attachments->queue.memory + attachments->queue.start) + index;
}

OUT_OF_LINE void output_attach(struct buffer *out, struct bytes value, struct blob *blob,
                               enum attachment_form form) {
    struct output *output = CONTAINER_OF(out, struct output, text);
    if (!output->attachments) output->attachments = calloc(1, sizeof *output->attachments);
    struct attachments *attachments = output->attachments;
    if (attachments) attachments->queue.payer = out->payer;
    if (!attachments || out->failed || !buffer_reserve(&attachments->queue, sizeof(struct attachment))) {
        if (attachments) attachments->queue.failed = false;
        out->failed = true;
        return;
    }
    struct attachment attachment = {buffer_length(out) - attachments->text_before, value, blob, form};
    buffer_append(&attachments->queue, &attachment, sizeof attachment);
    blob_hold(blob);
    attachments->text_before = buffer_length(out);
    output->attached_bytes += value.length;
}

OUT_OF_LINE void output_detach(struct buffer *out, size_t attached_bytes) {
    while (output_attached_bytes(out) > attached_bytes) {
        struct output *output = CONTAINER_OF(out, struct output, text);
        struct attachments *attachments = output->attachments;
        const struct attachment *last = at(attachments, count(attachments) - 1);
        attachments->text_before -= last->text_before;
        output->attached_bytes -= last->rest.length;
        blob_release(last->blob);
        buffer_truncate(&attachments->queue, buffer_length(&attachments->queue) - sizeof *last);
    }
}

/* ---- Sending ---- */

static void consume_behind_ready(struct output *output, size_t length) {
    struct attachments *attachments = output->attachments;
    while (length && count(attachments)) {
        struct attachment *first = at(attachments, 0);
        size_t of_text = size_min(length, first->text_before);
        size_t of_value = size_min(length - of_text, first->rest.length);
        buffer_consume(&output->text, of_text);
        first->text_before -= of_text;
        attachments->text_before -= of_text;
        first->rest = (struct bytes){first->rest.data + of_value, first->rest.length - of_value};
        output->attached_bytes -= of_value;
        length -= of_text + of_value;
        if (first->rest.length) return;
        blob_release(first->blob);
        buffer_consume(&attachments->queue, sizeof *first);
    }
    buffer_consume(&output->text, length);
}

void output_consume(struct output *output, size_t length) {
    size_t of_ready =
        output->attached_bytes ? size_min(length, buffer_length(&output->attachments->ready)) : 0;
    if (of_ready) buffer_consume(&output->attachments->ready, of_ready);
    output->attached_bytes -= of_ready;
    consume_behind_ready(output, length - of_ready);
}

/* Escapes a little ahead of the socket. Short text goes along, so that one send takes a whole reply. */
static void escape_ahead(struct output *output) {
    struct attachments *attachments = output->attachments;
    struct buffer *ready = &attachments->ready;
    while (count(attachments) && buffer_length(ready) < ESCAPED_PIECE_BYTES && !ready->failed) {
        const struct attachment *first = at(attachments, 0);
        if (first->form != ATTACH_ESCAPED || first->text_before > ESCAPED_PIECE_BYTES) break;
        size_t ready_before = buffer_length(ready);
        buffer_append(ready, buffer_contents(&output->text).data, first->text_before);
        size_t escaped = quote_append_piece(ready, first->rest, ESCAPED_PIECE_BYTES);
        output->attached_bytes += buffer_length(ready) - ready_before;
        consume_behind_ready(output, first->text_before + escaped);
    }
    output->text.failed |= ready->failed;
}

static uint16_t add_part(struct iovec *parts, uint16_t part_count, struct bytes bytes) {
    if (bytes.length) parts[part_count++] = (struct iovec){(void *)bytes.data, bytes.length};
    return part_count;
}

uint16_t output_gather(struct output *output, struct iovec *parts, size_t most) {
    if (output->attached_bytes == 0) return add_part(parts, 0, buffer_contents(&output->text));
    escape_ahead(output);
    if (output->text.failed) return 0;
    const struct attachments *attachments = output->attachments;
    struct bytes text = buffer_contents(&output->text);
    uint16_t part_count = add_part(parts, 0, buffer_contents(&attachments->ready));
    for (size_t i = 0; i < count(attachments); i++) {
        const struct attachment *next = at(attachments, i);
        part_count = add_part(parts, part_count, (struct bytes){text.data, next->text_before});
        if (next->form == ATTACH_ESCAPED || part_count + 2U > most) return part_count;
        part_count = add_part(parts, part_count, next->rest);
        text = (struct bytes){text.data + next->text_before, text.length - next->text_before};
    }
    return add_part(parts, part_count, text);
}

/* ---- Memory ---- */

void output_move_attachments(struct output *to, struct output *from) {
    output_free_attachments(to);
    to->attachments = from->attachments;
    to->attached_bytes = from->attached_bytes;
    from->attachments = NULL;
    from->attached_bytes = 0;
}

void output_free_attachments(struct output *output) {
    struct attachments *attachments = output->attachments;
    if (!attachments) return;
    for (size_t i = 0; i < count(attachments); i++) blob_release(at(attachments, i)->blob);
    buffer_free(&attachments->queue);
    buffer_free(&attachments->ready);
    free(attachments);
    output->attachments = NULL;
    output->attached_bytes = 0;
}

static void trim(struct buffer *buffer) {
    enum { KEPT_ROOM_BYTES = 4 << 10 };
    size_t capacity = buffer_length(buffer) + KEPT_ROOM_BYTES;
    if (buffer->capacity > 2 * capacity || buffer->capacity > capacity + (size_t)64 * KEPT_ROOM_BYTES)
        buffer_shrink(buffer, capacity);
}

void output_trim(struct output *output) {
    trim(&output->text);
    if (output->attachments) trim(&output->attachments->queue);
}

size_t output_held_bytes(const struct output *output) {
    const struct attachments *attachments = output->attachments;
    return output->text.capacity +
           (UNLIKELY(attachments) ? attachments->queue.capacity + attachments->ready.capacity : 0);
}

struct loose_values output_count_loose(const struct output *output) {
    struct loose_values loose = {0};
    for (size_t i = 0; i < count(output->attachments); i++) {
        const struct blob *blob = at(output->attachments, i)->blob;
        uint32_t references = atomic_load_explicit(&blob->references, memory_order_relaxed);
        if (references & BLOB_STORED) continue;
        if (i == 0 || blob != at(output->attachments, i - 1)->blob) loose.bytes += blob_capacity(blob);
        loose.share_bytes += blob_capacity(blob) / references;
    }
    return loose;
}
