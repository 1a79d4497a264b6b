#include "store/keyspace/write.h"

#include <stdlib.h>

#include "store/reclaim/admission.h"
#include "store/shard/compaction.h"

enum { NEAR_LIMIT_FREE_SHARE = 6, ADOPTED_WASTE_SHARE = 64, SLACK_SHARE = 16, STAMPED_FROM_BYTES = 2 << 10 };

/* ---- Planning ---- */

static const struct budget *budget_of(const struct write *write) {
    return &write->cursor.access->store->budget;
}

/* The offered blob is adopted if it is at most a page, or a little more, larger than a new one would be. */
static bool fills_offered_blob(const struct store_access *access, struct bytes value, size_t weight) {
    const struct blob *blob = access->offered;
    if (LIKELY(!blob) || blob->references & BLOB_STORED) return false;
    uintptr_t offset = (uintptr_t)value.data - (uintptr_t)blob->data;
    size_t waste = heap_uses_a_slot_for(&access->store->memory->heap, value.length) ? 0 : PAGE_BYTES;
    return offset <= UINT16_MAX && offset + value.length <= blob_capacity(blob) &&
           blob_weight(blob) <= weight + waste + weight / ADOPTED_WASTE_SHARE;
}

/* A value takes the least memory inside its record. But a record whose size changes leaves a gap, which other
 * records must slide over. So a value that has outgrown its record goes to a blob much sooner than a new one.
 */
static bool belongs_inside(const struct write *write) {
    const uint8_t *old = cursor_record(&write->cursor);
    size_t length = write->record.value.length;
    if (LIKELY(length <= budget_of(write)->inside_resized_bytes)) return true;
    return length <= budget_of(write)->inside_bytes &&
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

/* A new value of about the old one's size is copied into the old blob, unless somebody is still reading that.
 */
static void plan_refill(struct write *write) {
    const uint8_t *old = cursor_record(&write->cursor);
    if (write->origin != BLOB_MADE || write->source.length != write->blob_capacity || !old ||
        record_blob_weight(old) != write->record.blob_weight ||
        write->source.data == record_value(old).data || record_is_compressed(old) ||
        blob_is_shared(record_blob(old)))
        return;
    write->origin = BLOB_REFILLED;
    write->record.blob = record_blob(old);
    write->record.value.data = blob_data(write->record.blob);
}

static bool is_set_aside(const struct write *write) {
    return store_sets_aside(write->cursor.access->store, write->record.metadata.deadline_ms);
}

static bool goes_by_recency(const struct write *write) {
    return budget_of(write)->policy == EVICTION_LRU && !is_set_aside(write);
}

/* Eviction compares the ages of the shards' heads. A segment's age is close enough for small items, but under
 * `lru` and for large items a record needs a stamp of its own. A record that has one keeps it, so that its
 * size stays the same. Returns the record's size. */
static size_t plan_stamp(struct write *write) {
    struct record *record = &write->record;
    const uint8_t *old = cursor_record(&write->cursor);
    record->stamp = goes_by_recency(write) || record->blob_weight >= STAMPED_FROM_BYTES ||
                    (record->blob_weight && old && record_has_field(old, FIELD_STAMP));
    return record_needed_bytes(record);
}

/* Adds the item that the write leaves behind to a need, and takes off those that it replaces. */
static void add_item(struct need *need, const struct write *write, size_t size, size_t payload_bytes) {
    const struct record *record = &write->record;
    const uint8_t *old = cursor_record(&write->cursor);
    size_t weight = size + record_needed_outside_weight(record) -
                    record_fields_bytes(record->version ? FIELD_VERSION : 0);
    need_add_item(need, budget_of(write), weight, payload_bytes, record->metadata.deadline_ms != STORE_NEVER);
    if (old) need_replace_item(need, budget_of(write), old);
    if (UNLIKELY(write->renamed)) need_replace_item(need, budget_of(write), write->renamed);
}

static bool nears_limit(const struct store *store, size_t more_bytes) {
    size_t limit = store->budget.max_memory;
    return limit && store_bytes(store) + more_bytes > limit - limit / NEAR_LIMIT_FREE_SHARE;
}

/* Upkeep that writers do before they make room, since it moves records or takes memory. */
static void maintain_shard(struct store_access *access, struct shard *shard, bool replaces) {
    const struct store *store = access->store;
    bool leaves_a_gap = replaces || store->budget.max_items;
    if (leaves_a_gap && compaction_slice_if_due(shard, GAPS_WHILE_ROOMY)) access->admission.record_moves++;
    /* A shard gets its ghost queue as the cache nears its limit. If each waited for its first eviction, all
     * would take that memory at the same moment. */
    if (store->budget.policy == EVICTION_ADAPTIVE && !access->load.is_running && nears_limit(store, 0))
        shard_fit_ghost_queue(shard, store_count_evictable(store, shard));
}

/* ---- Taking the memory. It can be given back, and nobody sees a change. ---- */

static bool take_blob(struct write *write) {
    struct record *record = &write->record;
    uint64_t hash = write->cursor.key->hash;
    if (write->origin == BLOB_ADOPTED) return blob_store(record->blob, hash);
    if (write->origin != BLOB_MADE) return true;
    record->blob = heap_create_stored(&write->cursor.shard->memory->heap, write->blob_capacity, hash);
    if (!record->blob) return false;
    record->blob_weight = blob_weight(record->blob);
    record->value.data = blob_data(record->blob);
    /* The shard counts a new key before its value is copied, and reads a compressed value's header for that.
     */
    if (UNLIKELY(record->kind == KIND_COMPRESSED))
        memcpy(blob_data(record->blob), write->source.data, COMPRESSED_HEADER_BYTES);
    return true;
}

static void give_blob(const struct write *write) {
    if (write->origin == BLOB_MADE || write->origin == BLOB_ADOPTED) blob_unstore(write->record.blob);
}

/* An item that gets a deadline leaves QUEUE_KEPT under any policy, since a volatile one may follow. */
static bool leaves_kept_queue(const struct write *write) {
    return UNLIKELY(shard_queue_of(write->cursor.shard, *write->cursor.ref.slot) == QUEUE_KEPT) &&
           write->record.metadata.deadline_ms != STORE_NEVER;
}

/* Sets the record's policy state, and returns its queue. */
static enum queue_id choose_queue(struct write *write, size_t size) {
    struct key_cursor *cursor = &write->cursor;
    struct shard *shard = cursor->shard;
    const uint8_t *old = cursor_record(cursor);
    struct placement placement = {.queue = QUEUE_MAIN};
    if (is_set_aside(write)) {
        placement.queue = QUEUE_KEPT;
    } else if (budget_of(write)->policy != EVICTION_LRU && old && !leaves_kept_queue(write)) {
        placement.state = policy_use(&shard->policy, record_policy_state(old));
        placement.queue = shard_queue_of(shard, *cursor->ref.slot);
    } else if (budget_of(write)->policy == EVICTION_ADAPTIVE) {
        placement = policy_admit(&shard->policy, &shard->sizes, cursor->key->hash,
                                 size + record_needed_outside_weight(&write->record));
    }
    write->record.state = (uint8_t)((write->record.state & ~STATE_POLICY) | placement.state);
    return placement.queue;
}

static bool may_stay_in_place(const struct write *write) {
    return cursor_record(&write->cursor) && !goes_by_recency(write) && !leaves_kept_queue(write);
}

/* Writes the record at the tail of its queue, where no reader finds it yet. A new key is linked at once, so
 * that it holds its slot of the index. NO_LOCATION when memory is short. */
static uint32_t append_record(struct write *write, size_t size) {
    struct key_cursor *cursor = &write->cursor;
    bool is_new = !cursor_record(cursor);
    enum queue_id queue = choose_queue(write, size);
    if (is_new && !shard_reserve_slot(cursor->shard, cursor->key->hash)) return NO_LOCATION;
    int64_t stamp = ++cursor->access->stamp;
    if (write->record.stamp) write->record.stamp = stamp;
    uint32_t location = shard_append(cursor->shard, &write->record, size, queue, stamp);
    if (is_new && location != NO_LOCATION)
        shard_link(cursor->shard, &cursor->ref, cursor->key->hash, location);
    return location;
}

/* Leaves the record's blob to the caller. */
OUT_OF_LINE static void take_back_record(struct key_cursor *cursor, uint32_t location) {
    if (*cursor->ref.slot == location) {
        shard_detach(cursor->shard, cursor->ref, cursor->key->hash);
        cursor->ref = (struct slot_ref){0};
    } else {
        shard_discard(cursor->shard, location);
    }
}

/* ---- Committing. This cannot fail. ---- */

/* Replaces the cursor's record, by the one at `location` or else by `record` where the old one lies. Returns
 * how that changes the store's usage. */
static inline struct usage commit(struct key_cursor *cursor, const struct record *record, uint32_t location) {
    const struct budget *budget = &cursor->access->store->budget;
    const uint8_t *old = *cursor->ref.slot == location ? NULL : cursor_record(cursor);
    struct usage old_usage =
        UNLIKELY(budget->counts_usage) ? usage_of_record(budget, old) : (struct usage){0};
    if (old) {
        struct blob *old_blob = record_blob(old);
        step_note_freeing(cursor->access, old);
        /* A write of the metadata alone carries the trees over. */
        if (record_has_trees(old) &&
            (record->kind != KIND_LARGE_COLLECTION || !bytes_equal(record->value, record_value(old))))
            shard_release_value(cursor->shard, old);
        if (location == NO_LOCATION) {
            shard_overwrite(cursor->shard, cursor->ref, record);
        } else {
            shard_link(cursor->shard, &cursor->ref, cursor->key->hash, location);
        }
        if (old_blob && old_blob != record->blob) blob_unstore(old_blob);
    }
    if (LIKELY(!budget->counts_usage)) return old_usage;
    return usage_minus(usage_of_record(budget, cursor_record(cursor)), old_usage);
}

/* ---- One item ---- */

static struct need need_of(struct write *write, size_t size) {
    const struct record *record = &write->record;
    const uint8_t *old = cursor_record(&write->cursor);
    struct need need = {.shard = write->cursor.shard,
                        .taken_bytes = size_excess(size, old ? record_bytes(old) : 0),
                        .is_metadata = write->is_metadata,
                        .was_checked = write->was_checked};
    add_item(&need, write, size, record->key.length + record->value.length);
    if (write->origin == BLOB_MADE) need.blob_capacity = write->blob_capacity;
    if (write->origin == BLOB_ADOPTED) need.taken_bytes += record->blob_weight;
    /* Freeing one slot of a slab frees no page. */
    if (old && record_blob(old) != record->blob &&
        !heap_uses_a_slot_for(&write->cursor.shard->memory->heap, record_blob_weight(old)))
        need.freed_bytes = record_blob_weight(old);
    return need;
}

/* On STORE_OK, `*location` is that of the appended record, or NO_LOCATION if the old one is overwritten. */
static enum store_result take_memory(struct write *write, struct need *need, size_t size,
                                     uint32_t *location) {
    struct key_cursor *cursor = &write->cursor;
    for (;;) {
        bool has_memory = false;
        if (LIKELY(take_blob(write))) {
            bool stays =
                may_stay_in_place(write) && segments_can_refit(&cursor->shard->segments, *cursor->ref.slot,
                                                               record_bytes(cursor_record(cursor)), size);
            *location = stays ? NO_LOCATION : append_record(write, size);
            has_memory = stays || *location != NO_LOCATION;
            if (LIKELY(has_memory && admission_may_keep(cursor->access, need, 0))) return STORE_OK;
            if (*location != NO_LOCATION) take_back_record(cursor, *location);
            give_blob(write);
        }
        enum store_result result = admission_retry(cursor->access, need, has_memory ? NULL : cursor->shard);
        cursor_find_again(cursor);
        if (result != STORE_OK) return result;
    }
}

static void plan_overwrite(struct write *write, size_t size) {
    choose_queue(write, size);
    if (write->record.stamp)
        write->record.stamp = segments_stamp(&write->cursor.shard->segments, *write->cursor.ref.slot);
}

OUT_OF_LINE static enum store_result refuse(struct write *write, struct need *need, size_t size,
                                            enum store_result result) {
    struct store_access *access = write->cursor.access;
    admission_cancel(access, need);
    cursor_find_again(&write->cursor);
    sampling_note_refusal(access, write->cursor.key, size + record_needed_outside_weight(&write->record),
                          write->record.metadata.deadline_ms);
    return result;
}

enum store_result write_item(struct write *write) {
    struct key_cursor *cursor = &write->cursor;
    struct store_access *access = cursor->access;
    unsigned record_moves = access->admission.record_moves;
    bool replaces = cursor_record(cursor) != NULL;
    pins_add_latest(&access->pins, cursor->key->hash);
    plan_refill(write);
    size_t size = plan_stamp(write);
    struct need need = need_of(write, size);
    struct usage leaving = usage_of_record(budget_of(write), write->renamed);

    enum store_result result = admission_reserve(access, &need);
    if (UNLIKELY(result != STORE_OK)) return refuse(write, &need, size, result);
    maintain_shard(access, cursor->shard, replaces);
    admission_make_room(access, &need);
    if (UNLIKELY(access->admission.record_moves != record_moves)) cursor_find_again(cursor);
    uint32_t location = NO_LOCATION;
    result = take_memory(write, &need, size, &location);
    if (UNLIKELY(result != STORE_OK)) return refuse(write, &need, size, result);

    if (write->origin == BLOB_MADE || write->origin == BLOB_REFILLED)
        bytes_copy(blob_data(write->record.blob), write->source);
    if (location == NO_LOCATION) plan_overwrite(write, size);
    admission_conclude(access, &need, usage_minus(commit(cursor, &write->record, location), leaving));
    return STORE_OK;
}

bool write_add_at_once(struct key_cursor *cursor, struct record record) {
    struct store_access *access = cursor->access;
    const struct store *store = access->store;
    struct shard *shard = cursor->shard;
    uint64_t hash = cursor->key->hash;
    size_t bytes = record_needed_bytes(&record);
    if (record.value.length > store->budget.inside_bytes || store->budget.policy != EVICTION_ADAPTIVE ||
        store->budget.counts_usage || store->budget.is_volatile ||
        nears_limit(store, bytes + store->awaited_bytes) || !shard_reserve_slot(shard, hash))
        return false;
    struct placement placement = policy_admit(&shard->policy, &shard->sizes, hash, bytes);
    record.state = placement.state;
    uint32_t location = shard_append(shard, &record, bytes, placement.queue, ++access->stamp);
    if (location == NO_LOCATION) return false;
    shard_link(shard, &cursor->ref, hash, location);
    if (UNLIKELY(access->transaction.is_open)) access->transaction.growth.bytes += (int64_t)bytes;
    return true;
}

/* ---- Several strings, all or none ----
 *
 * The same stages, each for all keys before the next begins. A request may name a million keys, so only a
 * location is remembered for each, and the rest of its plan is worked out again when it is needed. */

struct group_write {
    struct store_access *access;
    const struct store_key *keys;
    const struct store_write *puts;
    size_t count;
    uint32_t *locations;
};

static bool is_past(const struct group_write *group, size_t index) {
    return metadata_gone_ms(group->puts[index].metadata) <= group->access->now_ms;
}

/* Returns the size of the record. */
static size_t plan_member(const struct group_write *group, size_t index, struct write *write) {
    const struct store_write *put = &group->puts[index];
    *write = (struct write){.cursor = cursor_find(group->access, &group->keys[index]),
                            .record = write_record_for(&group->keys[index], put->value, put->metadata)};
    write_plan_value(write, put->value, put->value.length);
    return plan_stamp(write);
}

/* Every put takes memory, but if a key is repeated, only its last put leaves an item. False when memory is
 * short. */
static bool measure_group(const struct group_write *group, struct need *need) {
    const struct budget *budget = &group->access->store->budget;
    bool is_limited = budget->max_memory || budget->max_items;
    struct hash_set seen = {0};
    if (is_limited && !hash_set_reserve(&seen, group->count)) return false;
    for (size_t i = group->count; i-- > 0;) {
        if (is_past(group, i)) continue;
        struct write write;
        size_t bytes = plan_member(group, i, &write), weight = bytes + write.record.blob_weight;
        const uint8_t *old = cursor_record(&write.cursor);
        need->shard = write.cursor.shard;
        need->taken_bytes += size_excess(bytes, old ? record_bytes(old) : 0) + write.record.blob_weight;
        if (!is_limited || !hash_set_add(&seen, group->keys[i].hash, SIZE_MAX)) continue;
        add_item(need, &write, bytes, weight + weight / SLACK_SHARE + INDEX_MOST_BYTES_PER_KEY);
        if (old) need->freed_bytes += record_blob_weight(old);
    }
    hash_set_clear(&seen);
    return true;
}

/* A small record that keeps its size is overwritten where it lies, unless an earlier put may have the same
 * key and be about to move it. `moved_keys` is a filter of 64 bits for those. */
static bool take_member(const struct group_write *group, size_t index, uint64_t *moved_keys) {
    struct write write;
    size_t bytes = plan_member(group, index, &write);
    const uint8_t *old = cursor_record(&write.cursor);
    uint64_t key_bit = (uint64_t)1 << stripe_of(group->keys[index].hash) % 64;
    group->locations[index] = NO_LOCATION;
    if (may_stay_in_place(&write) && !write.record.blob_weight && record_bytes(old) == bytes &&
        !(*moved_keys & key_bit))
        return true;
    if (!take_blob(&write)) return false;
    if (old) *moved_keys |= key_bit;
    if ((group->locations[index] = append_record(&write, bytes)) != NO_LOCATION) return true;
    give_blob(&write);
    return false;
}

/* For a put that has its memory. Its key has a record by then: the old one, or the new one. */
static struct key_cursor find_member(const struct group_write *group, size_t index) {
    const struct store_key *key = &group->keys[index];
    struct key_cursor cursor = {group->access, key, store_shard(group->access->store, key->hash), {0}};
    cursor_follow(&cursor);
    return cursor;
}

OUT_OF_LINE static void take_back_group(const struct group_write *group, size_t taken) {
    while (taken-- > 0) {
        if (is_past(group, taken) || group->locations[taken] == NO_LOCATION) continue;
        struct key_cursor cursor = find_member(group, taken);
        struct blob *blob = record_blob(shard_at(cursor.shard, group->locations[taken]));
        take_back_record(&cursor, group->locations[taken]);
        if (blob) blob_unstore(blob);
    }
}

static enum store_result take_group(const struct group_write *group, struct need *need) {
    struct store_access *access = group->access;
    for (;;) {
        uint64_t moved_keys = 0;
        size_t taken = 0;
        while (taken < group->count && (is_past(group, taken) || take_member(group, taken, &moved_keys)))
            taken++;
        if (LIKELY(taken == group->count && admission_may_keep(access, need, 0))) return STORE_OK;
        take_back_group(group, taken);
        enum store_result result = admission_retry(
            access, need, taken < group->count ? store_shard(access->store, group->keys[taken].hash) : NULL);
        if (result != STORE_OK) return result;
    }
}

static struct usage commit_member(const struct group_write *group, size_t index) {
    const struct store_write *put = &group->puts[index];
    uint32_t location = group->locations[index];
    struct write write = {.cursor = find_member(group, index),
                          .record = write_record_for(&group->keys[index], put->value, put->metadata)};
    if (location == NO_LOCATION) {
        plan_overwrite(&write, record_needed_bytes(&write.record));
    } else if ((write.record.blob = record_blob(shard_at(write.cursor.shard, location))) &&
               write.record.blob != group->access->offered) {
        bytes_copy(blob_data(write.record.blob), put->value);
    }
    struct usage change = commit(&write.cursor, &write.record, location);
    write_report(&write.cursor, &(struct store_change){.cause = CAUSE_SET});
    return change;
}

/* With nothing to count, a small group needs no exact measure: at worst it evicts a few items early. */
static bool estimate_group(const struct group_write *group, struct need *need) {
    enum { ITEM_OVERHEAD_BYTES = 40 };
    struct store *store = group->access->store;
    size_t bytes = 0;
    for (size_t i = 0; i < group->count && bytes <= SMALL_WRITE_BYTES; i++)
        bytes += group->keys[i].name.length + group->puts[i].value.length + ITEM_OVERHEAD_BYTES;
    if (store->budget.counts_usage || bytes == 0 || bytes > SMALL_WRITE_BYTES ||
        !budget_could_hold(&store->budget, 2 * bytes, 0))
        return false;
    *need = (struct need){.shard = store_shard(store, group->keys->hash),
                          .payload_bytes = bytes,
                          .growth_bytes = (int64_t)bytes,
                          .taken_bytes = bytes};
    return true;
}

static enum store_result write_group(const struct group_write *group) {
    struct store_access *access = group->access;
    struct need need = {0};
    if (!estimate_group(group, &need) && !measure_group(group, &need)) return STORE_NO_MEMORY;
    enum store_result result = need.shard ? admission_reserve(access, &need) : STORE_OK;
    if (result == STORE_OK && need.shard) {
        for (size_t i = 0; i < group->count; i++)
            maintain_shard(access, store_shard(access->store, group->keys[i].hash), true);
        admission_make_room(access, &need);
        result = take_group(group, &need);
    }
    if (result != STORE_OK) {
        admission_cancel(access, &need);
        for (size_t i = 0; i < group->count; i++)
            sampling_note_refusal(access, &group->keys[i], need.taken_bytes / group->count,
                                  group->puts[i].metadata.deadline_ms);
        return result;
    }
    struct usage change = {0};
    for (size_t i = 0; i < group->count; i++)
        if (!is_past(group, i)) change = usage_plus(change, commit_member(group, i));
    admission_conclude(access, &need, change);
    /* Removals come last, since a later put of the same key has counted on the old record. */
    for (size_t i = 0; i < group->count; i++)
        if (is_past(group, i)) store_delete(access, &group->keys[i]);
    return STORE_OK;
}

enum store_result store_put_all(struct store_access *access, const struct store_key *keys,
                                const struct store_write *puts, size_t count) {
    uint32_t few[256];
    struct group_write group = {access, keys, puts, count,
                                count <= COUNT_OF(few) ? few : malloc(count * sizeof *few)};
    if (!group.locations) return STORE_NO_MEMORY;
    store_lock_keys(access, keys, count);
    enum store_result result = write_group(&group);
    store_unlock(access);
    if (group.locations != few) free(group.locations);
    return result;
}
