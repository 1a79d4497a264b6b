/* A view of bytes that someone else owns. They may contain NULs, and are not NUL-terminated. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <string.h>
#include <strings.h>

struct bytes {
    const char *data;
    size_t length;
};

static inline struct bytes bytes_of(const char *text) {
    return (struct bytes){text, strlen(text)};
}

static inline bool bytes_equal(struct bytes a, struct bytes b) {
    return a.length == b.length && (a.length == 0 || memcmp(a.data, b.data, a.length) == 0);
}

/* Like bytes_equal, but compares 16 to 32 bytes, as most keys have, without a call to memcmp. */
static inline bool bytes_equal_short(struct bytes a, struct bytes b) {
    enum { PIECE = 16 };
    size_t last = a.length - PIECE;
    if (a.length != b.length || last > PIECE) return bytes_equal(a, b);
    return memcmp(a.data, b.data, PIECE) == 0 && memcmp(a.data + last, b.data + last, PIECE) == 0;
}

static inline bool bytes_start_with(struct bytes text, struct bytes prefix) {
    return text.length >= prefix.length && bytes_equal((struct bytes){text.data, prefix.length}, prefix);
}

static inline int byte_to_lower(char byte) {
    return byte >= 'A' && byte <= 'Z' ? byte - 'A' + 'a' : byte;
}

/* Whether `text` is `word`, in any ASCII letter case. */
static inline bool bytes_are_word(struct bytes text, const char *word) {
    size_t length = strlen(word);
    if (text.length != length) return false;
    for (size_t i = 0; i < length; i++)
        if (byte_to_lower(text.data[i]) != byte_to_lower(word[i])) return false;
    return true;
}

/* Takes `length` bytes off the front. NULL if fewer are left. */
static inline const char *bytes_take(struct bytes *input, size_t length) {
    if (input->length < length) return NULL;
    const char *taken = input->data;
    *input = (struct bytes){taken + length, input->length - length};
    return taken;
}

/* Unlike memcpy, accepts an empty view whose data is NULL. Returns the end of the copy. */
static inline char *bytes_copy(char *to, struct bytes from) {
    if (from.length) memcpy(to, from.data, from.length);
    return to + from.length;
}

static inline int bytes_compare(struct bytes one, struct bytes other) {
    size_t common = one.length < other.length ? one.length : other.length;
    int order = common ? memcmp(one.data, other.data, common) : 0;
    return order ? order : (one.length > other.length) - (one.length < other.length);
}

/* For qsort, on an array of struct bytes. */
static inline int bytes_sort_order(const void *one, const void *other) {
    return bytes_compare(*(const struct bytes *)one, *(const struct bytes *)other);
}
