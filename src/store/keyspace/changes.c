#include "store/keyspace/changes.h"

#include "store/compression/decompress.h"
#include "store/leases/lease.h"

static void tell_observers(struct store_access *access, struct store_change *change) {
    change->access = access;
    LIST_EACH(link, &access->store->observers) {
        struct store_observer *observer = CONTAINER_OF(link, struct store_observer, link);
        observer->changed(observer, change);
        access->owes_step_end = access->needs_cleanup = true;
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
    } else if (change.cause == CAUSE_DELETE || change.cause == CAUSE_RENAME_FROM) {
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

OUT_OF_LINE bool changes_drop(struct store_access *access, struct shard *shard, struct slot_ref ref,
                              uint64_t hash, enum store_cause cause) {
    if (LIKELY(!ref.flushed)) {
        if (cause == CAUSE_EVICT) access_count(access, COUNTER_EVICTIONS);
        if (cause == CAUSE_EXPIRE) access_count(access, COUNTER_EXPIRATIONS);
        changes_report(access, &(struct store_change){.cause = cause}, ref.at, hash);
        if (store_counts_usage(access->store)) usage_release(access->store, usage_of_record(ref.at));
    }
    access->needs_cleanup |= record_outside_weight(ref.at) > POOL_LONGEST_RUN_BYTES;
    shard_remove(shard, ref, hash);
    return !ref.flushed;
}

OUT_OF_LINE void changes_end_step(struct store_access *access) {
    access->owes_step_end = false;
    LIST_EACH(link, &access->store->observers) {
        struct store_observer *observer = CONTAINER_OF(link, struct store_observer, link);
        if (observer->step_ended) observer->step_ended(observer, access);
    }
    leases_settle(access);
}
