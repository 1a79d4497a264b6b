#include "store/keyspace/cursor.h"

#include "store/compression/decompress.h"
#include "store/leases/lease.h"
#include "store/reclaim/admission.h"
#include "store/shard/compaction.h"

OUT_OF_LINE void cursor_move_to_tail(struct key_cursor *cursor) {
    struct store_access *access = cursor->access;
    struct shard *shard = cursor->shard;
    uint32_t location = *cursor->ref.slot;
    size_t bytes = record_bytes(cursor_record(cursor));
    if (store_sets_aside(access->store, record_deadline_ms(cursor_record(cursor)))) return;
    if (location_segment(location) == shard->segments.tails[QUEUE_MAIN] &&
        record_has_field(cursor_record(cursor), FIELD_STAMP) &&
        location_offset(location) + bytes == segments_holder(&shard->segments, location)->end) {
        record_set_field(cursor_record(cursor), FIELD_STAMP, (uint64_t)++access->stamp);
        return;
    }
    if (!segments_tail_has_room(&shard->segments, QUEUE_MAIN, bytes + record_fields_bytes(FIELD_STAMP))) {
        if (!admission_begin_move(access)) return;
        if (compaction_slice_if_due(shard, GAPS_WHILE_ROOMY)) cursor_follow(cursor);
    }
    struct record record = record_decode(cursor_record(cursor));
    record.state &= (uint8_t)~STATE_POLICY;
    record.stamp = ++access->stamp;
    location = shard_append(shard, &record, record_needed_bytes(&record), QUEUE_MAIN, record.stamp);
    if (location != NO_LOCATION) shard_link(shard, &cursor->ref, cursor->key->hash, location);
}

OUT_OF_LINE bool cursor_decompress(struct store_access *access, const struct store_key *key,
                                   struct store_item *item) {
    struct rereads *rereads = access->store->memory->rereads;
    if (rereads) rereads_note(rereads, key->hash);
    if ((item->value.data = decompress_record(access, item->record).data)) return true;
    if (access->raw_space.failed || !access->decoder) {
        item->type = ITEM_UNREADABLE;
        item->value = bytes_of("");
        return false;
    }
    struct shard *shard = store_shard(access->store, key->hash);
    changes_drop(access, shard, shard_find(shard, key), key->hash, CAUSE_EVICT);
    return false;
}

OUT_OF_LINE bool cursor_remove(struct key_cursor *cursor) {
    struct store_access *access = cursor->access;
    bool was_live = cursor_is_live(cursor);
    if (cursor_record(cursor)) {
        changes_drop(access, cursor->shard, cursor->ref, cursor->key->hash, CAUSE_DELETE);
    } else {
        sampling_note_missed_delete(access, cursor->key);
    }
    struct hook *hook = changes_are_heard(access->store) ? hook_find(access, cursor->key) : NULL;
    if (hook) lease_void(access, hook, NULL);
    return was_live;
}
