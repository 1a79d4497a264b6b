/* A growing run of bytes: appended to at the back, consumed from the front. All zeros is an empty one.
 *
 * An append that finds no memory, would pass `limit`, or is refused by the payer, is dropped and sets
 * `failed`. The flag stays, so a writer appends freely and its owner checks once, before using the contents.
 */
#pragma once

#include <stdarg.h>

#include "base/bytes.h"
#include "base/compiler.h"

/* Whoever answers for the memory that a buffer or an arena is about to allocate. */
struct payer {
    /* Returns by how many bytes the memory may grow, from `least` to `wished`, or 0 to refuse. */
    size_t (*pay)(struct payer *payer, size_t least, size_t wished);
};

struct buffer {
    char *memory;
    size_t start, end, capacity; /* the contents are memory[start, end) */
    size_t limit;                /* the most that it grows to hold; 0: no limit */
    struct payer *payer;         /* is asked before it grows; or NULL */
    bool failed;
    bool takes_attachments; /* it is the text of a struct output */
};

static inline size_t buffer_length(const struct buffer *buffer) {
    return buffer->end - buffer->start;
}

/* Valid until the next append. */
static inline struct bytes buffer_contents(const struct buffer *buffer) {
    return (struct bytes){buffer->memory ? buffer->memory + buffer->start : "", buffer_length(buffer)};
}

char *buffer_grow(struct buffer *buffer, size_t room);

/* Moves the contents to the front of memory of just this size, which is more than their length. */
void buffer_resize(struct buffer *buffer, size_t capacity);

/* The same for less memory than it has, which cannot fail. */
void buffer_shrink(struct buffer *buffer, size_t capacity);

/* Where `room` more bytes can be written, or NULL. buffer_commit then says how many were. */
static inline char *buffer_reserve(struct buffer *buffer, size_t room) {
    if (LIKELY(buffer->capacity - buffer->end > room)) return buffer->memory + buffer->end;
    return buffer_grow(buffer, room);
}

static inline void buffer_commit(struct buffer *buffer, size_t length) {
    buffer->end += length;
}

static inline void buffer_append(struct buffer *buffer, const void *data, size_t length) {
    char *at = buffer_reserve(buffer, length);
    if (UNLIKELY(!at)) return;
    bytes_copy(at, (struct bytes){data, length});
    buffer_commit(buffer, length);
}

static inline void buffer_append_bytes(struct buffer *buffer, struct bytes bytes) {
    buffer_append(buffer, bytes.data, bytes.length);
}

static inline void buffer_append_text(struct buffer *buffer, const char *text) {
    buffer_append(buffer, text, strlen(text));
}

void buffer_printf(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2, 3);
void buffer_vprintf(struct buffer *buffer, const char *format, va_list values) PRINTF_LIKE(2, 0);

/* Drops `length` bytes from the front. */
static inline void buffer_consume(struct buffer *buffer, size_t length) {
    buffer->start += length;
    if (buffer->start == buffer->end) buffer->start = buffer->end = 0;
}

/* Keeps the first `length` bytes. */
static inline void buffer_truncate(struct buffer *buffer, size_t length) {
    buffer->end = buffer->start + length;
}

/* Empties it, forgets a failure and keeps the memory. */
static inline void buffer_clear(struct buffer *buffer) {
    buffer->start = buffer->end = 0;
    buffer->failed = false;
}

/* Leaves an empty buffer with the same limit and payer. */
void buffer_free(struct buffer *buffer);
