/* Filling the store from files: load first, then enforce the limits.
 *
 * What a load holds midway says little about what it holds at its end, since later entries may free much of
 * it. So a load may pass the limits by an allowance (see allowance_for in admission.c), and the store comes
 * back to them only at its end. */
#include "store/keyspace/changes.h"
#include "store/reclaim/admission.h"
#include "store/reclaim/reclaim.h"
#include "store/shard/garbage.h"
#include "store/shard/lock.h"

void store_begin_load(struct store_access *access) {
    access->load = (struct load_state){.is_running = true};
}

void store_set_load_allowance(struct store_access *access, size_t bytes) {
    access->load.allowance_bytes = access->store->is_staging ? 0 : size_min(bytes, INT64_MAX / 8);
}

static bool is_over_limit(const struct store *store) {
    return store->budget.max_memory && store_bytes(store) > store->budget.max_memory;
}

/* Frees all that can be freed without losing an item. */
static void pack(struct store_access *access) {
    struct eviction_effort effort = {.spares_everything = true};
    while (is_over_limit(access->store) && (reclaim_tables(access) || reclaim_some(access, &effort) ||
                                            reclaim_gaps(access, GAPS_BEFORE_A_REFUSAL)))
        continue;
}

/* Files that did not fit even in the overdraft come from a larger cache. Then kept items are evicted too, so
 * that the limits hold. */
static void evict_overdraft(struct store_access *access) {
    struct store_limits limits = access->store->limits, evicting = limits;
    evicting.eviction = EVICTION_LRU;
    admission_set_limits(access->store, evicting);
    store_settle(access, INT64_MAX);
    admission_set_limits(access->store, limits);
}

/* Whether the kept items still use the allowance, which later entries were expected to free. One overdraft
 * may be a transaction's, and the second is for trees whose leaves filled less well than before. */
static bool owes_allowance(const struct store *store) {
    const struct budget *budget = &store->budget;
    return budget->max_memory && store->kept_charge > budget->quota_bytes + 2 * budget->overdraft.bytes;
}

void store_end_load(struct store_access *access) {
    bool has_overflowed = access->load.has_overflowed;
    access->load = (struct load_state){0};
    if (access->store->is_staging) return;
    store_lock_all(access);
    pack(access);
    store_settle(access, INT64_MAX);
    if ((has_overflowed || owes_allowance(access->store)) && budget_keeps_any(&access->store->budget))
        evict_overdraft(access);
    store_unlock(access);
}

static void take_observers(struct store *store, struct store *staging) {
    LIST_EACH(link, &staging->observers) {
        list_remove(link);
        list_append(&store->observers, link);
        store->listeners++;
        staging->listeners--;
    }
}

void store_adopt(struct store_access *access, struct store *staging) {
    struct store *store = access->store;
    store_lock_all(access);
    uint64_t items = 0;
    SHARDS_EACH(number, store) garbage_retire(store, &store->shards[number]);
    for (unsigned number = 0; number < STORE_STRIPES; number++) {
        lock_add_unused(access, &store->shards[number]);
        items += staging->shards[number].sizes.items;
    }
    pthread_mutex_lock(&store->mutex);
    for (unsigned number = 0; number < STORE_STRIPES; number++) {
        shard_swap(&store->shards[number], &staging->shards[number]);
        store->shard_bits[number] = atomic_exchange(&staging->shard_bits[number], store->shard_bits[number]);
    }
    pthread_mutex_unlock(&store->mutex);
    admission_set_limits(store, store->limits);
    changes_report_clear(access, STORE_ALL_DATABASES, items);
    take_observers(store, staging);
    step_add_duty(access, DUTY_RETURN_MEMORY);
    store_unlock(access);
}
