/* Compresses strings, or makes them raw again. A batch of values is taken with their shard locked, recoded
 * with nothing locked, and put back if the items have not changed meanwhile. An item keeps its place in the
 * eviction order, and observers hear nothing. */
#pragma once

#include "store/shard/state.h"

enum { RECODE_MOST_VALUES = 32, RECODE_USUAL_BYTES = 64 << 10 };

/* Values of one shard. All zeros is an empty one. */
struct recoding {
    size_t count, bytes;
    struct taken_value {
        uint64_t hash;
        struct bytes old, new;
        struct blob *blob; /* holds `old`; without one it is a copy */
    } values[RECODE_MOST_VALUES];
    uint64_t flushes;
    size_t max_memory;
    bool has_room_for_dictionary;
    dictionary_set held;
    struct buffer copies, results;
};

static inline bool recoding_is_full(const struct recoding *recoding) {
    return recoding->count == RECODE_MOST_VALUES || recoding->bytes >= RECODE_USUAL_BYTES;
}

/* Adds a record's value to a batch that is not full. The shard is locked. */
void recoding_take(struct recoding *recoding, const struct store *store, const uint8_t *at, uint64_t hash);

/* Locks. Compresses the batch, and leaves it empty. Returns the bytes saved. */
size_t recoding_compress(struct recoding *recoding, struct store_access *access, bool *trained);

/* Locks. Makes the item with this hash raw, unless its value is longer than `most_bytes`. Returns that
 * length, or 0. */
size_t recoding_make_raw(struct recoding *recoding, struct store_access *access, uint64_t hash,
                         size_t most_bytes);

/* The capacity of the blob for a recoded value of this length. */
size_t recoding_blob_capacity(const struct store *store, size_t length);

void recoding_free(struct recoding *recoding);
