#include "server/input.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "server/buffers.h"

enum {
    /* No more than this is held without a claim, unless it waits behind another request. */
    UNRESERVED_BYTES = 64 << 10,
    UNRESERVED_BYTES_WHEN_TIGHT = 8 << 10,
    MOST_UNREFUSED_BYTES = 512 << 10, /* covers the longest inline command, which the parser cannot skip */
    CROWDED_READ_BYTES = 16 << 10,
    MOST_READ_BYTES = 1 << 20,
    /* A declared length is believed once this fraction of it has come. */
    BELIEVED_SHARE = 256,
    MOST_HEAD_BYTES = 4 << 10,
    MOST_TAIL_BYTES = 256,
    GROWTH_SHARE = 8,
    MOST_GROWTH_SHARE_OF_BUDGET = 64,
    /* About what running a request takes for each argument. Uploads reserve that too, so that those which are
     * let in together can also all be run. */
    BYTES_PER_ARGUMENT = 64,
    PACE_CHECK_MS = 1000,
    LEAST_BYTES_PER_CHECK = 64 << 10,
    MOST_SLOW_CHECKS = 5,
    HARDLY_BEGUN_SHARE = 8,
};

static struct uploads *uploads_of(const struct executor *executor) {
    return &executor->service->clients.uploads;
}

/* Enough requests that each need no claim would pass the budget too, and be closed where they could wait. */
static bool is_tight(const struct executor *executor) {
    return atomic_load_explicit(&executor->service->clients.held_bytes, memory_order_relaxed) >
           executor->options.max_client_buffers / 2;
}

static size_t most_unreserved_bytes(const struct executor *executor) {
    return is_tight(executor) ? UNRESERVED_BYTES_WHEN_TIGHT : UNRESERVED_BYTES;
}

/* ---- Beginning an upload ---- */

static void restart_pace(struct input *input, const struct executor *executor) {
    input->upload->check_at_ms = store_now_ms(executor->access) + PACE_CHECK_MS;
    input->upload->length_at_check = input_contents(input).length;
}

/* Makes sure that the input may take `bytes` in all. False if it has to wait, or memory is short. */
static bool reserve(struct input *input, struct session *session, size_t bytes, size_t arguments) {
    struct executor *executor = session->executor;
    struct clients *clients = &executor->service->clients;
    size_t budget = executor->options.max_client_buffers;
    if (!input->upload && (input->upload = malloc(sizeof *input->upload)))
        *input->upload = (struct upload){.claim = {.wake = session_wake, .context = session}};
    struct upload *upload = input->upload;
    input->buffer.failed |= !upload;
    if (!upload) return false;
    if (bytes <= most_unreserved_bytes(executor) && !input_is_queued(input)) return true;
    /* Overwriting is the quickest way to leave values to stalled readers. */
    clients_recount_if_due(clients, store_loose_bytes(executor->service->store), budget);
    bool has_share =
        uploads_reserve(uploads_of(executor), &upload->claim, bytes + arguments * BYTES_PER_ARGUMENT,
                        clients_used_bytes(clients), budget);
    session->client.waits_to_upload = !has_share;
    if (!has_share) {
        budget_leave_queue(clients, &session->client);
        upload->lacks_room = false;
        return false;
    }
    enum budget_turn turn =
        claim_between_turns(&executor->claim, &session->client, size_excess(bytes, input->buffer.capacity),
                            bytes > MOST_UNREFUSED_BYTES, executor_tick(executor));
    upload->lacks_room = turn == BUDGET_WAIT;
    if (turn == BUDGET_LAST_TRY) session->shortage = SHORTAGE_OF_BUDGET;
    if (turn != BUDGET_GO) return false;
    upload->reserved_bytes = bytes;
    restart_pace(input, executor);
    return true;
}

static struct input_space space_in_blob(const struct upload *upload) {
    return (struct input_space){blob_data(upload->blob) + upload->blob_length,
                                size_min(upload->blob_capacity - upload->blob_length, MOST_READ_BYTES)};
}

/* After a turn, the parser has refused the request and skips the rest of it. */
static struct input_space refuse_for_memory(struct input *input, struct session *session) {
    input->buffer.failed = false;
    session->shortage = SHORTAGE_OF_MEMORY;
    return (struct input_space){0};
}

/* For a request whose size is not known, or that has many values. */
static struct input_space space_in_buffer(struct input *input, struct session *session, size_t arguments) {
    struct buffer *buffer = &input->buffer;
    size_t length = buffer_length(buffer);
    if (buffer->capacity - buffer->end <= UNRESERVED_BYTES || input_is_queued(input)) {
        size_t most_growth = session->executor->options.max_client_buffers / MOST_GROWTH_SHARE_OF_BUDGET;
        size_t capacity = length + size_max(size_min(length / GROWTH_SHARE, most_growth), WORKER_READ_BYTES);
        if (!reserve(input, session, capacity, arguments)) return (struct input_space){0};
        buffer_resize(buffer, capacity);
        if (buffer->failed) return (struct input_space){0};
    }
    return (struct input_space){buffer->memory + buffer->end,
                                size_min(buffer->capacity - buffer->end - 1, MOST_READ_BYTES)};
}

static struct input_space move_to_blob(struct input *input, struct session *session, size_t bytes) {
    if (!reserve(input, session, bytes, 0)) return (struct input_space){0};
    struct upload *upload = input->upload;
    upload->blob = store_create_blob(session->executor->access, bytes);
    if (!upload->blob) {
        /* From a buffer it still reaches the store, which evicts for it. */
        struct input_space space = space_in_buffer(input, session, 0);
        return input->buffer.failed ? refuse_for_memory(input, session) : space;
    }
    upload->blob_length = buffer_length(&input->buffer);
    upload->blob_capacity = blob_capacity(upload->blob);
    bytes_copy(blob_data(upload->blob), buffer_contents(&input->buffer));
    buffer_free(&input->buffer);
    /* Copying a value of this size costs more than the second read that avoids it. */
    if (bytes > UNRESERVED_BYTES) input->comes_in_bulk = false;
    return space_in_blob(upload);
}

struct input_space input_find_space(struct input *input, struct session *session) {
    if (session_needs_auth(session) && !input->upload) return (struct input_space){NULL, ROUND_SHORT_BYTES};
    if (input_blob(input)) return space_in_blob(input->upload);
    size_t length = buffer_length(&input->buffer);
    if (input->is_incomplete || input_is_queued(input)) {
        struct request_outline outline = session->dialect->outline(session, buffer_contents(&input->buffer));
        size_t bytes = outline.head_bytes + outline.value_bytes + outline.tail_bytes;
        if (outline.value_bytes >= BLOB_WORTH_HOLDING_BYTES && outline.head_bytes <= MOST_HEAD_BYTES &&
            outline.tail_bytes <= MOST_TAIL_BYTES) {
            if (length >= bytes / BELIEVED_SHARE) return move_to_blob(input, session, bytes);
            return (struct input_space){NULL, size_max(bytes / BELIEVED_SHARE - length, ROUND_SHORT_BYTES)};
        }
        if (length >= most_unreserved_bytes(session->executor) || input->upload)
            return space_in_buffer(input, session, outline.arguments);
        if (is_tight(session->executor)) return (struct input_space){NULL, ROUND_SHORT_BYTES};
    } else if (length >= BUFFERS_LARGE_BYTES && !is_tight(session->executor)) {
        char *data = buffer_reserve(&input->buffer, WORKER_READ_BYTES);
        return (struct input_space){data, data ? WORKER_READ_BYTES : 0};
    }
    bool is_crowded = uploads_are_waiting(uploads_of(session->executor)) || is_tight(session->executor);
    return (struct input_space){NULL, is_crowded ? CROWDED_READ_BYTES : UNRESERVED_BYTES};
}

/* ---- Bytes that have come ---- */

void input_commit(struct input *input, size_t length) {
    if (input_blob(input)) {
        input->upload->blob_length += length;
    } else {
        buffer_commit(&input->buffer, length);
    }
}

void input_add(struct input *input, struct worker *worker, struct bytes more) {
    if (input_blob(input)) {
        struct input_space space = space_in_blob(input->upload);
        size_t length = size_min(more.length, space.length);
        bytes_copy(space.data, (struct bytes){more.data, length});
        input_commit(input, length);
        more = (struct bytes){more.data + length, more.length - length};
    }
    if (more.length) buffers_add_input(worker, &input->buffer, more);
}

/* ---- Ending an upload ---- */

static void end_upload(struct input *input, struct worker *worker) {
    if (!input->upload) return;
    struct executor *executor = &worker->executor;
    struct upload_claim *claim = &input->upload->claim;
    struct client *client = &((struct session *)claim->context)->client;
    blob_release(input->upload->blob);
    /* Before the next upload is let in, or for a moment both would count. */
    clients_charge(&executor->service->clients, client,
                   size_excess(counter_read(&client->held_bytes), input->upload->reserved_bytes),
                   executor->options.max_client_buffers);
    uploads_release(uploads_of(executor), claim);
    client->waits_to_upload = false;
    if (input->upload->lacks_room) budget_leave_queue(&executor->service->clients, client);
    free(input->upload);
    input->upload = NULL;
}

/* Leaves a buffer of `rest` and what lay behind the blob, and no blob. */
static void move_to_buffer(struct input *input, struct worker *worker, struct bytes rest) {
    struct upload *upload = input->upload;
    struct buffer old = input->buffer;
    input->buffer = (struct buffer){.failed = old.failed};
    if (rest.length) buffer_append_bytes(&input->buffer, rest);
    if (upload->blob && buffer_length(&old)) buffer_append_bytes(&input->buffer, buffer_contents(&old));
    buffers_release(worker, &old);
    blob_release(upload->blob);
    upload->blob = NULL;
}

OUT_OF_LINE static bool keep_upload(struct input *input, struct worker *worker, struct bytes rest,
                                    bool is_idle) {
    const struct upload *upload = input->upload;
    bool has_run = rest.length < input_contents(input).length;
    bool has_outgrown_blob = is_idle && upload->blob && upload->blob_length == upload->blob_capacity;
    if (!has_run && !has_outgrown_blob) return false;
    bool has_more = upload->blob && buffer_length(&input->buffer);
    move_to_buffer(input, worker, rest);
    if (has_run || upload->claim.bytes == 0) end_upload(input, worker);
    return has_more;
}

bool input_keep(struct input *input, struct worker *worker, struct bytes rest, bool is_idle) {
    bool has_more = false;
    if (UNLIKELY(input->upload)) {
        has_more = keep_upload(input, worker, rest, is_idle);
    } else {
        buffers_keep_input(worker, &input->buffer, rest);
    }
    input->is_incomplete = is_idle && rest.length && !has_more;
    return has_more;
}

bool input_check_pace(struct input *input, struct worker *worker, int64_t *check_at_ms) {
    struct upload *upload = input->upload;
    struct executor *executor = &worker->executor;
    *check_at_ms = STORE_NEVER;
    if (upload->claim.bytes == 0) return true;
    if (store_now_ms(executor->access) >= upload->check_at_ms) {
        struct bytes contents = input_contents(input);
        bool is_in_the_way =
            contents.length - upload->length_at_check < LEAST_BYTES_PER_CHECK &&
            (uploads_are_waiting(uploads_of(executor)) || executor->service->clients.first_waiter);
        if (is_in_the_way && contents.length <= upload->reserved_bytes / HARDLY_BEGUN_SHARE) {
            move_to_buffer(input, worker, contents);
            end_upload(input, worker);
            return true;
        }
        upload->slow_checks = is_in_the_way ? upload->slow_checks + 1 : 0;
        restart_pace(input, executor);
    }
    *check_at_ms = upload->check_at_ms;
    return upload->slow_checks < MOST_SLOW_CHECKS;
}

void input_free(struct input *input, struct worker *worker) {
    end_upload(input, worker);
    buffer_free(&input->buffer);
    *input = (struct input){0};
}
