/* Replies to bytes. A command says what it answers, and the framing decides how that looks.
 *
 *   call             line                  RESP2            RESP3
 *   status           +OK                   +OK              +OK
 *   string           "text"                $                $
 *   double           "1.5"                 $                ,
 *   big_number       "12"                  $                (
 *   boolean          true                  :1               #t
 *   null             null                  $-1              _
 *   null_array       null                  *-1              _
 *   array, set, push [1,2]                 *                *, ~, >
 *   map              {"a":1}               * of twice as many   %
 *   text             lines, then END       $                = (txt)
 *
 * Inside a line's array or map, a status is the string "OK", an error {"error":"ERR ..."} and text a string.
 */
#pragma once

#include <stdint.h>

#include "protocol/output.h"

enum framing { FRAMING_LINE, FRAMING_RESP2, FRAMING_RESP3 };

enum { REPLY_MAX_DEPTH = 10 };

/* Hears of each error that is replied. */
struct error_listener {
    void (*hear)(struct error_listener *listener, struct bytes error);
};

/* A container announces its count and closes by itself after that many values, and a line ends by itself
 * after its outermost value. So set `out`, zero the rest, and change `framing` only between replies. */
struct reply {
    struct buffer *out;
    struct error_listener *listener; /* or NULL */
    enum framing framing;
    unsigned depth;
    struct reply_container {
        size_t count, written;
        bool is_map;
    } open[REPLY_MAX_DEPTH];
};

void reply_ok(struct reply *reply);
void reply_status(struct reply *reply, const char *status);

/* The text starts with a code such as "ERR ". Control bytes in it become spaces. */
void reply_error(struct reply *reply, const char *format, ...) PRINTF_LIKE(2, 3);

void reply_integer(struct reply *reply, int64_t number);
void reply_string(struct reply *reply, struct bytes string);

/* A number in decimal text: a double in RESP3, and else a string. */
void reply_double(struct reply *reply, struct bytes digits);

/* The same, but a line has it as a number too. So it must be one in JSON. */
void reply_decimal(struct reply *reply, struct bytes digits);

/* Only for a line: a value that is JSON already. */
void reply_json(struct reply *reply, struct bytes json);

void reply_big_number(struct reply *reply, struct bytes digits);
void reply_boolean(struct reply *reply, bool value);
void reply_null(struct reply *reply);
void reply_null_array(struct reply *reply);

/* Text for people, in lines that end with LF or CRLF. */
void reply_text(struct reply *reply, struct bytes text);

/* A string, which RESP3 marks with the first three letters of `format`. */
void reply_verbatim(struct reply *reply, const char *format, struct bytes text);

void reply_array(struct reply *reply, size_t count);
void reply_set(struct reply *reply, size_t count);
void reply_push(struct reply *reply, size_t count);

/* Followed by a string and a value for each pair. */
void reply_map(struct reply *reply, size_t pairs);

/* For reply_stored. */
void reply_attached(struct reply *reply, struct bytes value, struct blob *blob);

/* A string from the store, which lies in `blob` unless that is NULL. A large one is not copied. */
static inline void reply_stored(struct reply *reply, struct bytes value, struct blob *blob) {
    if (output_can_attach(reply->out, value, blob)) {
        reply_attached(reply, value, blob);
    } else {
        reply_string(reply, value);
    }
}

static inline void reply_word(struct reply *reply, const char *word) {
    reply_string(reply, bytes_of(word));
}

/* A point between two values, for taking back what was written after it. */
struct reply_mark {
    size_t length, attached_bytes;
    unsigned depth;
    size_t written[REPLY_MAX_DEPTH];
};

static inline struct reply_mark reply_mark(const struct reply *reply) {
    struct reply_mark mark = {.length = buffer_length(reply->out),
                              .attached_bytes = output_attached_bytes(reply->out),
                              .depth = reply->depth};
    for (unsigned i = 0; i < reply->depth; i++) mark.written[i] = reply->open[i].written;
    return mark;
}

/* For a set whose count is known only after its members have been written, with reply_string. */
struct reply_mark reply_begin_set(struct reply *reply);
void reply_end_set(struct reply *reply, const struct reply_mark *mark, size_t count);

static inline void reply_rewind(struct reply *reply, const struct reply_mark *mark) {
    output_detach(reply->out, mark->attached_bytes);
    buffer_truncate(reply->out, mark->length);
    reply->depth = mark->depth;
    for (unsigned i = 0; i < mark->depth; i++) reply->open[i].written = mark->written[i];
}
