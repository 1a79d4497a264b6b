/* A request's body in memory. A large one is an upload: it claims its memory first, and may have to wait for
 * it (client/uploads.h). If its length is declared, it is put together in a blob that the store can take. */
#pragma once

#include "service/service.h"

/* A body up to this size needs no claim. */
enum { BODY_UNCLAIMED_BYTES = 64 << 10 };

/* The body's owner sets the claim's `wake` and `context`, and leaves the rest zero. */
struct body {
    size_t length;
    size_t declared_bytes; /* 0 for chunks */
    struct buffer buffer;
    struct blob *blob;         /* in place of the buffer */
    struct upload_claim claim; /* its share of what uploads may take together */
    size_t room_bytes;         /* what max_client_buffers has granted of that share */

    int64_t check_at_ms; /* see body_keeps_pace */
    size_t length_at_check;
    unsigned slow_checks;
};

static inline struct bytes body_contents(const struct body *body) {
    return body->blob ? (struct bytes){blob_data(body->blob), body->length} : buffer_contents(&body->buffer);
}

/* Call before appending `more` bytes. If false, ask again when woken, or after BUDGET_POLL_MS. */
bool body_reserve(struct body *body, struct executor *executor, struct client *client, size_t more);

/* False when memory is short. */
bool body_append(struct body *body, struct bytes piece);

/* Moves the body's bytes into a blob of this size, if memory allows. */
void body_move_to_blob(struct body *body, struct store_access *access, size_t bytes);

/* False after a few seconds in which an upload hardly grew while others waited for memory. For a body that
 * has a claim, call this again at `check_at_ms`. */
bool body_keeps_pace(struct body *body, struct executor *executor);

/* Leaves the body empty. Its `wake` is not called afterwards. */
void body_free(struct body *body, struct executor *executor);
