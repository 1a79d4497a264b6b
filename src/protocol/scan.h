/* Finding the first byte of some kind, sixteen bytes at a time. The compiler's vector types turn into SSE2
 * or NEON, and into plain code elsewhere. */
#pragma once

#include <endian.h>
#include <stdint.h>
#include <string.h>

enum { SCAN_BYTES = 16 };

typedef unsigned char scan_chunk __attribute__((vector_size(SCAN_BYTES)));
typedef signed char scan_hits __attribute__((vector_size(SCAN_BYTES)));

/* Compares all the bytes at once, as in `(chunk == ' ') | (chunk == '\t')`. */
typedef scan_hits scan_test(scan_chunk chunk);

/* The index of the first hit in the SCAN_BYTES bytes at `at`, or SCAN_BYTES. */
static inline __attribute__((always_inline)) int scan_chunk_at(const char *at, scan_test *test) {
    scan_chunk chunk;
    memcpy(&chunk, at, sizeof chunk);
    scan_hits hits = test(chunk);
    uint64_t halves[2];
    memcpy(halves, &hits, sizeof halves);
    if (halves[0]) return __builtin_ctzll(le64toh(halves[0])) >> 3;
    if (halves[1]) return 8 + (__builtin_ctzll(le64toh(halves[1])) >> 3);
    return SCAN_BYTES;
}

/* The first byte in [at, end) that `test` hits, or `end`. It reads nothing outside that range. */
static inline __attribute__((always_inline)) const char *scan_until(const char *at, const char *end,
                                                                    scan_test *test) {
    if (end - at < SCAN_BYTES) {
        while (at < end && !test((scan_chunk){(unsigned char)*at})[0]) at++;
        return at;
    }
    const char *last = end - SCAN_BYTES;
    for (; at < last; at += SCAN_BYTES) {
        int index = scan_chunk_at(at, test);
        if (index < SCAN_BYTES) return at + index;
    }
    /* The last chunk overlaps bytes that are known to have no hit. */
    return last + scan_chunk_at(last, test);
}
