#include "store/compression/decompress.h"

#include "base/clock.h"
#include "store/compression.h"

enum { MOST_KEPT_SPACE_BYTES = 32 << 10 };

struct bytes decompress_value(struct store_access *access, struct bytes stored, struct buffer *space) {
    int64_t start_ns = clock_monotonic_ns();
    struct bytes raw =
        decoder_decompress(&access->decoder, &access->store->memory->dictionaries, stored, space);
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

bool store_decompress(struct store_access *access, struct store_item *item) {
    if (item->value.data || !record_is_compressed(item->record)) return true;
    item->value.data = decompress_record(access, item->record).data;
    return item->value.data != NULL;
}
