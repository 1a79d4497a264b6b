#include "protocol/key_guess.h"

#include "base/arithmetic.h"
#include "protocol/memcached_binary.h"

static struct bytes after(struct bytes text, char separator) {
    const char *found = memchr(text.data, separator, text.length);
    size_t skipped = found ? (size_t)(found - text.data) + 1 : text.length;
    return (struct bytes){text.data + skipped, text.length - skipped};
}

static struct bytes first_word(struct bytes text) {
    size_t length = 0;
    while (length < text.length && (unsigned char)text.data[length] > ' ') length++;
    return (struct bytes){text.data, length};
}

static struct bytes binary_key(struct bytes input) {
    enum { KEY_LENGTH_LOW_BYTE = 3, EXTRAS_LENGTH = 4 };
    if (input.length < MEMCACHED_HEADER_BYTES) return (struct bytes){0};
    size_t start = MEMCACHED_HEADER_BYTES + (size_t)(unsigned char)input.data[EXTRAS_LENGTH];
    size_t length = (unsigned char)input.data[KEY_LENGTH_LOW_BYTE];
    return start + length <= input.length ? (struct bytes){input.data + start, length} : (struct bytes){0};
}

struct bytes key_guess(struct bytes input) {
    enum { RESP_LINES_BEFORE_KEY = 4 };
    if ((unsigned char)input.data[0] == MEMCACHED_REQUEST_MAGIC) return binary_key(input);
    if (input.data[0] != '*') return first_word(after(input, ' '));
    for (int i = 0; i < RESP_LINES_BEFORE_KEY; i++) input = after(input, '\n');
    return (struct bytes){input.data, size_excess(input.length - after(input, '\n').length, 2)};
}
