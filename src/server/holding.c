#include "server/holding.h"

enum { LARGEST_SPARE_BYTES = 8 << 20 };

/* Fresh memory costs a page fault for every page, so a large buffer is kept for the next large message. */
void holding_release(struct worker *worker, struct buffer *buffer) {
    if (LIKELY(!buffer->memory)) return;
    if (buffer->capacity >= HOLDING_LARGE_BYTES && buffer->capacity <= LARGEST_SPARE_BYTES &&
        buffer->capacity > worker->spare.capacity) {
        struct buffer smaller = worker->spare;
        worker->spare = (struct buffer){.memory = buffer->memory, .capacity = buffer->capacity};
        worker->holds_large_buffers = true;
        *buffer = smaller;
    }
    buffer_free(buffer);
}

static struct buffer take_spare(struct worker *worker) {
    struct buffer spare = worker->spare;
    worker->spare = (struct buffer){0};
    return spare;
}

void holding_keep_input(struct worker *worker, struct buffer *input, struct bytes rest) {
    if (input->memory) {
        buffer_consume(input, buffer_length(input) - rest.length);
        if (rest.length == 0) holding_release(worker, input);
    } else if (UNLIKELY(rest.length)) {
        if (rest.length >= HOLDING_LARGE_BYTES) *input = take_spare(worker);
        buffer_append_bytes(input, rest);
    }
}

void holding_keep_replies(struct worker *worker, struct buffer *output) {
    struct buffer *replies = &worker->replies;
    if (UNLIKELY(buffer_length(replies) >= HOLDING_LARGE_BYTES)) {
        *output = *replies;
        *replies = take_spare(worker);
    } else if (UNLIKELY(buffer_length(replies))) {
        buffer_append_bytes(output, buffer_contents(replies));
    }
    buffer_clear(replies);
    if (LIKELY(replies->capacity <= 2 * WORKER_SEND_BYTES)) return;
    if (replies->capacity > LARGEST_SPARE_BYTES) buffer_free(replies);
    worker->holds_large_buffers = true;
}
