#include "store/keyspace/write.h"

#include "store/shard/compaction.h"

enum { NEAR_LIMIT_FREE_SHARE = 6, ADOPTED_WASTE_SHARE = 64, SLACK_SHARE = 16, STAMPED_FROM_BYTES = 2 << 10 };

/* ---- Planning ---- */

/* The blob may be a page larger than one made for the value, or a little more. */
static bool fills_offered_blob(const struct store_access *access, struct bytes value, size_t weight) {
    const struct blob *blob = access->offered;
    if (LIKELY(!blob) || blob->references & BLOB_STORED) return false;
    uintptr_t offset = (uintptr_t)value.data - (uintptr_t)blob->data;
    size_t waste = heap_uses_a_slot_for(&access->store->memory->heap, value.length) ? 0 : PAGE_BYTES;
    return offset <= UINT16_MAX && offset + value.length <= blob_capacity(blob) &&
           blob_weight(blob) <= weight + waste + weight / ADOPTED_WASTE_SHARE;
}

/* A record is the leanest place for a value, but one whose size changes leaves gaps that others must slide
 * over. So a value that has outgrown its record goes to a blob much sooner than a new one. */
static bool belongs_inside(const struct write *write) {
    const struct store *store = write->cursor.access->store;
    const uint8_t *old = write->cursor.ref.at;
    size_t length = write->record.value.length;
    if (LIKELY(length <= store->inside_resized_bytes)) return true;
    return length <= store->inside_bytes &&
           (!old || (!record_is_outside(old) && length <= record_value_length_field(old)));
}

void write_plan_value(struct write *write, struct bytes source, size_t capacity) {
    struct store_access *access = write->cursor.access;
    struct record *record = &write->record;
    record->blob = NULL;
    record->blob_weight = 0;
    if (belongs_inside(write)) return;
    record->blob_weight = heap_weight_for(&access->store->memory->heap, capacity);
    write->origin = BLOB_MADE;
    write->source = source;
    write->blob_capacity = capacity;
    if (source.length == capacity && fills_offered_blob(access, source, record->blob_weight)) {
        write->origin = BLOB_ADOPTED;
        record->blob = access->offered;
        record->blob_weight = blob_weight(record->blob);
        record->value = source;
    }
}

static void plan_refill(struct write *write) {
    const uint8_t *old = write->cursor.ref.at;
    if (write->origin != BLOB_MADE || write->source.length != write->blob_capacity || !old ||
        record_blob_weight(old) != write->record.blob_weight ||
        write->source.data == record_value(old).data || record_is_compressed(old) ||
        blob_is_shared(record_blob(old)))
        return;
    write->origin = BLOB_REFILLED;
    write->record.blob = record_blob(old);
    write->record.value.data = blob_data(write->record.blob);
}

static bool is_kept(const struct write *write) {
    return store_keeps(write->cursor.access->store, write->record.metadata.deadline_ms);
}

static bool goes_by_recency(const struct write *write) {
    return cursor_policy(&write->cursor) == EVICTION_LRU && !is_kept(write);
}

static struct usage usage_of_write(const struct write *write) {
    return (struct usage){1, charge_for(write->weight, 1, write->record.metadata.deadline_ms != STORE_NEVER)};
}

/* Of a key that is written twice, only the last write takes the old item's place. */
static void add_need(struct need *need, struct write *write, bool is_alone, bool is_last_of_key) {
    struct record *record = &write->record;
    const uint8_t *old = write->cursor.ref.at;
    if (is_alone) plan_refill(write);
    /* Stamps order the heads of different shards, where a segment's age is too rough a guide. A record
     * keeps one, so that its size stays the same. */
    record->stamp = goes_by_recency(write) || record->blob_weight >= STAMPED_FROM_BYTES ||
                    (record->blob_weight && old && old[1] & FIELD_STAMP);
    size_t bytes = record_needed_bytes(record), old_bytes = old ? record_bytes(old) : 0;
    write->record_bytes = bytes;
    write->weight = bytes + record_needed_outside_weight(record);
    need->bytes += size_excess(bytes, old_bytes);
    if (is_alone && write->origin == BLOB_MADE) {
        need->blob_capacity = write->blob_capacity;
    } else if (write->origin == BLOB_MADE || write->origin == BLOB_ADOPTED) {
        need->bytes += record->blob_weight;
    }
    if (!is_last_of_key) return;
    if (store_counts_usage(write->cursor.access->store)) {
        struct usage growth =
            usage_minus(usage_of_write(write), old ? usage_of_record(old) : (struct usage){0});
        need->usage.items += growth.items;
        need->usage.charge += growth.charge;
        need->own_deadlines += old && record_deadline_ms(old) != STORE_NEVER;
    }
    need->payload_bytes += is_alone ? record->key.length + record->value.length
                                    : write->weight + write->weight / SLACK_SHARE + INDEX_MOST_BYTES_PER_KEY;
    /* One slot frees no page. */
    if (old && record_blob(old) != record->blob &&
        (!is_alone || !heap_uses_a_slot_for(&write->cursor.shard->memory->heap, record_blob_weight(old))))
        need->freed_bytes += record_blob_weight(old);
}

static bool nears_limit(const struct store *store, size_t more_bytes) {
    size_t limit = store->limits.max_memory;
    return limit && store_bytes(store) + more_bytes > limit - limit / NEAR_LIMIT_FREE_SHARE;
}

/* Upkeep that moves records, or takes memory which others must then give up. */
static void maintain_shard(struct store_access *access, struct shard *shard, bool leaves_a_gap) {
    const struct store *store = access->store;
    if (leaves_a_gap && compaction_step_if_due(shard, GAPS_WHILE_ROOMY)) access->record_moves++;
    /* Each shard gets its history as the cache nears its limit. At the first eviction would be too late: all
     * would then take theirs at once. */
    if (store->policy == EVICTION_ADAPTIVE && !access->is_loading && nears_limit(store, 0))
        shard_fit_ghost_queue(shard);
}

/* ---- Taking the memory ---- */

static bool take_blob(struct write *write) {
    struct record *record = &write->record;
    uint64_t hash = write->cursor.key->hash;
    if (write->origin == BLOB_ADOPTED) return blob_store(record->blob, hash);
    if (write->origin != BLOB_MADE) return true;
    record->blob = heap_create_stored(&write->cursor.shard->memory->heap, write->blob_capacity, hash);
    if (!record->blob) return false;
    record->blob_weight = blob_weight(record->blob);
    write->weight = write->record_bytes + record->blob_weight;
    record->value.data = blob_data(record->blob);
    /* A new key is counted before its value is copied. */
    if (UNLIKELY(record->kind == KIND_COMPRESSED))
        memcpy(blob_data(record->blob), write->source.data, COMPRESSED_HEADER_BYTES);
    return true;
}

static void give_blob(const struct write *write) {
    if (write->origin == BLOB_MADE || write->origin == BLOB_ADOPTED) blob_unstore(write->record.blob);
}

/* Under any policy, for a volatile one may follow. */
static bool becomes_evictable(const struct write *write) {
    return UNLIKELY(shard_queue_of(write->cursor.shard, *write->cursor.ref.slot) == QUEUE_KEPT) &&
           write->record.metadata.deadline_ms != STORE_NEVER;
}

/* Sets the record's policy state, and returns its queue. */
static enum queue_id place_in_order(struct write *write) {
    struct key_cursor *cursor = &write->cursor;
    struct shard *shard = cursor->shard;
    struct record *record = &write->record;
    struct placement placement = {.queue = QUEUE_MAIN};
    if (is_kept(write)) {
        placement.queue = QUEUE_KEPT;
    } else if (cursor_policy(cursor) != EVICTION_LRU && cursor->ref.at && !becomes_evictable(write)) {
        placement.state = policy_use(&shard->policy, cursor->ref.at[0] & STATE_POLICY);
        placement.queue = shard_queue_of(shard, *cursor->ref.slot);
    } else if (cursor_policy(cursor) == EVICTION_ADAPTIVE) {
        placement = policy_admit(&shard->policy, &shard->sizes, cursor->key->hash, write->weight);
    }
    record->state = (uint8_t)((record->state & ~STATE_POLICY) | placement.state);
    return placement.queue;
}

/* Among several writes, an earlier one may change what lies in and behind the old record. `moved_keys` has a
 * bit for each that goes to a tail. */
static bool stays_in_place(const struct write *write, const uint64_t *moved_keys) {
    const struct key_cursor *cursor = &write->cursor;
    if (!cursor->ref.at || goes_by_recency(write) || becomes_evictable(write)) return false;
    size_t old_bytes = record_bytes(cursor->ref.at), bytes = write->record_bytes;
    if (moved_keys) return bytes == old_bytes && !(*moved_keys >> stripe_of(cursor->key->hash) % 64 & 1);
    return segments_can_refit(&cursor->shard->segments, *cursor->ref.slot, old_bytes, bytes);
}

static bool take_location(struct write *write, uint64_t *moved_keys) {
    struct key_cursor *cursor = &write->cursor;
    struct shard *shard = cursor->shard;
    struct record *record = &write->record;
    enum queue_id queue = place_in_order(write);
    write->is_new = !cursor->ref.at;
    write->location = NO_LOCATION;
    if (stays_in_place(write, moved_keys)) {
        if (record->stamp) record->stamp = segments_stamp(&shard->segments, *cursor->ref.slot);
        return true;
    }
    if (write->is_new && !shard_reserve_slot(shard, cursor->key->hash)) return false;
    int64_t stamp = ++cursor->access->stamp;
    if (record->stamp) record->stamp = stamp;
    if ((write->location = shard_append(shard, record, write->record_bytes, queue, stamp)) == NO_LOCATION)
        return false;
    /* A new key takes its slot now, so that the next reservation counts it. */
    if (write->is_new) {
        shard_link(shard, &cursor->ref, cursor->key->hash, write->location);
    } else if (moved_keys) {
        *moved_keys |= (uint64_t)1 << stripe_of(cursor->key->hash) % 64;
    }
    return true;
}

/* Returns how many of the writes got their memory. */
static size_t take_memory(const struct reservation *reservation) {
    uint64_t moved_keys = 0;
    bool is_alone = reservation->count == 1;
    for (size_t i = 0; i < reservation->count; i++) {
        struct write *write = &reservation->writes[i];
        if (!is_alone) cursor_find_again(&write->cursor);
        if (UNLIKELY(!take_blob(write))) return i;
        if (LIKELY(take_location(write, is_alone ? NULL : &moved_keys))) continue;
        give_blob(write);
        return i;
    }
    return reservation->count;
}

OUT_OF_LINE static void give_memory(const struct reservation *reservation, size_t taken) {
    while (taken-- > 0) {
        struct write *write = &reservation->writes[taken];
        struct key_cursor *cursor = &write->cursor;
        if (write->is_new) {
            shard_detach(cursor->shard, shard_find(cursor->shard, cursor->key), cursor->key->hash);
            cursor->ref = (struct slot_ref){0};
        } else if (write->location != NO_LOCATION) {
            shard_discard(cursor->shard, write->location);
        }
        give_blob(write);
    }
}

/* ---- The steps ---- */

static enum store_result take_memory_or_free_some(struct store_access *access,
                                                  struct reservation *reservation, const struct need *need,
                                                  unsigned record_moves) {
    for (size_t failures = 1;; failures++) {
        if (UNLIKELY(access->record_moves != record_moves)) cursor_find_again(&reservation->writes->cursor);
        size_t taken = take_memory(reservation);
        bool took_all = taken == reservation->count;
        if (LIKELY(took_all && admission_may_keep(access, need, 0))) return STORE_OK;
        give_memory(reservation, taken);
        access->needs_cleanup = true;
        if (!admission_free_for_retry(access, need, reservation->writes[took_all ? 0 : taken].cursor.shard,
                                      failures))
            return took_all ? STORE_FULL : STORE_NO_MEMORY;
    }
}

OUT_OF_LINE static enum store_result refuse(struct store_access *access,
                                            const struct reservation *reservation, enum store_result result) {
    for (const struct write *write = reservation->writes; write < reservation->writes + reservation->count;
         write++)
        sampling_note_refusal(access, write->cursor.key, write->weight, write->record.metadata.deadline_ms);
    return result;
}

enum store_result write_reserve(struct store_access *access, struct reservation *reservation) {
    struct write *writes = reservation->writes;
    struct need need = {.usage = usage_minus((struct usage){0}, reservation->leaving),
                        .is_metadata = reservation->is_metadata,
                        .has_its_trees = writes->record.kind == KIND_LARGE_COLLECTION,
                        .shard = writes->cursor.shard};
    unsigned record_moves = access->record_moves;
    access->pins.hashes[0] = writes->cursor.key->hash;
    bool is_alone = reservation->count == 1;
    bool minds_repeats = !is_alone && (store_counts_usage(access->store) || access->store->limits.max_memory);
    for (size_t i = reservation->count; i-- > 0;)
        add_need(&need, &writes[i], is_alone,
                 !minds_repeats || pins_mark(&access->pins, writes[i].cursor.key->hash));
    struct usage reserved;
    enum store_result result = admission_reserve(access, &need, &reserved);
    if (UNLIKELY(result != STORE_OK)) return refuse(access, reservation, result);
    for (size_t i = 0; i < reservation->count; i++)
        maintain_shard(access, writes[i].cursor.shard,
                       writes[i].cursor.ref.at || access->store->limits.max_items);
    admission_make_room(access, &need);
    result = take_memory_or_free_some(access, reservation, &need, record_moves);
    if (UNLIKELY(result != STORE_OK)) usage_release(access->store, reserved);
    reservation->surplus = (struct usage){reserved.items + reservation->leaving.items,
                                          reserved.charge + reservation->leaving.charge};
    return LIKELY(result == STORE_OK) ? result : refuse(access, reservation, result);
}

/* A write of the metadata alone carries the trees over. */
OUT_OF_LINE static void release_old_trees(const struct write *write) {
    const uint8_t *old = write->cursor.ref.at;
    if (write->record.kind != KIND_LARGE_COLLECTION || !bytes_equal(write->record.value, record_value(old)))
        shard_release_value(write->cursor.shard, old);
}

void write_commit(struct reservation *reservation, struct write *write) {
    struct key_cursor *cursor = &write->cursor;
    struct record *record = &write->record;
    if (write->origin == BLOB_MADE || write->origin == BLOB_REFILLED)
        bytes_copy(blob_data(record->blob), write->source);
    if (reservation->count > 1) cursor_find_again(cursor);
    if (store_counts_usage(cursor->access->store)) {
        struct usage replaced = write->is_new ? (struct usage){0} : usage_of_record(cursor->ref.at);
        reservation->surplus =
            usage_minus(reservation->surplus, usage_minus(usage_of_write(write), replaced));
    }
    if (write->is_new) return;

    struct blob *old_blob = record_blob(cursor->ref.at);
    cursor->access->needs_cleanup |= record_outside_weight(cursor->ref.at) > POOL_LONGEST_RUN_BYTES;
    if (record_has_trees(cursor->ref.at)) release_old_trees(write);
    if (write->location == NO_LOCATION) {
        shard_overwrite(cursor->shard, cursor->ref, record);
    } else {
        shard_link(cursor->shard, &cursor->ref, cursor->key->hash, write->location);
    }
    if (old_blob && old_blob != record->blob) blob_unstore(old_blob);
}

void write_finish(struct store_access *access, const struct reservation *reservation) {
    usage_release(access->store, reservation->surplus);
    admission_end(access);
}

bool write_add_at_once(struct key_cursor *cursor, struct record record) {
    const struct store *store = cursor->access->store;
    struct shard *shard = cursor->shard;
    uint64_t hash = cursor->key->hash;
    size_t bytes = record_needed_bytes(&record);
    if (record.value.length > store->inside_bytes || store->policy != EVICTION_ADAPTIVE ||
        store_counts_usage(store) || nears_limit(store, bytes + store->awaited_bytes) ||
        !shard_reserve_slot(shard, hash))
        return false;
    struct placement placement = policy_admit(&shard->policy, &shard->sizes, hash, bytes);
    record.state = placement.state;
    uint32_t location = shard_append(shard, &record, bytes, placement.queue, ++cursor->access->stamp);
    if (location != NO_LOCATION) shard_link(shard, &cursor->ref, hash, location);
    return location != NO_LOCATION;
}
