#include "store/keyspace/changes.h"

#include "store/compression/decompress.h"
#include "store/leases/lease.h"

static void tell_observers(struct store_access *access, struct store_change *change) {
    change->access = access;
    LIST_EACH(link, &access->store->observers) {
        struct store_observer *observer = CONTAINER_OF(link, struct store_observer, link);
        observer->changed(observer, change);
        step_add_duty(access, DUTY_REPORT_END);
    }
}

OUT_OF_LINE void changes_tell_of_record(struct store_access *access, struct store_change change,
                                        const uint8_t *at, uint64_t hash) {
    struct store_item item;
    record_view(at, &item);
    if (record_is_compressed(at) && store_cause_writes_value(change.cause))
        item.value.data = decompress_record(access, at).data;
    change.item = &item;
    change.database = item.database;
    tell_observers(access, &change);

    struct hook *hook = hook_find(access, &(struct store_key){item.key, hash, item.database});
    if (!hook) return;
    ++*(store_cause_removes(change.cause) ? &hook->removals : &hook->writes);
    if (store_cause_writes_value(change.cause)) {
        lease_void(access, hook, item.type == ITEM_STRING && item.value.data ? &item : NULL);
    } else if (store_cause_removes(change.cause) && change.cause < CAUSE_EVICT) {
        lease_void(access, hook, NULL);
    }
}

void changes_report_clear(struct store_access *access, int database, uint64_t loaded_items) {
    access_count(access, COUNTER_CHANGES);
    tell_observers(access, &(struct store_change){
                               .cause = CAUSE_CLEAR, .database = database, .loaded_items = loaded_items});
    for (int each = 0; each < STORE_DATABASES; each++)
        access->store->clears[each] += database == STORE_ALL_DATABASES || database == each;
    for (unsigned stripe = 0; stripe < STORE_STRIPES; stripe++)
        leases_void_prefixed(access, stripe, database, bytes_of(""));
}

static void count_loss(struct store_access *access, const uint8_t *at, enum store_cause cause) {
    if (cause != CAUSE_EVICT && cause != CAUSE_EXPIRE) return;
    bool is_eviction = cause == CAUSE_EVICT;
    access_count(access, is_eviction ? COUNTER_EVICTIONS : COUNTER_EXPIRATIONS);
    if (!record_was_read(at))
        access_count(access, is_eviction ? COUNTER_EVICTED_UNREAD : COUNTER_EXPIRED_UNREAD);
    if (is_eviction && record_has_field(at, FIELD_DEADLINE))
        access_count(access, COUNTER_EVICTED_WITH_DEADLINE);
}

OUT_OF_LINE bool changes_drop(struct store_access *access, struct shard *shard, struct slot_ref ref,
                              uint64_t hash, enum store_cause cause) {
    if (LIKELY(!ref.flushed)) {
        count_loss(access, ref.at, cause);
        changes_report(access, &(struct store_change){.cause = cause}, ref.at, hash);
        if (UNLIKELY(access->store->budget.counts_usage))
            usage_release(access->store, usage_of_record(&access->store->budget, ref.at));
    }
    step_note_freeing(access, ref.at);
    shard_remove(shard, ref, hash);
    return !ref.flushed;
}

OUT_OF_LINE void changes_end_step(struct store_access *access) {
    LIST_EACH(link, &access->store->observers) {
        struct store_observer *observer = CONTAINER_OF(link, struct store_observer, link);
        if (observer->step_ended) observer->step_ended(observer, access);
    }
    leases_settle(access);
}
