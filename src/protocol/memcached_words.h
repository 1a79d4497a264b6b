/* The words and numbers of a memcached command line. */
#pragma once

#include "base/number.h"
#include "protocol/memcached.h"
#include "protocol/scan.h"

static inline scan_hits memcached_test_space(scan_chunk chunk) {
    return chunk == ' ';
}

/* Takes the next word off the front of `text`. It is empty if none is left. Only spaces part words. */
static inline struct bytes memcached_take_word(struct bytes *text) {
    const char *start = text->data;
    const char *end = start + text->length;
    while (start < end && *start == ' ') start++;
    const char *stop = scan_until(start, end, memcached_test_space);
    *text = (struct bytes){stop, (size_t)(end - stop)};
    return (struct bytes){start, (size_t)(stop - start)};
}

static inline bool memcached_parse_unsigned(struct bytes word, uint64_t most, uint64_t *number) {
    if (word.length && word.data[0] == '+') word = (struct bytes){word.data + 1, word.length - 1};
    return number_parse_unsigned(word, number) && *number <= most;
}

/* Seconds, few enough that no sum of them in milliseconds overflows. */
static inline bool memcached_parse_exptime(struct bytes word, int64_t *exptime) {
    bool is_negative = word.length && word.data[0] == '-';
    if (is_negative) word = (struct bytes){word.data + 1, word.length - 1};
    uint64_t seconds = 0;
    if (!memcached_parse_unsigned(word, INT64_MAX / 2000, &seconds)) return false;
    *exptime = is_negative ? -(int64_t)seconds : (int64_t)seconds;
    /* libmemcached prints a negative time as an unsigned one of 32 bits. */
    if (*exptime <= UINT32_MAX && *exptime > UINT32_MAX - MEMCACHED_MAX_RELATIVE_SECONDS)
        *exptime -= (int64_t)UINT32_MAX + 1;
    return true;
}
