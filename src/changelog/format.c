#include "changelog/format.h"

#include <xxhash.h>

#define FILE_MAGIC "mayfly\r\n"

/* Magic, version and a checksum of those two: the part of the header that no later version may change. */
enum { MAGIC_BYTES = 8, VERSION_END = 12, PREAMBLE_BYTES = 16 };

enum { FILE_CHECKED_BYTES = FILE_HEADER_BYTES - 8, BLOCK_CHECKED_BYTES = BLOCK_HEADER_BYTES - 8 };

void file_header_encode(char out[FILE_HEADER_BYTES], const struct file_header *header) {
    char *at = bytes_copy(out, bytes_of(FILE_MAGIC));
    at = format_put_32(at, header->version);
    at = format_put_32(at, (uint32_t)XXH3_64bits(out, VERSION_END));
    at = format_put_32(at, header->kind);
    at = format_put_32(at, header->flags);
    at = format_put_64(at, header->generation);
    at = format_put_64(at, (uint64_t)header->written_unix_ms);
    at = format_put_64(at, header->previous_generation);
    at = format_put_64(at, header->needed_blocks);
    at = format_put_64(at, header->items);
    at = format_put_64(at, header->change_blocks);
    at = format_put_64(at, header->blocks_end);
    format_put_64(at, XXH3_64bits(out, FILE_CHECKED_BYTES));
}

enum header_state file_header_decode(struct bytes start_of_file, struct file_header *header) {
    const char *in = start_of_file.data;
    if (start_of_file.length < PREAMBLE_BYTES || !bytes_start_with(start_of_file, bytes_of(FILE_MAGIC)) ||
        format_get_32(in + VERSION_END) != (uint32_t)XXH3_64bits(in, VERSION_END))
        return HEADER_DAMAGED;

    uint32_t version = format_get_32(in + MAGIC_BYTES);
    if (version > FORMAT_VERSION) {
        header->version = version;
        return HEADER_NEWER;
    }
    if (version == 0 || start_of_file.length < FILE_HEADER_BYTES ||
        format_get_64(in + FILE_CHECKED_BYTES) != XXH3_64bits(in, FILE_CHECKED_BYTES))
        return HEADER_DAMAGED;

    *header = (struct file_header){
        .version = version,
        .kind = format_get_32(in + 16),
        .flags = format_get_32(in + 20),
        .generation = format_get_64(in + 24),
        .written_unix_ms = (int64_t)format_get_64(in + 32),
        .previous_generation = format_get_64(in + 40),
        .needed_blocks = format_get_64(in + 48),
        .items = format_get_64(in + 56),
        .change_blocks = format_get_64(in + 64),
        .blocks_end = format_get_64(in + 72),
    };
    return HEADER_SOUND;
}

void block_header_encode(char out[BLOCK_HEADER_BYTES], const struct block_header *header, uint64_t offset) {
    char *at = bytes_copy(out, bytes_of(BLOCK_MAGIC));
    *at++ = (char)header->kind;
    at = format_put_32(at, header->length);
    at = format_put_64(at, header->change_blocks_before);
    at = format_put_64(at, header->checksum);
    format_put_64(at, XXH3_64bits_withSeed(out, BLOCK_CHECKED_BYTES, offset));
}

bool block_header_decode(const char in[BLOCK_HEADER_BYTES], uint64_t offset, struct block_header *header) {
    if (!bytes_start_with((struct bytes){in, BLOCK_HEADER_BYTES}, bytes_of(BLOCK_MAGIC))) return false;
    char kind = in[3];
    if (kind != BLOCK_ITEMS && kind != BLOCK_CHANGES && kind != BLOCK_SYNCED && kind != BLOCK_CLOSED)
        return false;
    if (format_get_64(in + BLOCK_CHECKED_BYTES) != XXH3_64bits_withSeed(in, BLOCK_CHECKED_BYTES, offset))
        return false;
    *header = (struct block_header){
        .kind = (enum block_kind)kind,
        .length = format_get_32(in + 4),
        .change_blocks_before = format_get_64(in + 8),
        .checksum = format_get_64(in + 16),
    };
    return true;
}

uint64_t block_checksum(struct bytes payload) {
    return XXH3_64bits(payload.data, payload.length);
}
