#include "protocol/reply.h"

#include <stdio.h>

#include "base/number.h"
#include "protocol/quote.h"

enum {
    MAX_ERROR_BYTES = 1024,
    MAX_HEADER_BYTES = 1 + NUMBER_MAX_DIGITS + 2, /* a type, a number, CRLF */
};

/* RESP */

static inline char *write_line_end(char *at) {
    at[0] = '\r';
    at[1] = '\n';
    return at + 2;
}

static inline char *write_header(char *at, char type, int64_t number) {
    *at++ = type;
    if (LIKELY((uint64_t)number < 100)) {
        unsigned small = (unsigned)number;
        *at = (char)('0' + small / 10);
        at += small >= 10;
        *at = (char)('0' + small % 10);
        return write_line_end(at + 1);
    }
    return write_line_end(at + number_format(at, number));
}

static void append_header(struct buffer *out, char type, int64_t number) {
    char *start = buffer_reserve(out, MAX_HEADER_BYTES);
    if (LIKELY(start)) buffer_commit(out, (size_t)(write_header(start, type, number) - start));
}

static inline void append_bulk(struct buffer *out, char type, struct bytes prefix, struct bytes string) {
    size_t length = prefix.length + string.length;
    char *start = buffer_reserve(out, MAX_HEADER_BYTES + length + 2);
    if (UNLIKELY(!start)) return;
    char *at = write_header(start, type, (int64_t)length);
    at = write_line_end(bytes_copy(bytes_copy(at, prefix), string));
    buffer_commit(out, (size_t)(at - start));
}

/* A status or an error, which look the same in RESP and on a line of their own. */
static void append_simple(struct buffer *out, char type, struct bytes text) {
    buffer_append(out, &type, 1);
    quote_append_printable(out, text);
    buffer_append_text(out, "\r\n");
}

/* Lines */

static inline bool is_inside_json(const struct reply *reply) {
    return reply->depth > 0;
}

/* Writes what follows a value: a separator, or the ends of the containers and of the line that it fills. */
OUT_OF_LINE static void finish_value(struct reply *reply) {
    for (; reply->depth > 0; reply->depth--) {
        struct reply_container *container = &reply->open[reply->depth - 1];
        if (++container->written < container->count) {
            buffer_append(reply->out, container->is_map && container->written % 2 ? ":" : ",", 1);
            return;
        }
        buffer_append(reply->out, container->is_map ? "}" : "]", 1);
    }
    buffer_append_text(reply->out, "\r\n");
}

static inline void append_json(struct reply *reply, struct bytes json) {
    buffer_append_bytes(reply->out, json);
    finish_value(reply);
}

static void open_json(struct reply *reply, size_t count, bool is_map) {
    if (count == 0) {
        append_json(reply, bytes_of(is_map ? "{}" : "[]"));
    } else if (reply->depth == REPLY_MAX_DEPTH) {
        reply->out->failed = true;
    } else {
        buffer_append(reply->out, is_map ? "{" : "[", 1);
        reply->open[reply->depth++] = (struct reply_container){.count = count, .is_map = is_map};
    }
}

static void append_text_lines(struct buffer *out, struct bytes text) {
    for (size_t done = 0; done < text.length;) {
        struct bytes line = {text.data + done, text.length - done};
        const char *line_feed = memchr(line.data, '\n', line.length);
        if (line_feed) line.length = (size_t)(line_feed - line.data);
        done += line.length + 1;
        if (line.length > 0 && line.data[line.length - 1] == '\r') line.length--;
        if (bytes_equal(line, bytes_of("END"))) buffer_append_text(out, " "); /* or it would end the reply */
        quote_append_printable(out, line);
        buffer_append_text(out, "\r\n");
    }
    buffer_append_text(out, "END\r\n");
}

/* Values */

void reply_ok(struct reply *reply) {
    if (is_inside_json(reply))
        append_json(reply, bytes_of("\"OK\""));
    else
        buffer_append_text(reply->out, "+OK\r\n");
}

void reply_status(struct reply *reply, const char *status) {
    if (is_inside_json(reply))
        reply_word(reply, status);
    else
        append_simple(reply->out, '+', bytes_of(status));
}

/* Ends a text that did not fit with "...", between two characters. Returns its new length. */
static size_t cut_error(char text[MAX_ERROR_BYTES + 1]) {
    struct bytes dots = bytes_of("...");
    size_t length = MAX_ERROR_BYTES - dots.length;
    for (int steps = 0; steps < 3 && (text[length] & 0xc0) == 0x80; steps++) length--;
    bytes_copy(text + length, dots);
    return length + dots.length;
}

static void append_json_error(struct reply *reply, struct bytes text) {
    struct buffer printable = {0};
    quote_append_printable(&printable, text);
    reply->out->failed |= printable.failed;
    buffer_append_text(reply->out, "{\"error\":");
    quote_append(reply->out, buffer_contents(&printable));
    append_json(reply, bytes_of("}"));
    buffer_free(&printable);
}

void reply_error(struct reply *reply, const char *format, ...) {
    char text[MAX_ERROR_BYTES + 1];
    va_list values;
    va_start(values, format);
    int wanted = vsnprintf(text, sizeof text, format, values);
    va_end(values);
    struct bytes message = bytes_of("ERR");
    if (wanted >= 0)
        message = (struct bytes){text, wanted > MAX_ERROR_BYTES ? cut_error(text) : (size_t)wanted};

    if (reply->listener) reply->listener->hear(reply->listener, message);
    if (is_inside_json(reply))
        append_json_error(reply, message);
    else
        append_simple(reply->out, '-', message);
}

void reply_integer(struct reply *reply, int64_t number) {
    if (reply->framing != FRAMING_LINE) {
        append_header(reply->out, ':', number);
        return;
    }
    char *at = buffer_reserve(reply->out, NUMBER_MAX_DIGITS);
    if (LIKELY(at)) buffer_commit(reply->out, number_format(at, number));
    finish_value(reply);
}

void reply_string(struct reply *reply, struct bytes string) {
    if (reply->framing != FRAMING_LINE) {
        append_bulk(reply->out, '$', bytes_of(""), string);
        return;
    }
    quote_append(reply->out, string);
    finish_value(reply);
}

void reply_double(struct reply *reply, struct bytes digits) {
    if (reply->framing == FRAMING_RESP3)
        append_simple(reply->out, ',', digits);
    else
        reply_string(reply, digits);
}

void reply_decimal(struct reply *reply, struct bytes digits) {
    (reply->framing == FRAMING_LINE ? reply_json : reply_double)(reply, digits);
}

void reply_json(struct reply *reply, struct bytes json) {
    append_json(reply, json);
}

void reply_big_number(struct reply *reply, struct bytes digits) {
    if (reply->framing == FRAMING_RESP3) {
        append_simple(reply->out, '(', digits);
        return;
    }
    struct buffer printable = {0};
    quote_append_printable(&printable, digits);
    reply->out->failed |= printable.failed;
    reply_string(reply, buffer_contents(&printable));
    buffer_free(&printable);
}

void reply_boolean(struct reply *reply, bool value) {
    if (reply->framing == FRAMING_RESP2)
        reply_integer(reply, value);
    else if (reply->framing == FRAMING_RESP3)
        buffer_append_text(reply->out, value ? "#t\r\n" : "#f\r\n");
    else
        append_json(reply, bytes_of(value ? "true" : "false"));
}

OUT_OF_LINE void reply_attached(struct reply *reply, struct bytes value, struct blob *blob) {
    if (reply->framing != FRAMING_LINE) {
        append_header(reply->out, '$', (int64_t)value.length);
        output_attach(reply->out, value, blob, ATTACH_AS_IS);
        buffer_append_text(reply->out, "\r\n");
        return;
    }
    buffer_append_text(reply->out, "\"");
    output_attach(reply->out, value, blob, ATTACH_ESCAPED);
    append_json(reply, bytes_of("\""));
}

void reply_null(struct reply *reply) {
    if (reply->framing == FRAMING_RESP2)
        buffer_append_text(reply->out, "$-1\r\n");
    else if (reply->framing == FRAMING_RESP3)
        buffer_append_text(reply->out, "_\r\n");
    else
        append_json(reply, bytes_of("null"));
}

void reply_null_array(struct reply *reply) {
    if (reply->framing == FRAMING_RESP2)
        buffer_append_text(reply->out, "*-1\r\n");
    else
        reply_null(reply);
}

void reply_verbatim(struct reply *reply, const char *format, struct bytes text) {
    char prefix[] = "   :";
    memcpy(prefix, format, strnlen(format, 3));
    if (reply->framing == FRAMING_RESP3)
        append_bulk(reply->out, '=', bytes_of(prefix), text);
    else
        reply_string(reply, text);
}

void reply_text(struct reply *reply, struct bytes text) {
    if (reply->framing != FRAMING_LINE || is_inside_json(reply))
        reply_verbatim(reply, "txt", text);
    else
        append_text_lines(reply->out, text);
}

/* Containers */

static void open_list(struct reply *reply, char resp3_type, size_t count) {
    if (reply->framing == FRAMING_LINE)
        open_json(reply, count, false);
    else if (reply->framing == FRAMING_RESP2)
        append_header(reply->out, '*', (int64_t)count);
    else
        append_header(reply->out, resp3_type, (int64_t)count);
}

void reply_array(struct reply *reply, size_t count) {
    open_list(reply, '*', count);
}

void reply_set(struct reply *reply, size_t count) {
    open_list(reply, '~', count);
}

void reply_push(struct reply *reply, size_t count) {
    open_list(reply, '>', count);
}

void reply_map(struct reply *reply, size_t pairs) {
    if (reply->framing == FRAMING_LINE)
        open_json(reply, 2 * pairs, true);
    else if (reply->framing == FRAMING_RESP2)
        append_header(reply->out, '*', (int64_t)(2 * pairs));
    else
        append_header(reply->out, '%', (int64_t)pairs);
}

struct reply_mark reply_begin_set(struct reply *reply) {
    struct reply_mark mark = reply_mark(reply);
    if (reply->framing == FRAMING_LINE) open_json(reply, SIZE_MAX, false);
    return mark;
}

void reply_end_set(struct reply *reply, const struct reply_mark *mark, size_t count) {
    struct buffer *out = reply->out;
    if (out->failed) return;
    if (reply->framing == FRAMING_LINE) {
        if (count) buffer_truncate(out, buffer_length(out) - strlen(","));
        reply->depth--;
        append_json(reply, bytes_of("]"));
        return;
    }
    char header[MAX_HEADER_BYTES];
    size_t length =
        (size_t)(write_header(header, reply->framing == FRAMING_RESP2 ? '*' : '~', (int64_t)count) - header);
    char *end = buffer_reserve(out, length);
    if (!end) return;
    char *start = end - (buffer_length(out) - mark->length);
    memmove(start + length, start, (size_t)(end - start));
    memcpy(start, header, length);
    buffer_commit(out, length);
}
