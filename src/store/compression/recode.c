#include "store/compression/recode.h"

#include "store/compression/decompress.h"
#include "store/reclaim/admission.h"
#include "store/shard/lock.h"

enum { LEAST_SAVED_BYTES = 16, MOST_KEPT_RESULT_BYTES = 256 << 10 };

/* Compressed values come in all sizes, and each size class in use has a half-empty slab. So a small cache
 * rounds their capacities up to fewer classes. */
size_t recoding_blob_capacity(const struct store *store, size_t length) {
    enum { SMALL_CACHE_BYTES = 64 << 20, CLASS_BITS = 3 };
    size_t last = sizeof(struct blob) + length - 1;
    size_t capacity = (last | (((size_t)1 << (floor_log2(last) - CLASS_BITS)) - 1)) + 1 - sizeof(struct blob);
    bool is_small = store->limits.max_memory && store->limits.max_memory < SMALL_CACHE_BYTES;
    return is_small && heap_uses_a_slot_for(&store->memory->heap, capacity) ? capacity : length;
}

/* Roughly what a new dictionary takes, with zstd's tables for it. */
static size_t dictionary_room_bytes(const struct store *store) {
    enum { FIXED_BYTES = 128 << 10, LIMIT_SHARE = 128, COPIES = 4 };
    return FIXED_BYTES + size_min(store->limits.max_memory / LIMIT_SHARE, COPIES * LONGEST_DICTIONARY_BYTES);
}

void recoding_take(struct recoding *recoding, const struct store *store, const uint8_t *at, uint64_t hash) {
    struct taken_value taken = {.hash = hash, .old = record_value(at), .blob = record_blob(at)};
    if (taken.blob) {
        blob_hold(taken.blob);
    } else {
        /* Reserve room for the whole batch at once, since earlier copies must not move. */
        size_t room = RECODE_USUAL_BYTES + RECORD_MAX_INSIDE_VALUE_BYTES - buffer_length(&recoding->copies);
        char *copy = buffer_reserve(&recoding->copies, room);
        if (!copy) return;
        buffer_append_bytes(&recoding->copies, taken.old);
        taken.old.data = copy;
    }
    recoding->flushes = store->memory->encoder.flushes;
    recoding->max_memory = store->limits.max_memory;
    recoding->has_room_for_dictionary =
        !budget_keeps_any(&store->budget) ||
        store_bytes(store) + dictionary_room_bytes(store) <= store->budget.watermark_bytes;
    recoding->bytes += taken.old.length;
    recoding->values[recoding->count++] = taken;
}

static void empty(struct recoding *recoding, struct store *store) {
    while (recoding->count > 0) blob_release(recoding->values[--recoding->count].blob);
    recoding->bytes = 0;
    dictionaries_release_all(&store->memory->dictionaries, &recoding->held);
    buffer_clear(&recoding->copies);
    buffer_clear(&recoding->results);
    if (recoding->results.capacity > MOST_KEPT_RESULT_BYTES) buffer_free(&recoding->results);
}

void recoding_free(struct recoding *recoding) {
    buffer_free(&recoding->copies);
    buffer_free(&recoding->results);
}

/* ---- Putting back. The shard is locked. ---- */

/* Like a read that moves a record, recoding may use the room above the watermark. If it takes more, unlocking
 * evicts. */
static struct shard *lock_for_growth(struct store_access *access, uint64_t hash) {
    struct shard *shard = lock_stripe(access, stripe_of(hash));
    admission_begin_move(access);
    return shard;
}

/* The item's record, if its value is still the one that was taken. A blob does not change while it is held,
 * so for a blob the same address is proof. */
static struct slot_ref find_unchanged(const struct shard *shard, const struct taken_value *taken,
                                      enum value_kind new_kind) {
    struct slot_ref ref = shard_find_hash(shard, taken->hash);
    if (!ref.at || record_kind(ref.at) != (new_kind == KIND_STRING ? KIND_COMPRESSED : KIND_STRING))
        return (struct slot_ref){0};
    struct bytes value = record_value(ref.at);
    bool is_same =
        value.data == taken->old.data ? value.length == taken->old.length : bytes_equal(value, taken->old);
    return is_same ? ref : (struct slot_ref){0};
}

static bool has_room_inside(const struct shard *shard, struct slot_ref ref, size_t bytes) {
    return bytes <= RECORD_MAX_INSIDE_VALUE_BYTES &&
           segments_can_refit(&shard->segments, *ref.slot, record_bytes(ref.at),
                              record_value_offset(ref.at) + bytes);
}

/* Making room for the blob may move records. NULL if the limit leaves no room. */
static struct blob *create_blob(struct store_access *access, const struct taken_value *taken,
                                size_t old_weight) {
    const struct store *store = access->store;
    struct heap *heap = &store->memory->heap;
    struct need need = {.blob_capacity = recoding_blob_capacity(store, taken->new.length),
                        .freed_bytes = heap_uses_a_slot_for(heap, old_weight) ? 0 : old_weight};
    pins_add_latest(&access->pins, taken->hash);
    admission_make_room(access, &need);
    size_t growth = size_excess(heap_pages_needed_bytes(heap, need.blob_capacity), need.freed_bytes);
    size_t limit = store->limits.max_memory;
    if (growth && limit && store_bytes(store) + growth > size_max(limit, access->admission.goal_bytes))
        return NULL;
    struct blob *blob = heap_create_stored(heap, need.blob_capacity, taken->hash);
    if (blob) bytes_copy(blob_data(blob), taken->new);
    return blob;
}

static bool put_back(struct store_access *access, struct shard *shard, struct taken_value *taken,
                     enum value_kind kind) {
    struct slot_ref ref = find_unchanged(shard, taken, kind);
    if (!ref.at) return false;
    struct blob *blob = NULL;
    if (!has_room_inside(shard, ref, taken->new.length)) {
        size_t weight =
            heap_weight_for(&shard->memory->heap, recoding_blob_capacity(access->store, taken->new.length));
        size_t old_weight = record_blob_weight(ref.at);
        if (kind == KIND_COMPRESSED && weight + LEAST_SAVED_BYTES > old_weight) return false;
        if (!(blob = create_blob(access, taken, old_weight))) return false;
        ref = find_unchanged(shard, taken, kind);
        if (!ref.at || !has_room_inside(shard, ref, sizeof(struct outside_value))) {
            blob_unstore(blob);
            return false;
        }
    }
    struct blob *old_blob = record_blob(ref.at);
    struct usage old_usage = usage_of_record(&access->store->budget, ref.at);
    shard_recode(shard, ref, kind, taken->new, blob);
    usage_release(access->store, usage_minus(old_usage, usage_of_record(&access->store->budget, ref.at)));
    /* Our reference goes before the item's. In the other order the blob would be loose for a moment, and not
     * count against the limit. */
    blob_release(taken->blob);
    taken->blob = NULL;
    if (old_blob) blob_unstore(old_blob);
    return true;
}

/* ---- The two ways ---- */

/* False if none was tried. */
static bool compress_values(struct recoding *recoding, struct encoder *encoder, bool *trained) {
    size_t room = 0;
    for (size_t i = 0; i < recoding->count; i++) room += encoder_bound(recoding->values[i].old.length);
    char *out = room ? buffer_reserve(&recoding->results, room) : NULL;
    if (!out || !encoder_begin(encoder, recoding->flushes, recoding->max_memory)) return false;
    for (size_t i = 0; i < recoding->count; i++) {
        struct taken_value *taken = &recoding->values[i];
        taken->new = (struct bytes){out, encoder_compress(encoder, taken->old, out, &recoding->held)};
        out += taken->new.length;
    }
    *trained |= encoder_end(encoder, recoding->has_room_for_dictionary);
    return true;
}

size_t recoding_compress(struct recoding *recoding, struct store_access *access, bool *trained) {
    struct store *store = access->store;
    size_t saved_bytes = 0;
    if (compress_values(recoding, &store->memory->encoder, trained)) {
        struct shard *shard = lock_for_growth(access, recoding->values->hash);
        bool is_wanted = store->limits.compresses && store->memory->encoder.flushes == recoding->flushes;
        for (size_t i = 0; is_wanted && i < recoding->count; i++) {
            struct taken_value *taken = &recoding->values[i];
            if (!taken->new.length || !put_back(access, shard, taken, KIND_COMPRESSED)) continue;
            access_count(access, COUNTER_COMPRESSIONS);
            saved_bytes += taken->old.length - taken->new.length;
        }
        store_unlock(access);
    }
    empty(recoding, store);
    return saved_bytes;
}

size_t recoding_make_raw(struct recoding *recoding, struct store_access *access, uint64_t hash,
                         size_t most_bytes) {
    struct store *store = access->store;
    const uint8_t *at = shard_find_hash(lock_stripe(access, stripe_of(hash)), hash).at;
    if (at && record_is_compressed(at) && compressed_raw_length(record_value(at)) <= most_bytes) {
        recoding_take(recoding, store, at, hash);
        dictionaries_hold(&store->memory->dictionaries, &recoding->held,
                          compressed_dictionary(record_value(at)));
    }
    store_unlock(access);

    struct taken_value *taken = recoding->values;
    size_t length = 0;
    if (recoding->count && (taken->new = decompress_value(access, taken->old, &recoding->results)).data) {
        if (put_back(access, lock_for_growth(access, hash), taken, KIND_STRING)) length = taken->new.length;
        store_unlock(access);
    }
    empty(recoding, store);
    return length;
}
