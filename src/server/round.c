#include "server/round.h"

void round_leave(struct round *round, struct connection *connection) {
    /* Only the member that is being served can leave while the round is played, so its reply is the last. */
    if (round->reply_count > 0 && round->answered[round->reply_count - 1] == connection) {
        struct output *shared = &round->shared[--round->reply_count].output;
        output_free_attachments(shared);
        buffer_clear(&shared->text);
    }
    for (size_t i = 0; i < round->member_count; i++)
        if (round->members[i] == connection) round->members[i] = round->members[--round->member_count];
}

OUT_OF_LINE static const struct msghdr *take_shared(struct shared_replies *shared, struct output *replies) {
    struct output empty = shared->output;
    shared->output = *replies;
    *replies = empty;
    shared->message =
        (struct msghdr){.msg_iov = shared->parts,
                        .msg_iovlen = output_gather(&shared->output, shared->parts, COUNT_OF(shared->parts))};
    return &shared->message;
}

bool round_take_replies(struct round *round, struct connection *connection, int socket,
                        struct output *replies) {
    size_t length = buffer_length(&replies->text);
    if (!round->is_serving || length == 0 || length > ROUND_SHORT_BYTES) return false;
    struct transfer transfer = {socket, round_slot(round, round->reply_count) + ROUND_SHORT_BYTES, length, 0,
                                NULL};
    if (LIKELY(replies->attached_bytes == 0)) {
        bytes_copy(transfer.data, buffer_contents(&replies->text));
        buffer_clear(&replies->text);
    } else {
        transfer.message = take_shared(&round->shared[round->reply_count], replies);
    }
    round->answered[round->reply_count] = connection;
    round->replies[round->reply_count++] = transfer;
    return true;
}

bool round_return_unsent(struct round *round, size_t number, size_t sent_bytes, struct output *output) {
    const struct transfer *transfer = &round->replies[number];
    if (LIKELY(!transfer->message)) {
        if (LIKELY(sent_bytes == transfer->length)) return false;
        buffer_append(&output->text, transfer->data + sent_bytes, transfer->length - sent_bytes);
        return true;
    }
    struct output *shared = &round->shared[number].output;
    output_consume(shared, sent_bytes);
    bool has_unsent = output_length(shared) > 0 || shared->text.failed;
    if (has_unsent) {
        output_move_attachments(output, shared);
        buffer_append_bytes(&output->text, buffer_contents(&shared->text));
        output->text.failed |= shared->text.failed;
        buffer_clear(&shared->text);
    }
    /* take_shared may have swapped in the worker's reply buffer when it was large. Do not keep that in every
     * slot. */
    if (shared->text.capacity > ROUND_SLOT_BYTES) buffer_free(&shared->text);
    return has_unsent;
}

void round_free(struct round *round) {
    for (size_t i = 0; i < RING_MOST_TRANSFERS; i++) {
        buffer_free(&round->shared[i].output.text);
        output_free_attachments(&round->shared[i].output);
    }
}
