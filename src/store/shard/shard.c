#include "store/shard/shard.h"

enum { RECORDS_AHEAD = 12 };

void shard_init(struct shard *shard, struct shard_memory *memory, unsigned bits) {
    shard->memory = memory;
    shard->bits = bits;
    shard->bases = NULL;
    segments_init(&shard->segments, MOST_SEGMENTS);
    shard_publish(shard);
}

static void swap_bytes(void *one, void *other, size_t bytes) {
    char kept[sizeof(struct shard)];
    memcpy(kept, one, bytes);
    memcpy(one, other, bytes);
    memcpy(other, kept, bytes);
}

static void swap_counters(struct counter *one, struct counter *other) {
    uint64_t kept = counter_read(one);
    counter_set(one, counter_read(other));
    counter_set(other, kept);
}

void shard_swap(struct shard *one, struct shard *other) {
    swap_bytes(&one->segments, &other->segments, sizeof *one - offsetof(struct shard, segments));
    if (!one->memory) one->memory = other->memory;
    if (!other->memory) other->memory = one->memory;
    one->bases = one->segments.bases;
    other->bases = other->segments.bases;
    one->flushed = atomic_exchange(&other->flushed, one->flushed);
    for (size_t i = 0; i < STORE_DATABASES; i++) {
        if (!one->indexes[i] && !other->indexes[i]) continue;
        one->indexes[i] = atomic_exchange(&other->indexes[i], one->indexes[i]);
        swap_counters(&one->databases[i].items, &other->databases[i].items);
        swap_counters(&one->databases[i].deadlines, &other->databases[i].deadlines);
        swap_counters(&one->databases[i].weight, &other->databases[i].weight);
        swap_counters(&one->databases[i].undated_weight, &other->databases[i].undated_weight);
    }
    swap_counters(&one->compressed_items, &other->compressed_items);
    swap_counters(&one->saved_bytes, &other->saved_bytes);
    for (size_t queue = 0; queue < QUEUE_COUNT; queue++)
        swap_counters(&one->summary.head_stamps[queue], &other->summary.head_stamps[queue]);
    shard_publish(one);
    shard_publish(other);
}

void shard_publish(struct shard *shard) {
    struct shard_summary *summary = &shard->summary;
    for (size_t queue = 0; queue < QUEUE_COUNT; queue++)
        counter_set(&summary->queue_bytes[queue], shard->sizes.bytes[queue]);
    counter_set(&summary->probation_target_bytes, shard->policy.probation_target_bytes);
    counter_set(&summary->earliest_ms, (uint64_t)shard->segments.earliest_ms);
    counter_set(&summary->spare_bytes, segments_spare_bytes(&shard->segments));
    counter_set(&summary->items, shard->sizes.items);
    counter_set(&summary->is_untidy, true);
}

bool shard_confirm_head(struct shard *shard, enum queue_id queue) {
    uint32_t head = segments_head(&shard->segments, queue);
    if (head == NO_LOCATION) return false;
    uint64_t stamp = (uint64_t)segments_stamp(&shard->segments, head);
    if (stamp == counter_read(&shard->summary.head_stamps[queue])) return true;
    counter_set(&shard->summary.head_stamps[queue], stamp);
    return false;
}

/* ---- Finding ---- */

HOT_PATH void shard_gather(const struct shard *shard, uint16_t number, uint32_t *offset, uint32_t end,
                           struct record_batch *batch) {
    const uint8_t *base = shard->bases[number];
    uint32_t next = *offset;
    size_t count = 0;
    while (count < BATCH_RECORDS && next < end) {
        const uint8_t *at = base + next;
        if (record_is_gap(at)) {
            next += (uint32_t)gap_bytes(at);
            continue;
        }
        /* If the records have one size, the first header of the next batch lies here. */
        __builtin_prefetch(at + BATCH_RECORDS * record_bytes(at));
        batch->locations[count] = location_make(number, next);
        batch->hashes[count] = shard_hash(shard, at);
        index_prefetch(shard_index(shard, record_database(at)), batch->hashes[count++]);
        next += (uint32_t)record_bytes(at);
    }
    batch->count = count;
    *offset = next;
}

HOT_PATH void shard_hash_locations(const struct shard *shard, const uint32_t *locations, size_t count,
                                   uint64_t *hashes) {
    enum { USUAL_KEY_END = 32 };
    for (size_t i = 0; i < count + RECORDS_AHEAD; i++) {
        if (i < count) {
            __builtin_prefetch(shard_at(shard, locations[i]));
            __builtin_prefetch(shard_at(shard, locations[i]) + USUAL_KEY_END);
        }
        if (i >= RECORDS_AHEAD)
            hashes[i - RECORDS_AHEAD] = shard_hash(shard, shard_at(shard, locations[i - RECORDS_AHEAD]));
    }
}

struct slot_ref shard_find_hash(const struct shard *shard, uint64_t hash) {
    const struct index *index = shard_index(shard, hash_database(hash));
    if (!index) return (struct slot_ref){0};
    struct table_search search = table_search(index_table(index, hash), hash);
    for (uint32_t *slot = NULL; (slot = table_next(&search));)
        if (shard_hash(shard, shard_at(shard, *slot)) == hash)
            return (struct slot_ref){shard_at(shard, *slot), slot, NULL};
    return (struct slot_ref){0};
}

struct slot_ref shard_slot_ref(const struct shard *shard, uint64_t hash, uint32_t location) {
    const struct index *live = shard_index(shard, hash_database(hash));
    struct slot_ref ref = {shard_at(shard, location), live ? index_slot_of(live, hash, location) : NULL,
                           NULL};
    while (UNLIKELY(!ref.slot)) {
        ref.flushed = ref.flushed ? ref.flushed->next : shard->flushed;
        ref.slot = index_slot_of(ref.flushed, hash, location);
    }
    return ref;
}

/* ---- Writing ---- */

static void hash_locations(const void *shard, const uint32_t *locations, size_t count, uint64_t *hashes) {
    shard_hash_locations(shard, locations, count, hashes);
}

static struct index_owner as_index_owner(const struct shard *shard) {
    return (struct index_owner){&shard->memory->indexes, hash_locations, shard};
}

OUT_OF_LINE static bool grow_index(struct shard *shard, uint64_t hash) {
    struct index *index = shard_index(shard, hash_database(hash));
    struct index_owner owner = as_index_owner(shard);
    if (!index && !(index = index_create(owner.memory, shard->bits))) return false;
    bool has_room = index_grow(&index, &owner, hash);
    shard->indexes[hash_database(hash)] = index;
    return has_room;
}

bool shard_reserve_slot(struct shard *shard, uint64_t hash) {
    const struct index *index = shard_index(shard, hash_database(hash));
    return LIKELY(index && index_has_room(index, hash)) || grow_index(shard, hash);
}

OUT_OF_LINE static void count_compressed(struct shard *shard, struct bytes stored, int sign) {
    unsigned number = compressed_dictionary(stored);
    counter_add(&shard->compressed_items, (size_t)sign);
    counter_add(&shard->saved_bytes, (size_t)sign * (compressed_raw_length(stored) - stored.length));
    shard->dictionary_items[number] += (uint32_t)sign;
    dictionaries_hold(&shard->memory->dictionaries, &shard->dictionaries, number);
    if (!shard->memory->has_compressed) shard->memory->has_compressed = true;
}

/* Adds a record to the counts (sign 1) or takes it off (sign -1). */
static inline void count_record(struct shard *shard, uint32_t location, int sign, bool is_live) {
    const uint8_t *at = shard_at(shard, location);
    size_t weight = (size_t)sign * record_weight(at);
    shard->sizes.bytes[shard_queue_of(shard, location)] += weight;
    shard->blobs += record_outside_weight(at) ? (size_t)sign : 0;
    if (record_is_compressed(at)) count_compressed(shard, record_value(at), sign);
    if (UNLIKELY(!is_live)) return;
    struct database_counts *counts = &shard->databases[record_database(at)];
    shard->sizes.items += (size_t)sign;
    counter_add(&counts->items, (size_t)sign);
    size_t unversioned = weight - (size_t)sign * record_version_bytes(at);
    counter_add(&counts->weight, unversioned);
    if (record_has_field(at, FIELD_DEADLINE)) {
        counter_add(&counts->deadlines, (size_t)sign);
    } else {
        counter_add(&counts->undated_weight, unversioned);
    }
}

static uint32_t claim_tail(struct shard *shard, enum queue_id queue, size_t bytes, int64_t stamp) {
    struct segments *segments = &shard->segments;
    if (UNLIKELY(!segments_tail_has_room(segments, queue, bytes))) {
        bool opened = segments_open_tail(segments, shard_pool(shard), queue, bytes, stamp);
        shard->bases = segments->bases;
        if (!opened) return NO_LOCATION;
        if (segments->heads[queue] == segments->tails[queue])
            counter_set(&shard->summary.head_stamps[queue], (uint64_t)stamp);
    }
    return segments_append(segments, segments->tails[queue], bytes);
}

uint32_t shard_append(struct shard *shard, const struct record *record, size_t bytes, enum queue_id queue,
                      int64_t stamp) {
    uint32_t location = claim_tail(shard, queue, bytes, stamp);
    if (location != NO_LOCATION) record_encode(shard_at(shard, location), record);
    return location;
}

void shard_discard(struct shard *shard, uint32_t location) {
    segments_vacate(&shard->segments, shard_pool(shard), location, record_bytes(shard_at(shard, location)));
}

void shard_link(struct shard *shard, struct slot_ref *ref, uint64_t hash, uint32_t location) {
    if (ref->slot) {
        count_record(shard, *ref->slot, -1, true);
        shard_discard(shard, *ref->slot);
        *ref->slot = location;
    } else {
        ref->slot = index_insert(shard_index(shard, hash_database(hash)), hash, location);
        shard->most_items = size_max(shard->most_items, shard->sizes.items + 1);
    }
    ref->at = shard_at(shard, location);
    count_record(shard, location, 1, true);
    segments_note_deadline(&shard->segments, location, record_gone_ms(ref->at));
    shard_publish(shard);
}

void shard_overwrite(struct shard *shard, struct slot_ref ref, const struct record *record) {
    int64_t gone_ms = metadata_gone_ms(record->metadata);
    if (gone_ms < record_gone_ms(ref.at)) segments_note_deadline(&shard->segments, *ref.slot, gone_ms);
    bool was_compressed = record_is_compressed(ref.at);
    count_record(shard, *ref.slot, -1, true);
    segments_refit(&shard->segments, *ref.slot, record_bytes(ref.at), record_needed_bytes(record));
    record_encode(ref.at, record);
    count_record(shard, *ref.slot, 1, true);
    shard_publish(shard);
    if (UNLIKELY(was_compressed) && record->kind == KIND_STRING) {
        shard_examine_later(shard, *ref.slot);
        shard->memory->overwritten_bytes += record_weight(ref.at);
    }
}

void shard_recode(struct shard *shard, struct slot_ref ref, enum value_kind kind, struct bytes value,
                  struct blob *blob) {
    size_t offset = record_value_offset(ref.at);
    count_record(shard, *ref.slot, -1, true);
    segments_refit(&shard->segments, *ref.slot, record_bytes(ref.at),
                   offset + (blob ? sizeof(struct outside_value) : value.length));
    if (blob) {
        value.data = blob_data(blob);
        record_set_outside_value(ref.at, outside_value_in(blob, blob_weight(blob), value));
    } else {
        bytes_copy((char *)ref.at + offset, value);
    }
    record_set_length_and_kind(ref.at, blob ? RECORD_VALUE_IS_OUTSIDE : value.length, kind);
    count_record(shard, *ref.slot, 1, true);
    shard_publish(shard);
    if (kind == KIND_STRING) shard_examine_later(shard, *ref.slot);
}

void shard_set_outside_value(struct shard *shard, struct slot_ref ref, struct outside_value outside) {
    count_record(shard, *ref.slot, -1, true);
    record_set_outside_value(ref.at, outside);
    count_record(shard, *ref.slot, 1, true);
    shard_publish(shard);
}

bool shard_requeue(struct shard *shard, struct slot_ref *ref, uint64_t hash, enum queue_id queue,
                   int64_t stamp) {
    size_t bytes = record_bytes(ref->at);
    if (!ref->slot && !shard_reserve_slot(shard, hash)) return false;
    uint32_t location = claim_tail(shard, queue, bytes, stamp);
    if (location == NO_LOCATION) return false;
    record_set_field(memcpy(shard_at(shard, location), ref->at, bytes), FIELD_STAMP, (uint64_t)stamp);
    shard_link(shard, ref, hash, location);
    return true;
}

static void take_out(struct shard *shard, struct slot_ref ref, uint64_t hash) {
    shard_discard(shard, *ref.slot);
    index_remove(ref.flushed ? ref.flushed : shard_index(shard, hash_database(hash)), hash, ref.slot);
    shard_publish(shard);
}

void shard_detach(struct shard *shard, struct slot_ref ref, uint64_t hash) {
    count_record(shard, *ref.slot, -1, !ref.flushed);
    take_out(shard, ref, hash);
}

/* The value is released after the counting, which reads a compressed value's header. */
void shard_remove(struct shard *shard, struct slot_ref ref, uint64_t hash) {
    count_record(shard, *ref.slot, -1, !ref.flushed);
    shard_release_value(shard, ref.at);
    take_out(shard, ref, hash);
}

void shard_remove_unindexed(struct shard *shard, uint32_t location) {
    count_record(shard, location, -1, false);
    shard_release_value(shard, shard_at(shard, location));
    shard_discard(shard, location);
}

/* ---- Upkeep ---- */

OUT_OF_LINE static void resize_ghost_queue(struct shard *shard, size_t items) {
    pool_give(shard_pool(shard), shard->ghost_memory, shard->ghost_bytes);
    shard->ghost_items = items;
    shard->ghost_bytes = round_up_to_pages(policy_ghost_bytes(items));
    shard->ghost_memory = items ? pool_take(shard_pool(shard), shard->ghost_bytes) : NULL;
    if (shard->ghost_memory && shard->ghost_bytes <= POOL_LONGEST_RUN_BYTES)
        memset(shard->ghost_memory, 0, shard->ghost_bytes);
    policy_set_ghost_memory(&shard->policy, shard->ghost_memory, shard->ghost_bytes);
}

void shard_fit_ghost_queue(struct shard *shard, size_t items) {
    if (UNLIKELY(items > shard->ghost_items * 2 || 2 * items < shard->ghost_items))
        resize_ghost_queue(shard, items);
}

void shard_release_unused_dictionaries(struct shard *shard) {
    for (dictionary_set left = shard->dictionaries; left; left &= left - 1) {
        unsigned number = (unsigned)__builtin_ctz(left);
        if (shard->dictionary_items[number] == 0)
            dictionaries_release(&shard->memory->dictionaries, &shard->dictionaries, dictionary_bit(number));
    }
}

void shard_forget_compressed(struct shard *shard) {
    if (counter_read(&shard->compressed_items))
        memset(shard->dictionary_items, 0, sizeof shard->dictionary_items);
    counter_set(&shard->compressed_items, 0);
    counter_set(&shard->saved_bytes, 0);
    shard_release_unused_dictionaries(shard);
}

OUT_OF_LINE bool shard_shrink(struct shard *shard, bool tight) {
    struct index_owner owner = as_index_owner(shard);
    for (unsigned database = 0; database < STORE_DATABASES; database++) {
        struct index *index = shard_index(shard, database);
        if (!index) continue;
        if (counter_read(&shard->databases[database].items) == 0) {
            shard->indexes[database] = NULL;
            index_destroy(owner.memory, index);
            return true;
        }
        if (index_shrink(index, &owner, tight)) return true;
    }
    shard->most_items = shard->sizes.items;
    if (shard->segments.count == 0) segments_clear(&shard->segments, shard_pool(shard));
    if (2 * shard->sizes.items >= shard->ghost_items) return false;
    resize_ghost_queue(shard, shard->sizes.items);
    return true;
}
