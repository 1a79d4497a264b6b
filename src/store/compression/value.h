/* A compressed string, in memory and in snapshots:
 *
 *   | dictionary's number 1 | raw length 3 | the blocks of a zstd frame |
 *
 * The frame's own header is left out, since decompress.c can supply one that fits every value. */
#pragma once

#include <stdint.h>

#include "base/bytes.h"

enum {
    COMPRESSED_HEADER_BYTES = 4,
    FRAME_HEADER_BYTES = 6, /* of a zstd frame with no optional field */
    /* A shorter value would save too little. A longer one would keep its shard locked too long while a read
     * decompresses it. */
    SHORTEST_COMPRESSED_BYTES = 96,
    LONGEST_COMPRESSED_BYTES = 4 << 20,
    NO_DICTIONARY = 0,
    DICTIONARY_NUMBERS = 32,
    LONGEST_DICTIONARY_BYTES = 96 << 10,
};

static inline unsigned compressed_dictionary(struct bytes stored) {
    return (uint8_t)stored.data[0];
}

static inline size_t compressed_raw_length(struct bytes stored) {
    uint32_t header = 0;
    memcpy(&header, stored.data, sizeof header);
    return header >> 8;
}

static inline void compressed_set_header(char *stored, unsigned dictionary, size_t raw_length) {
    uint32_t header = (uint32_t)raw_length << 8 | dictionary;
    memcpy(stored, &header, sizeof header);
}

/* Validates the header of untrusted bytes. Only decompressing shows whether the rest is sound. */
static inline bool compressed_header_is_sound(struct bytes stored) {
    return stored.length > COMPRESSED_HEADER_BYTES && compressed_dictionary(stored) < DICTIONARY_NUMBERS &&
           compressed_raw_length(stored) > stored.length &&
           compressed_raw_length(stored) <= LONGEST_COMPRESSED_BYTES;
}
