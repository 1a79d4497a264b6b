#include "http/framing.h"

#include "base/arithmetic.h"
#include "http/text.h"
#include "protocol/quote.h"

struct body_framing framing_start(const struct head *head) {
    return (struct body_framing){
        .part = head->is_chunked       ? AT_SIZE
                : head->content_length ? AT_DATA
                                       : AT_END,
        .is_chunked = head->is_chunked,
        .data_bytes = head->content_length,
    };
}

/* Takes the size off a chunk's first line. Only blanks and extensions may follow it. */
static bool read_size(struct body_framing *framing, struct bytes line, struct refusal *refusal) {
    size_t digits = 0;
    bool overflows = false;
    framing->data_bytes = 0;
    for (int digit = 0; digits < line.length && (digit = quote_hex_value(line.data[digits])) >= 0; digits++) {
        overflows |= framing->data_bytes > UINT64_MAX >> 4;
        framing->data_bytes = framing->data_bytes << 4 | (uint64_t)digit;
    }
    bytes_take(&line, digits);
    if (digits == 0 || text_trim(text_take(&line, ';')).length)
        return refusal_set(refusal, STATUS_BAD_REQUEST, "a chunk's size is no hex number");
    if (overflows) return refusal_set(refusal, STATUS_CONTENT_TOO_LARGE, "a chunk's size is too large");
    framing->part = framing->data_bytes ? AT_DATA : AT_TRAILER;
    return true;
}

static bool refuse_data_end(struct refusal *refusal) {
    return refusal_set(refusal, STATUS_BAD_REQUEST, "a chunk is longer than its size says");
}

static bool check_length(const struct body_framing *framing, size_t line_bytes, struct refusal *refusal) {
    if (framing->part == AT_DATA_END) return line_bytes <= strlen("\r\n") || refuse_data_end(refusal);
    if (framing->part == AT_SIZE)
        return line_bytes <= FRAMING_MAX_SIZE_LINE_BYTES ||
               refusal_set(refusal, STATUS_BAD_REQUEST,
                           "a chunk's size and extensions have more than %d bytes",
                           FRAMING_MAX_SIZE_LINE_BYTES);
    return framing->trailer_bytes + line_bytes <= HEAD_MAX_HEADER_BYTES ||
           refusal_set(refusal, STATUS_HEADERS_TOO_LARGE, "the trailers have more than %d bytes",
                       HEAD_MAX_HEADER_BYTES);
}

static bool read_line(struct body_framing *framing, struct bytes *input, size_t line_bytes,
                      struct refusal *refusal) {
    struct bytes line;
    if (!head_take_line(input, &line, refusal)) return false;
    if (framing->part == AT_DATA_END && line.length) return refuse_data_end(refusal);
    /* A proxy might not take a lone LF for the end of a line, and would then see the body end elsewhere. */
    if (line_bytes < line.length + strlen("\r\n"))
        return refusal_set(refusal, STATUS_BAD_REQUEST, "the lines of a chunked body must end with CR LF");
    if (framing->part == AT_SIZE) return read_size(framing, line, refusal);
    if (framing->part == AT_DATA_END) {
        framing->part = AT_SIZE;
        return true;
    }
    framing->trailer_bytes += line_bytes;
    if (line.length == 0) framing->part = AT_END;
    /* Trailers are checked so that, after a body that lacks its last line, the next request cannot pass for
     * them. */
    return line.length == 0 || head_take_name(&line, &(struct bytes){0}, refusal);
}

enum framing_result framing_take(struct body_framing *framing, struct bytes *input, struct bytes *piece,
                                 struct refusal *refusal) {
    while (framing->part != AT_DATA) {
        if (framing->part == AT_END) return FRAMING_ENDED;
        const char *end = memchr(input->data, '\n', input->length);
        size_t line_bytes = end ? (size_t)(end - input->data) + 1 : input->length;
        if (!check_length(framing, line_bytes, refusal)) return FRAMING_REFUSED;
        if (!end) return FRAMING_INCOMPLETE;
        if (!read_line(framing, input, line_bytes, refusal)) return FRAMING_REFUSED;
    }
    if (input->length == 0) return FRAMING_INCOMPLETE;
    *piece = (struct bytes){input->data, size_min(input->length, framing->data_bytes)};
    *input = (struct bytes){input->data + piece->length, input->length - piece->length};
    framing->data_bytes -= piece->length;
    if (framing->data_bytes == 0) framing->part = framing->is_chunked ? AT_DATA_END : AT_END;
    return FRAMING_PIECE;
}
