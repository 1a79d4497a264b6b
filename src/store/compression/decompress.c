#include "store/compression/decompress.h"

#include "base/clock.h"
#include "store/compression.h"

enum { MOST_KEPT_SPACE_BYTES = 32 << 10 };

/* Values are stored without zstd's frame header, which is the same for all: the magic number, no optional
 * field, and a window of 8 MiB, which any value fits in. See RFC 8878. */
static const char frame_header[FRAME_HEADER_BYTES] = "\x28\xB5\x2F\xFD\x00\x68";

static struct bytes decode(struct store_access *access, struct bytes stored, struct buffer *space) {
    struct bytes blocks = {stored.data + COMPRESSED_HEADER_BYTES, stored.length - COMPRESSED_HEADER_BYTES};
    size_t length = compressed_raw_length(stored), frame_bytes = FRAME_HEADER_BYTES + blocks.length;
    buffer_clear(space);
    char *raw = buffer_reserve(space, length + frame_bytes);
    if (!access->decoder && zstd_load()) access->decoder = zstd.createDCtx();
    if (!raw || !access->decoder) return (struct bytes){0};

    char *frame = raw + length;
    bytes_copy(bytes_copy(frame, (struct bytes){frame_header, FRAME_HEADER_BYTES}), blocks);
    const struct dictionary *dictionary =
        access->store->memory->dictionaries.each[compressed_dictionary(stored)];
    size_t result = zstd.decompress_usingDDict(access->decoder, raw, length, frame, frame_bytes,
                                               dictionary ? dictionary->prepared : NULL);
    return result == length ? (struct bytes){raw, length} : (struct bytes){0};
}

struct bytes decompress_value(struct store_access *access, struct bytes stored, struct buffer *space) {
    int64_t start_ns = clock_monotonic_ns();
    struct bytes raw = decode(access, stored, space);
    access_count(access, COUNTER_DECOMPRESSIONS);
    counter_add(&access->counters[COUNTER_DECOMPRESSION_NS], (uint64_t)(clock_monotonic_ns() - start_ns));
    return raw;
}

OUT_OF_LINE struct bytes decompress_record(struct store_access *access, const uint8_t *at) {
    struct bytes raw = decompress_value(access, record_value(at), &access->raw_space);
    if (access->raw_space.capacity > MOST_KEPT_SPACE_BYTES) step_add_duty(access, DUTY_RETURN_MEMORY);
    return raw;
}

void decompress_trim_space(struct store_access *access) {
    if (access->raw_space.capacity > MOST_KEPT_SPACE_BYTES) buffer_free(&access->raw_space);
}

void decompress_free(struct store_access *access) {
    if (access->decoder) zstd.freeDCtx(access->decoder);
    buffer_free(&access->raw_space);
}

bool store_decompress(struct store_access *access, struct store_item *item) {
    if (item->value.data || !record_is_compressed(item->record)) return true;
    item->value.data = decompress_record(access, item->record).data;
    return item->value.data != NULL;
}
