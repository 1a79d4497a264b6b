/* Finds a request's body in the input: so many bytes, or chunks and then trailers. */
#pragma once

#include "http/head.h"

enum { FRAMING_MAX_SIZE_LINE_BYTES = 4 << 10 };

struct body_framing {
    enum { AT_SIZE, AT_DATA, AT_DATA_END, AT_TRAILER, AT_END } part;
    bool is_chunked;
    uint64_t data_bytes; /* still to come, of the body or the chunk */
    size_t trailer_bytes;
};

struct body_framing framing_start(const struct head *head);

enum framing_result { FRAMING_PIECE, FRAMING_INCOMPLETE, FRAMING_ENDED, FRAMING_REFUSED };

/* Takes what it has understood off the front of `input`, up to the next piece of the body. Chunk extensions
 * and trailers are passed over. */
enum framing_result framing_take(struct body_framing *framing, struct bytes *input, struct bytes *piece,
                                 struct refusal *refusal);
