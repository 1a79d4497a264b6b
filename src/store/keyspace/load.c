/* Filling the store from files: load first, then enforce the limits.
 *
 * What a load holds midway says little about what it holds at its end, since later entries may free much of
 * it. So a load may pass the limits by an allowance (see quota_allowance in quota.h), and the store comes
 * back to them only at its end. */
#include "store/keyspace/changes.h"
#include "store/reclaim/admission.h"
#include "store/reclaim/reclaim.h"
#include "store/shard/garbage.h"
#include "store/shard/lock.h"
#include "store/types/repack.h"

void store_begin_load(struct store_access *access) {
    access->load = (struct load_state){.is_running = true};
}

void store_set_load_allowance(struct store_access *access, size_t bytes) {
    access->load.allowance_bytes = access->store->is_staging ? 0 : size_min(bytes, INT64_MAX / 8);
}

size_t store_largest_item_bytes(const struct store_access *access) {
    const struct budget *budget = &access->store->budget;
    size_t overdrawn = budget_keeps_any(budget) ? (size_t)(budget->quota_bytes + budget->overdraft.bytes) : 0;
    return budget->max_memory ? size_max(budget->max_memory, overdrawn) : SIZE_MAX;
}

static bool is_over_limit(const struct store *store) {
    return store->budget.max_memory && store_bytes(store) > store->budget.max_memory;
}

static void visit_all(struct store_access *access, store_visitor *visit) {
    struct store_scan scan = {0, STORE_SCAN_END, STORE_ALL_DATABASES, true, visit, access};
    store_scan(access, &scan, SIZE_MAX);
}

static enum store_visit repack_item(void *context, const struct store_item *item) {
    const struct store *store = ((struct store_access *)context)->store;
    size_t excess = size_excess(store_bytes(store), store->budget.watermark_bytes);
    if (excess) repack_collection(&store->memory->forest, item->record, excess);
    return STORE_KEEP;
}

/* Frees memory without losing an item, until the store is within its limit.
 *
 * The next load builds every tree anew, as loosely as this one did. So trees are repacked no further than the
 * limit calls for, and only if the excess is one that every load allows. Otherwise the cache could come to
 * hold more than its next load has room for. */
static void pack(struct store_access *access) {
    const struct store *store = access->store;
    struct eviction_effort effort = {.spares_everything = true};
    while (is_over_limit(store) && (reclaim_tables(access) || reclaim_some(access, &effort) ||
                                    reclaim_gaps(access, GAPS_BEFORE_A_REFUSAL)))
        continue;
    if (is_over_limit(store) &&
        store_bytes(store) <= store->budget.max_memory + (size_t)store->budget.overdraft.bytes * 3 / 2)
        visit_all(access, repack_item);
}

static enum store_visit evict_if_oversized(void *context, const struct store_item *item) {
    struct store_access *access = context;
    const struct budget *budget = &access->store->budget;
    if (item->footprint <= budget->max_memory ||
        budget_keeps(budget, item->metadata.deadline_ms != STORE_NEVER))
        return STORE_KEEP;
    access_count(access, COUNTER_EVICTIONS);
    return STORE_REMOVE;
}

/* An item that is larger than the whole limit goes first. Otherwise all older items would go for it in vain.
 */
static void evict_to_limits(struct store_access *access) {
    if (is_over_limit(access->store) && access->store->budget.may_evict)
        visit_all(access, evict_if_oversized);
    store_settle(access, INT64_MAX);
}

/* Files that did not fit even in the overdraft come from a larger cache. Then kept items are evicted too, so
 * that the limits hold. */
static void evict_overdraft(struct store_access *access) {
    struct store_limits limits = access->store->limits, evicting = limits;
    evicting.eviction = EVICTION_LRU;
    admission_set_limits(access->store, evicting);
    evict_to_limits(access);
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
    evict_to_limits(access);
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
