/* Compressed values go into a snapshot, and come back from it, without being decompressed. */
#include <errno.h>

#include "store/compression/compressor.h"
#include "store/compression/decompress.h"
#include "store/compression/recode.h"
#include "store/keyspace/write.h"

/* After a search that found nothing to compress, this share of max_memory is loaded before the next search.
 */
enum { RETRY_SHARE = 256 };

bool store_view_compressed(struct store_item *item) {
    if (!record_is_compressed(item->record)) return false;
    item->value = record_value(item->record);
    item->blob = record_blob(item->record);
    return true;
}

struct bytes store_hold_dictionary(struct store_access *access, uint32_t *held, struct bytes stored) {
    struct dictionaries *dictionaries = &access->store->memory->dictionaries;
    unsigned number = compressed_dictionary(stored);
    return dictionaries_hold(dictionaries, held, number) ? dictionaries_content(dictionaries, number)
                                                         : bytes_of("");
}

void store_release_dictionaries(struct store_access *access, uint32_t *held) {
    dictionaries_release_all(&access->store->memory->dictionaries, held);
}

/* zstd fails in the same way for bad bytes as for a failed malloc, so errno, cleared before, tells which. */
static enum store_result why_zstd_failed(void) {
    return errno == ENOMEM ? STORE_NO_MEMORY : STORE_FULL;
}

enum store_result store_load_dictionary(struct store_access *access, struct compressed_load *load,
                                        unsigned number, struct bytes content) {
    struct shard_memory *memory = access->store->memory;
    errno = 0;
    load->numbers[number] = (uint8_t)dictionaries_add(&memory->dictionaries, &load->held, content);
    if (load->numbers[number] == NO_DICTIONARY) return why_zstd_failed();
    if (access->store->limits.compresses) encoder_adopt(&memory->encoder, load->numbers[number]);
    return STORE_OK;
}

enum store_result store_load_compressed(struct store_access *access, struct compressed_load *load,
                                        const struct store_key *key, struct bytes stored,
                                        struct store_metadata metadata) {
    unsigned in_file = compressed_dictionary(stored), number = load->numbers[in_file];
    buffer_clear(&load->stored);
    buffer_append_bytes(&load->stored, stored);
    if (load->stored.failed || !zstd_load()) return STORE_NO_MEMORY;
    if (in_file != NO_DICTIONARY && number == NO_DICTIONARY) return STORE_FULL;
    compressed_set_header(load->stored.memory, number, compressed_raw_length(stored));
    stored = buffer_contents(&load->stored);
    if (!access->store->limits.compresses) {
        errno = 0;
        struct bytes raw = decompress_value(access, stored, &load->raw);
        return raw.data ? store_put(access, key, raw, metadata, CAUSE_SET) : why_zstd_failed();
    }
    struct write write = {
        .cursor = cursor_find(access, key),
        .record = {key->name, stored, metadata, .database = key->database, .kind = KIND_COMPRESSED}};
    write_plan_value(&write, stored, recoding_blob_capacity(access->store, stored.length));
    enum store_result result = write_item(&write);
    if (result == STORE_OK) write_report(&write.cursor, &(struct store_change){.cause = CAUSE_SET});
    return result;
}

void store_compress_for_load(struct store_access *access, struct compressed_load *load, size_t bytes) {
    load->bytes_until_next_try = size_excess(load->bytes_until_next_try, bytes);
    if (load->bytes_until_next_try || !compressor_is_due_in_load(access->store, bytes)) return;
    uint64_t compressions = counter_read(&access->counters[COUNTER_COMPRESSIONS]);
    errno = 0;
    if (!load->compressor) load->compressor = store_compressor_create(access);
    while (load->compressor && compressor_step_for_load(load->compressor, bytes)) continue;
    load->could_not_compress |=
        errno == ENOMEM && compressions == counter_read(&access->counters[COUNTER_COMPRESSIONS]);
    if (compressor_is_due_in_load(access->store, bytes))
        load->bytes_until_next_try = access->store->limits.max_memory / RETRY_SHARE;
}

void store_end_compressed_load(struct store_access *access, struct compressed_load *load) {
    store_release_dictionaries(access, &load->held);
    store_compressor_destroy(load->compressor);
    buffer_free(&load->stored);
    buffer_free(&load->raw);
}
