#include "store/shard.h"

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

static void swap_tallies(struct tally *one, struct tally *other) {
    uint64_t kept = tally_read(one);
    tally_set(one, tally_read(other));
    tally_set(other, kept);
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
        swap_tallies(&one->databases[i].items, &other->databases[i].items);
        swap_tallies(&one->databases[i].deadlines, &other->databases[i].deadlines);
        swap_tallies(&one->databases[i].weight, &other->databases[i].weight);
    }
    swap_tallies(&one->compressed_items, &other->compressed_items);
    swap_tallies(&one->saved_bytes, &other->saved_bytes);
    for (size_t queue = 0; queue < QUEUE_COUNT; queue++)
        swap_tallies(&one->summary.head_stamps[queue], &other->summary.head_stamps[queue]);
    shard_publish(one);
    shard_publish(other);
}

void shard_publish(struct shard *shard) {
    struct shard_summary *summary = &shard->summary;
    for (size_t queue = 0; queue < QUEUE_COUNT; queue++)
        tally_set(&summary->queue_bytes[queue], shard->sizes.bytes[queue]);
    tally_set(&summary->probation_target_bytes, shard->policy.probation_target_bytes);
    tally_set(&summary->earliest_ms, (uint64_t)shard->segments.earliest_ms);
    tally_set(&summary->spare_bytes, segments_spare_bytes(&shard->segments));
    tally_set(&summary->items, shard->sizes.items);
    tally_set(&summary->is_untidy, true);
}

bool shard_confirm_head(struct shard *shard, enum queue_id queue) {
    uint32_t head = segments_head(&shard->segments, queue);
    if (head == NO_PLACE) return false;
    uint64_t stamp = (uint64_t)segments_stamp(&shard->segments, head);
    if (stamp == tally_read(&shard->summary.head_stamps[queue])) return true;
    tally_set(&shard->summary.head_stamps[queue], stamp);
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
        /* Where a later header lies, if the records are of one size. */
        __builtin_prefetch(at + BATCH_RECORDS * record_bytes(at));
        batch->places[count] = place_make(number, next);
        batch->hashes[count] = shard_hash(shard, at);
        index_prefetch(shard_index(shard, record_database(at)), batch->hashes[count++]);
        next += (uint32_t)record_bytes(at);
    }
    batch->count = count;
    *offset = next;
}

HOT_PATH void shard_hash_places(const struct shard *shard, const uint32_t *places, size_t count,
                                uint64_t *hashes) {
    enum { USUAL_KEY_END = 32 };
    for (size_t i = 0; i < count + RECORDS_AHEAD; i++) {
        if (i < count) {
            __builtin_prefetch(shard_at(shard, places[i]));
            __builtin_prefetch(shard_at(shard, places[i]) + USUAL_KEY_END);
        }
        if (i >= RECORDS_AHEAD)
            hashes[i - RECORDS_AHEAD] = shard_hash(shard, shard_at(shard, places[i - RECORDS_AHEAD]));
    }
}

struct spot shard_find_hash(const struct shard *shard, uint64_t hash) {
    const struct index *index = shard_index(shard, hash_database(hash));
    if (!index) return (struct spot){0};
    struct table_search search = table_search(index_table(index, hash), hash);
    for (uint32_t *slot = NULL; (slot = table_next(&search));)
        if (shard_hash(shard, shard_at(shard, *slot)) == hash)
            return (struct spot){shard_at(shard, *slot), slot, NULL};
    return (struct spot){0};
}

struct spot shard_spot(const struct shard *shard, uint64_t hash, uint32_t place) {
    const struct index *live = shard_index(shard, hash_database(hash));
    struct spot spot = {shard_at(shard, place), live ? index_slot_of(live, hash, place) : NULL, NULL};
    while (UNLIKELY(!spot.slot)) {
        spot.flushed = spot.flushed ? spot.flushed->next : shard->flushed;
        spot.slot = index_slot_of(spot.flushed, hash, place);
    }
    return spot;
}

/* ---- Writing ---- */

static void hash_places(const void *shard, const uint32_t *places, size_t count, uint64_t *hashes) {
    shard_hash_places(shard, places, count, hashes);
}

static struct index_owner as_index_owner(const struct shard *shard) {
    return (struct index_owner){&shard->memory->indexes, hash_places, shard};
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
    tally_add(&shard->compressed_items, (size_t)sign);
    tally_add(&shard->saved_bytes, (size_t)sign * (compressed_raw_length(stored) - stored.length));
    shard->dictionary_items[number] += (uint32_t)sign;
    dictionaries_hold(&shard->memory->dictionaries, &shard->dictionaries, number);
    if (!shard->memory->has_compressed) shard->memory->has_compressed = true;
}

/* Adds a record to the counts (sign 1) or takes it off (sign -1). */
static inline void count_record(struct shard *shard, uint32_t place, int sign, bool is_live) {
    const uint8_t *at = shard_at(shard, place);
    size_t weight = (size_t)sign * record_weight(at);
    shard->sizes.bytes[shard_queue_of(shard, place)] += weight;
    shard->blobs += record_outside_weight(at) ? (size_t)sign : 0;
    if (record_is_compressed(at)) count_compressed(shard, record_value(at), sign);
    if (UNLIKELY(!is_live)) return;
    struct database_counts *counts = &shard->databases[record_database(at)];
    shard->sizes.items += (size_t)sign;
    tally_add(&counts->items, (size_t)sign);
    tally_add(&counts->deadlines, at[1] & FIELD_DEADLINE ? (size_t)sign : 0);
    tally_add(&counts->weight, weight);
}

static uint32_t claim_tail(struct shard *shard, enum queue_id queue, size_t bytes, int64_t stamp) {
    struct segments *segments = &shard->segments;
    if (UNLIKELY(!segments_tail_has_room(segments, queue, bytes))) {
        bool opened = segments_open_tail(segments, shard_pool(shard), queue, bytes, stamp);
        shard->bases = segments->bases;
        if (!opened) return NO_PLACE;
        if (segments->heads[queue] == segments->tails[queue])
            tally_set(&shard->summary.head_stamps[queue], (uint64_t)stamp);
    }
    return segments_append(segments, segments->tails[queue], bytes);
}

uint32_t shard_append(struct shard *shard, const struct record *record, size_t bytes, enum queue_id queue,
                      int64_t stamp) {
    uint32_t place = claim_tail(shard, queue, bytes, stamp);
    if (place != NO_PLACE) record_encode(shard_at(shard, place), record);
    return place;
}

void shard_discard(struct shard *shard, uint32_t place) {
    segments_vacate(&shard->segments, shard_pool(shard), place, record_bytes(shard_at(shard, place)));
}

void shard_link(struct shard *shard, struct spot *spot, uint64_t hash, uint32_t place) {
    if (spot->slot) {
        count_record(shard, *spot->slot, -1, true);
        shard_discard(shard, *spot->slot);
        *spot->slot = place;
    } else {
        spot->slot = index_insert(shard_index(shard, hash_database(hash)), hash, place);
        shard->most_items = size_max(shard->most_items, shard->sizes.items + 1);
    }
    spot->at = shard_at(shard, place);
    count_record(shard, place, 1, true);
    segments_note_deadline(&shard->segments, place, record_gone_ms(spot->at));
    shard_publish(shard);
}

void shard_overwrite(struct shard *shard, struct spot spot, const struct record *record) {
    int64_t gone_ms = metadata_gone_ms(record->metadata);
    if (gone_ms < record_gone_ms(spot.at)) segments_note_deadline(&shard->segments, *spot.slot, gone_ms);
    bool was_compressed = record_is_compressed(spot.at);
    count_record(shard, *spot.slot, -1, true);
    segments_refit(&shard->segments, *spot.slot, record_bytes(spot.at), record_needed_bytes(record));
    record_encode(spot.at, record);
    count_record(shard, *spot.slot, 1, true);
    shard_publish(shard);
    if (UNLIKELY(was_compressed) && record->kind == KIND_STRING) {
        shard_examine_later(shard, *spot.slot);
        shard->memory->overwritten_bytes += record_weight(spot.at);
    }
}

void shard_recode(struct shard *shard, struct spot spot, enum value_kind kind, struct bytes value,
                  struct blob *blob) {
    size_t offset = record_value_offset(spot.at);
    count_record(shard, *spot.slot, -1, true);
    segments_refit(&shard->segments, *spot.slot, record_bytes(spot.at),
                   offset + (blob ? sizeof(struct outside_value) : value.length));
    if (blob) {
        value.data = blob_data(blob);
        record_set_outside_value(spot.at, outside_value_in(blob, blob_weight(blob), value));
    } else {
        bytes_copy((char *)spot.at + offset, value);
    }
    record_set_length_and_kind(spot.at, blob ? RECORD_VALUE_IS_OUTSIDE : value.length, kind);
    count_record(shard, *spot.slot, 1, true);
    shard_publish(shard);
    if (kind == KIND_STRING) shard_examine_later(shard, *spot.slot);
}

void shard_set_outside_value(struct shard *shard, struct spot spot, struct outside_value outside) {
    count_record(shard, *spot.slot, -1, true);
    record_set_outside_value(spot.at, outside);
    count_record(shard, *spot.slot, 1, true);
    shard_publish(shard);
}

bool shard_requeue(struct shard *shard, struct spot *spot, uint64_t hash, enum queue_id queue,
                   int64_t stamp) {
    size_t bytes = record_bytes(spot->at);
    if (!spot->slot && !shard_reserve_slot(shard, hash)) return false;
    uint32_t place = claim_tail(shard, queue, bytes, stamp);
    if (place == NO_PLACE) return false;
    record_set_field(memcpy(shard_at(shard, place), spot->at, bytes), FIELD_STAMP, (uint64_t)stamp);
    shard_link(shard, spot, hash, place);
    return true;
}

static void take_out(struct shard *shard, struct spot spot, uint64_t hash) {
    shard_discard(shard, *spot.slot);
    index_remove(spot.flushed ? spot.flushed : shard_index(shard, hash_database(hash)), hash, spot.slot);
    shard_publish(shard);
}

void shard_detach(struct shard *shard, struct spot spot, uint64_t hash) {
    count_record(shard, *spot.slot, -1, !spot.flushed);
    take_out(shard, spot, hash);
}

/* Counting comes first, for it reads a compressed value's header. */
void shard_remove(struct shard *shard, struct spot spot, uint64_t hash) {
    count_record(shard, *spot.slot, -1, !spot.flushed);
    shard_release_value(shard, spot.at);
    take_out(shard, spot, hash);
}

void shard_remove_unindexed(struct shard *shard, uint32_t place) {
    count_record(shard, place, -1, false);
    shard_release_value(shard, shard_at(shard, place));
    shard_discard(shard, place);
}

/* ---- Upkeep ---- */

OUT_OF_LINE static void resize_history(struct shard *shard, size_t items) {
    pool_give(shard_pool(shard), shard->history, shard->history_bytes);
    shard->history_items = items;
    shard->history_bytes = round_up_to_pages(policy_history_bytes(items));
    shard->history = items ? pool_take(shard_pool(shard), shard->history_bytes) : NULL;
    if (shard->history && shard->history_bytes <= POOL_LONGEST_RUN_BYTES)
        memset(shard->history, 0, shard->history_bytes);
    policy_set_history(&shard->policy, shard->history, shard->history_bytes);
}

void shard_fit_history(struct shard *shard) {
    size_t items = shard->sizes.items;
    if (UNLIKELY(items > shard->history_items * 2 || 2 * items < shard->history_items))
        resize_history(shard, items);
}

void shard_release_unused_dictionaries(struct shard *shard) {
    for (dictionary_set left = shard->dictionaries; left; left &= left - 1) {
        unsigned number = (unsigned)__builtin_ctz(left);
        if (shard->dictionary_items[number] == 0)
            dictionaries_release(&shard->memory->dictionaries, &shard->dictionaries, dictionary_bit(number));
    }
}

void shard_forget_compressed(struct shard *shard) {
    if (tally_read(&shard->compressed_items))
        memset(shard->dictionary_items, 0, sizeof shard->dictionary_items);
    tally_set(&shard->compressed_items, 0);
    tally_set(&shard->saved_bytes, 0);
    shard_release_unused_dictionaries(shard);
}

OUT_OF_LINE bool shard_shrink(struct shard *shard, bool tight) {
    struct index_owner owner = as_index_owner(shard);
    for (unsigned database = 0; database < STORE_DATABASES; database++) {
        struct index *index = shard_index(shard, database);
        if (!index) continue;
        if (tally_read(&shard->databases[database].items) == 0) {
            shard->indexes[database] = NULL;
            index_destroy(owner.memory, index);
            return true;
        }
        if (index_shrink(index, &owner, tight)) return true;
    }
    shard->most_items = shard->sizes.items;
    if (shard->segments.count == 0) segments_clear(&shard->segments, shard_pool(shard));
    if (2 * shard->sizes.items >= shard->history_items) return false;
    resize_history(shard, shard->sizes.items);
    return true;
}
