#include "http/body.h"

#include "base/arithmetic.h"

enum { GROWTH_SHARE = 8, PACE_CHECK_MS = 1000, LEAST_BYTES_PER_CHECK = 64 << 10, MOST_SLOW_CHECKS = 5 };

static void restart_pace(struct body *body, const struct executor *executor) {
    body->check_at_ms = store_now_ms(executor->access) + PACE_CHECK_MS;
    body->length_at_check = body->length;
}

void body_move_to_blob(struct body *body, struct store_access *access, size_t bytes) {
    if (body->blob || !(body->blob = store_create_blob(access, bytes))) return;
    bytes_copy(blob_data(body->blob), buffer_contents(&body->buffer));
    buffer_free(&body->buffer);
}

bool body_reserve(struct body *body, struct executor *executor, struct client *client, size_t more) {
    size_t needed = body->length + more;
    if (body->declared_bytes) needed = size_min(needed, body->declared_bytes);
    if (needed <= size_max(body->room_bytes, BODY_UNCLAIMED_BYTES)) return true;

    struct clients *clients = &executor->service->clients;
    size_t budget = executor->options.max_client_buffers;
    size_t bytes = body->declared_bytes ? body->declared_bytes : needed + needed / GROWTH_SHARE;
    clients_recount_if_due(clients, store_loose_bytes(executor->service->store), budget);
    client->waits_to_upload =
        !uploads_reserve(&clients->uploads, &body->claim, bytes, clients_used_bytes(clients), budget);
    if (client->waits_to_upload ||
        !claim_for_upload(&executor->claim, client, bytes - body->room_bytes, store_now_ms(executor->access)))
        return false;
    body->room_bytes = bytes;
    restart_pace(body, executor);
    if (body->declared_bytes) body_move_to_blob(body, executor->access, bytes);
    if (!body->blob) buffer_resize(&body->buffer, bytes + 1);
    return true;
}

bool body_append(struct body *body, struct bytes piece) {
    if (body->blob) {
        bytes_copy(blob_data(body->blob) + body->length, piece);
    } else {
        buffer_append_bytes(&body->buffer, piece);
    }
    body->length += piece.length;
    return !body->buffer.failed;
}

bool body_keeps_pace(struct body *body, struct executor *executor) {
    if (body->claim.bytes == 0 || store_now_ms(executor->access) < body->check_at_ms) return true;
    bool is_in_the_way = body->length - body->length_at_check < LEAST_BYTES_PER_CHECK &&
                         uploads_are_waiting(&executor->service->clients.uploads);
    body->slow_checks = is_in_the_way ? body->slow_checks + 1 : 0;
    restart_pace(body, executor);
    return body->slow_checks < MOST_SLOW_CHECKS;
}

void body_free(struct body *body, struct executor *executor) {
    buffer_free(&body->buffer);
    blob_release(body->blob);
    uploads_release(&executor->service->clients.uploads, &body->claim);
    *body = (struct body){.claim = {.wake = body->claim.wake, .context = body->claim.context}};
}
