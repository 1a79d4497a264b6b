/* What a connection has received and not yet run, and where its next bytes go. For the worker's thread.
 *
 * A large request is an upload: it reserves its memory first, and may have to wait for it
 * (client/uploads.h). If it is one value and little else, it is received into a blob, which the store can
 * take as it is. */
#pragma once

#include "server/worker.h"
#include "session/session.h"

/* All zeros is an empty one. */
struct input {
    struct buffer buffer; /* behind the upload's blob, if there is one */
    struct upload *upload;
    bool is_incomplete; /* it is the start of one request, and the session waits for the rest */
    bool comes_in_bulk; /* the last read would not have fitted in a round, and the next may not either */
};

struct upload {
    struct blob *blob;
    size_t blob_length, blob_capacity;
    struct upload_claim claim;
    size_t reserved_bytes; /* for the input itself */
    bool lacks_room;       /* it has its share among the uploads, and waits in the budget's queue */
    int64_t check_at_ms;   /* see input_check_pace */
    size_t length_at_check;
    unsigned slow_checks;
};

static inline bool input_is_empty(const struct input *input) {
    return !input->buffer.memory && !input->upload;
}

static inline struct blob *input_blob(const struct input *input) {
    return UNLIKELY(input->upload) ? input->upload->blob : NULL;
}

static inline bool input_is_queued(const struct input *input) {
    return UNLIKELY(input->upload) && (input->upload->claim.is_queued || input->upload->lacks_room);
}

/* What can run next. With a blob, more may lie behind it in the buffer. */
static inline struct bytes input_contents(const struct input *input) {
    struct blob *blob = input_blob(input);
    return blob ? (struct bytes){blob_data(blob), input->upload->blob_length}
                : buffer_contents(&input->buffer);
}

static inline size_t input_held_bytes(const struct input *input) {
    return input->buffer.capacity + (input_blob(input) ? input->upload->blob_capacity : 0);
}

struct input_space {
    char *data;    /* NULL: the worker's read space */
    size_t length; /* 0: it is queued, or memory is short */
};

/* Where to read to, and how much. */
struct input_space input_find_space(struct input *input, struct session *session);

/* For bytes that were read into its own space, and for others unless it is empty. */
void input_commit(struct input *input, size_t length);
void input_add(struct input *input, struct worker *worker, struct bytes more);

/* After a turn, which left `rest` of its contents or of the worker's read space. `is_idle`: the session waits
 * for more. True if there is more now, which lay behind a blob. */
bool input_keep(struct input *input, struct worker *worker, struct bytes rest, bool is_idle);

/* An upload that is being read must keep coming while others wait for its memory. One that has hardly begun
 * loses its turn; for any other, this is false after a few seconds. Ask again at `check_at_ms`. */
bool input_check_pace(struct input *input, struct worker *worker, int64_t *check_at_ms);

void input_free(struct input *input, struct worker *worker);
