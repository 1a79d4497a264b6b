/* Taking the text of a request apart. */
#pragma once

#include "base/bytes.h"

static inline bool text_is(struct bytes text, const char *word) {
    return bytes_equal(text, bytes_of(word));
}

/* Returns what comes before the first separator, or everything, and leaves what comes after it. */
static inline struct bytes text_take(struct bytes *text, char separator) {
    const char *at = memchr(text->data, separator, text->length);
    struct bytes taken = {text->data, at ? (size_t)(at - text->data) : text->length};
    size_t used = taken.length + (at != NULL);
    *text = (struct bytes){text->data + used, text->length - used};
    return taken;
}

/* Whether every byte is a letter, a digit or one of `others`. */
static inline bool text_is_made_of(struct bytes text, const char *others) {
    for (size_t i = 0; i < text.length; i++) {
        int byte = byte_to_lower(text.data[i]);
        bool is_alphanumeric = (byte >= 'a' && byte <= 'z') || (byte >= '0' && byte <= '9');
        if (!is_alphanumeric && (byte == 0 || !strchr(others, byte))) return false;
    }
    return true;
}

static inline bool text_is_blank(char byte) {
    return byte == ' ' || byte == '\t';
}

/* Without the spaces and tabs around it. */
static inline struct bytes text_trim(struct bytes text) {
    while (text.length && text_is_blank(text.data[0])) text = (struct bytes){text.data + 1, text.length - 1};
    while (text.length && text_is_blank(text.data[text.length - 1])) text.length--;
    return text;
}
