#include "base/buffer.h"

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { SMALLEST_CAPACITY = 128 };

static char *fail(struct buffer *buffer) {
    buffer->failed = true;
    return NULL;
}

static void slide_to_front(struct buffer *buffer) {
    size_t length = buffer_length(buffer);
    memmove(buffer->memory, buffer->memory + buffer->start, length);
    buffer->start = 0;
    buffer->end = length;
}

static bool reallocate(struct buffer *buffer, size_t capacity) {
    char *memory = realloc(buffer->memory, capacity);
    if (!memory) return false;
    buffer->memory = memory;
    buffer->capacity = capacity;
    return true;
}

OUT_OF_LINE char *buffer_grow(struct buffer *buffer, size_t room) {
    size_t length = buffer_length(buffer);
    size_t limit = buffer->limit ? buffer->limit : SIZE_MAX / 4;
    if (room > limit || length > limit - room) return fail(buffer);

    /* Sliding only when a fair part is consumed keeps a stream of appends and consumes linear. */
    if (buffer->start > 0 && buffer->start >= length / 2) slide_to_front(buffer);
    size_t needed = buffer->end + room + 1;
    if (needed > buffer->capacity) {
        size_t capacity = buffer->capacity + buffer->capacity / 2;
        if (capacity < needed) capacity = needed;
        if (capacity < SMALLEST_CAPACITY) capacity = SMALLEST_CAPACITY;
        if (buffer->payer) {
            size_t had = buffer->capacity;
            size_t growth =
                buffer->failed ? 0 : buffer->payer->pay(buffer->payer, needed - had, capacity - had);
            if (growth == 0) return fail(buffer);
            capacity = had + growth;
        }
        if (!reallocate(buffer, capacity)) return fail(buffer);
    }
    return buffer->memory + buffer->end;
}

void buffer_resize(struct buffer *buffer, size_t capacity) {
    if (buffer->start > 0) slide_to_front(buffer);
    if (!reallocate(buffer, capacity)) fail(buffer);
}

void buffer_shrink(struct buffer *buffer, size_t capacity) {
    if (buffer->start > 0) slide_to_front(buffer);
    reallocate(buffer, capacity);
}

void buffer_vprintf(struct buffer *buffer, const char *format, va_list values) {
    va_list trial;
    va_copy(trial, values);
    int length = vsnprintf(NULL, 0, format, trial);
    va_end(trial);
    char *at = length < 0 ? fail(buffer) : buffer_reserve(buffer, (size_t)length + 1);
    if (at) buffer_commit(buffer, (size_t)vsnprintf(at, (size_t)length + 1, format, values));
}

void buffer_printf(struct buffer *buffer, const char *format, ...) {
    va_list values;
    va_start(values, format);
    buffer_vprintf(buffer, format, values);
    va_end(values);
}

void buffer_free(struct buffer *buffer) {
    free(buffer->memory);
    *buffer = (struct buffer){.limit = buffer->limit, .payer = buffer->payer};
}
