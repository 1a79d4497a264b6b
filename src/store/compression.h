/* Cold strings are compressed when memory runs short; docs/memory.md tells which and when. Lookups decompress
 * them, so most callers never notice. Visitors and observers get a compressed item with its value's length
 * but no data, unless the change that they hear of wrote that value. "Locked" and "Locks" are as in store.h.
 */
#pragma once

#include "base/buffer.h"
#include "store/compression/value.h"
#include "store/store.h"

/* Gives such an item its value, which lasts until the next call with this access. Visitors and observers may
 * call it. False when memory is short. */
bool store_decompress(struct store_access *access, struct store_item *item);

/* ---- The work, for one thread in the background ---- */

struct store_compressor;

/* Whether a compressor has work, or soon may. */
bool store_needs_compressor(struct store *store);

/* The compressor uses the access, so destroy it before detaching that. NULL when memory is short. */
struct store_compressor *store_compressor_create(struct store_access *access);
void store_compressor_destroy(struct store_compressor *compressor);

/* Frees its working memory, until it next needs that. */
void store_compressor_rest(struct store_compressor *compressor);

struct compression_report {
    int64_t cpu_ns;
    uint64_t gained_bytes; /* saved, or made raw for their readers */
    bool trained;          /* a dictionary */
};

/* Locks, but never while zstd runs. Compresses what is cold and makes raw what is hot, for about `budget_ns`.
 * False if it ran out of time. */
bool store_compress(struct store_compressor *compressor, int64_t budget_ns,
                    struct compression_report *report);

/* ---- Saving ---- */

/* For a visitor. If the item is compressed, points its value and its blob at the compressed bytes, and
 * returns true. */
bool store_view_compressed(struct store_item *item);

/* For a visitor that has such a compressed value. Adds the value's dictionary to the set `held`, so that no
 * other dictionary gets its number meanwhile. Returns the dictionary's content, which is empty if the value
 * needs none or `held` had it already. */
struct bytes store_hold_dictionary(struct store_access *access, uint32_t *held, struct bytes stored);
void store_release_dictionaries(struct store_access *access, uint32_t *held);

/* ---- Loading, between store_begin_load and store_end_load ----
 *
 * STORE_NO_MEMORY means only that the system gave none. STORE_FULL also stands for a dictionary or a value
 * that the store cannot take because it is unsound, or because all dictionary numbers are in use. */

/* Starts as all zeros. */
struct compressed_load {
    uint8_t numbers[DICTIONARY_NUMBERS]; /* maps the file's dictionary numbers to the store's */
    uint32_t held;
    struct buffer stored, raw;
    struct store_compressor *compressor;
    size_t bytes_until_next_try;
    bool could_not_compress; /* the system gave store_compress_for_load no memory to work with */
};

enum store_result store_load_dictionary(struct store_access *access, struct compressed_load *load,
                                        unsigned number, struct bytes content);

/* Locked. Like store_put, for a compressed value with a sound header. With compression off the value is
 * stored raw. */
enum store_result store_load_compressed(struct store_access *access, struct compressed_load *load,
                                        const struct store_key *key, struct bytes stored,
                                        struct store_metadata metadata);

/* Locks. Compresses until `bytes` more would fit, or nothing is left to compress. */
void store_compress_for_load(struct store_access *access, struct compressed_load *load, size_t bytes);

void store_end_compressed_load(struct store_access *access, struct compressed_load *load);
