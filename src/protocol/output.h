/* Replies on their way to a client. Their text is a buffer. A large value is not copied there but attached:
 * its blob is held, and its bytes go out from where they lie. All zeros is an empty one. For one thread. */
#pragma once

#include <sys/uio.h>

#include "base/buffer.h"
#include "base/list.h"
#include "store/memory/blob.h"

struct output {
    struct buffer text;              /* its owner sets `takes_attachments` */
    size_t attached_bytes;           /* still to go */
    struct attachments *attachments; /* NULL until there has been one */
};

/* ---- For those who write replies. `out` may be any buffer, but only an output's text takes values. ---- */

static inline bool output_can_attach(const struct buffer *out, struct bytes value, const struct blob *blob) {
    return UNLIKELY(value.length >= BLOB_WORTH_HOLDING_BYTES) && blob && out->takes_attachments;
}

enum attachment_form { ATTACH_AS_IS, ATTACH_ESCAPED };

/* If output_can_attach. Holds the blob that `value` lies in. Escapes are made as the bytes go out. */
void output_attach(struct buffer *out, struct bytes value, struct blob *blob, enum attachment_form form);

static inline size_t output_attached_bytes(const struct buffer *out) {
    return out->takes_attachments ? CONTAINER_OF(out, const struct output, text)->attached_bytes : 0;
}

static inline size_t output_written_bytes(const struct buffer *out) {
    return buffer_length(out) + output_attached_bytes(out);
}

/* Takes back the values that came since output_attached_bytes gave this number. */
void output_detach(struct buffer *out, size_t attached_bytes);

/* ---- For its owner ---- */

static inline size_t output_length(const struct output *output) {
    return buffer_length(&output->text) + output->attached_bytes;
}

/* The next bytes, in at most `most` parts, which is 2 or more. None if it is empty or has failed. */
uint16_t output_gather(struct output *output, struct iovec *parts, size_t most);

/* Drops so many of the bytes that were gathered. */
void output_consume(struct output *output, size_t length);

/* For an output whose text is moving to `to`, which has no attachments. */
void output_move_attachments(struct output *to, struct output *from);

/* Lets go of its values. The text stays, and is no longer fit to be sent. */
void output_free_attachments(struct output *output);

/* Gives back the memory that its contents do not need, unless that is little. */
void output_trim(struct output *output);

/* Its own memory, without the blobs. */
size_t output_held_bytes(const struct output *output);

/* The blobs that it keeps alive after their items have gone. */
struct loose_values {
    size_t bytes;
    size_t share_bytes; /* each divided among all who hold it */
};

struct loose_values output_count_loose(const struct output *output);
