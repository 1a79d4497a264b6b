#include "store/target.h"

#include "store/admission.h"
#include "store/compaction.h"
#include "store/decompress.h"
#include "store/lease.h"

OUT_OF_LINE void target_move_to_tail(struct target *target) {
    struct store_access *access = target->access;
    struct shard *shard = target->shard;
    uint32_t place = *target->spot.slot;
    size_t bytes = record_bytes(target->spot.at);
    if (store_keeps(access->store, record_deadline_ms(target->spot.at))) return;
    if (place_segment(place) == shard->segments.tails[QUEUE_MAIN] && target->spot.at[1] & FIELD_STAMP &&
        place_offset(place) + bytes == segments_holder(&shard->segments, place)->end) {
        record_set_field(target->spot.at, FIELD_STAMP, (uint64_t)++access->stamp);
        return;
    }
    if (!segments_tail_has_room(&shard->segments, QUEUE_MAIN, bytes + record_fields_bytes(FIELD_STAMP))) {
        if (!admission_begin_move(access)) return;
        if (compaction_step_if_due(shard, GAPS_WHILE_ROOMY)) target_follow(target);
    }
    struct record record = record_decode(target->spot.at);
    record.state &= (uint8_t)~STATE_POLICY;
    record.stamp = ++access->stamp;
    place = shard_append(shard, &record, record_needed_bytes(&record), QUEUE_MAIN, record.stamp);
    if (place != NO_PLACE) shard_link(shard, &target->spot, target->key->hash, place);
}

OUT_OF_LINE bool target_decompress(struct store_access *access, const struct store_key *key,
                                   struct store_item *item) {
    struct rereads *rereads = access->store->memory->rereads;
    if (rereads) rereads_note(rereads, key->hash);
    if ((item->value.data = decompress_record(access, item->record).data)) return true;
    if (access->raw_space.failed || !access->decoder.context) {
        item->type = ITEM_UNREADABLE;
        item->value = bytes_of("");
        return false;
    }
    struct shard *shard = store_shard(access->store, key->hash);
    changes_drop(access, shard, shard_find(shard, key), key->hash, CAUSE_EVICT);
    return false;
}

OUT_OF_LINE bool target_remove(struct target *target) {
    struct store_access *access = target->access;
    bool was_live = target_is_live(target);
    if (target->spot.at) {
        changes_drop(access, target->shard, target->spot, target->key->hash, CAUSE_DELETE);
    } else {
        sampling_note_missed_delete(access, target->key);
    }
    struct hook *hook = changes_are_heard(access->store) ? hook_find(access, target->key) : NULL;
    if (hook) lease_void(access, hook, NULL);
    return was_live;
}
