#include "store/reclaim/quota.h"

#include "store/reclaim/expiry.h"
#include "store/reclaim/reclaim.h"
#include "store/shard/lock.h"

#define UNBOUNDED (INT64_MAX / 4)

/* ---- The overdraft ---- */

struct amount quota_allowance(const struct store_access *access, const struct need *need) {
    const struct transaction_state *transaction = &access->transaction;
    struct amount allowance = access->store->budget.overdraft;
    if (UNLIKELY(access->load.is_running)) {
        /* The files may hold a whole overdraft, and items lie less tightly while they are being loaded. */
        allowance.bytes += allowance.bytes / 2 + (int64_t)access->load.allowance_bytes;
        return allowance;
    }
    if (!access_must_finish(access)) return (struct amount){0};
    if (transaction->growth.bytes + need->growth_bytes <= transaction->credit.bytes)
        allowance.bytes = UNBOUNDED;
    if (transaction->growth.items + need->usage.items <= transaction->credit.items)
        allowance.items = UNBOUNDED;
    return allowance;
}

static int64_t promised_to_others(const struct store_access *access) {
    return access->store->promised_bytes - access->transaction.promised_bytes;
}

void quota_redeem_promise(struct store_access *access, int64_t growth_bytes) {
    struct transaction_state *transaction = &access->transaction;
    int64_t left = amount_max(transaction->demand_bytes - growth_bytes, 0);
    if (LIKELY(left >= transaction->promised_bytes)) return;
    access->store->promised_bytes -= transaction->promised_bytes - left;
    transaction->promised_bytes = left;
}

enum store_result quota_refuse(struct store_access *access, enum store_result result) {
    if (access->transaction.is_open) access->transaction.refusal = result;
    access->load.has_overflowed |= access->load.is_running && result != STORE_NO_MEMORY;
    return result == STORE_FULL && access_must_finish(access) ? STORE_OVERDRAWN : result;
}

/* ---- One write ---- */

/* The weight of the evictable items that are pinned. It misses those in a shard that another thread holds,
 * and all of them if they are too many to list.
 *
 * Weighing costs a lookup for each pin. A transaction may make thousands of large writes, so after its first
 * write it weighs only when that is cheap beside the write. The ceiling stops the transaction in any case. */
static size_t weigh_pinned(struct store_access *access, size_t write_bytes) {
    enum { WRITE_BYTES_PER_LOOKUP = 256 };
    size_t weight = 0, next = 0;
    pins_gather(&access->pins);
    if (access_must_finish(access) && access->pins.set.count > write_bytes / WRITE_BYTES_PER_LOOKUP) return 0;
    for (uint64_t hash = 0; (hash = hash_set_next(&access->pins.set, &next));) {
        struct shard *shard = store_shard(access->store, hash);
        const uint8_t *at = lock_try(access, shard) ? shard_find_hash(shard, hash).at : NULL;
        if (at && !budget_keeps(&access->store->budget, record_has_field(at, FIELD_DEADLINE)))
            weight += record_weight(at);
    }
    return weight;
}

/* Under a volatile policy: the memory that would be left if every item with a deadline were evicted, and the
 * rest were packed. While flushed items are still being freed, the charge has to do as an estimate. */
static size_t measure_kept(const struct store *store) {
    size_t freeable = store->memory->heap.reclaimable_bytes;
    bool has_garbage = store->retired_count || store->memory->forest.garbage;
    SHARDS_EACH(number, store) {
        const struct shard *shard = &store->shards[number];
        has_garbage |= shard->flushed != NULL;
        freeable += counter_read(&shard->summary.spare_bytes) / 2;
        for (unsigned database = 0; database < STORE_DATABASES; database++) {
            const struct database_counts *counts = &shard->databases[database];
            if (shard_index(shard, database))
                freeable += size_excess(counter_read(&counts->weight), counter_read(&counts->undated_weight));
        }
    }
    size_t bytes = has_garbage ? (size_t)store->kept_charge : size_excess(store_bytes(store), freeable);
    return bytes + (store->budget.max_memory - store->budget.watermark_bytes);
}

/* Whether the write fits beside all that it cannot evict: the kept items and the pinned ones. */
static bool fits_after_evicting(struct store_access *access, const struct need *need,
                                struct amount allowance) {
    const struct budget *budget = &access->store->budget;
    if (need->growth_bytes <= SMALL_WRITE_BYTES || !budget->may_evict || !budget->max_memory) return true;
    int64_t kept = budget->is_volatile ? (int64_t)measure_kept(access->store) + need->usage.kept_charge : 0;
    size_t pinned =
        size_excess(weigh_pinned(access, (size_t)need->growth_bytes), need->replaced_evictable_bytes);
    return budget_could_hold(budget, (size_t)amount_max(kept, 0) + pinned + need->evictable_bytes,
                             allowance.bytes);
}

/* Adds `amount` to a count unless that would pass `most`. The count never passes it even for a moment, so one
 * refusal cannot cause another. */
static bool add_up_to(_Atomic int64_t *count, int64_t amount, int64_t most) {
    for (int64_t before = *count; before + amount <= most;)
        if (amount == 0 || atomic_compare_exchange_weak(count, &before, before + amount)) return true;
    return false;
}

/* Counts the growth of the kept items, if it fits in their quota and in max_items. */
static bool reserve_kept(struct store_access *access, struct need *need, struct amount allowance) {
    struct store *store = access->store;
    const struct budget *budget = &store->budget;
    /* A load is judged by its memory alone: the files may come from settings that charged less. */
    if (budget->max_memory && need->growth_bytes > 0 && need->usage.kept_charge > 0 &&
        !access->load.is_running) {
        int64_t most = budget->quota_bytes + allowance.bytes - promised_to_others(access);
        if (!add_up_to(&store->kept_charge, need->usage.kept_charge, most)) return false;
        need->reserved.kept_charge = need->usage.kept_charge;
    }
    if (budget->max_items && need->usage.items > 0) {
        int64_t most = budget->max_items + allowance.items - (int64_t)need->evictable_items;
        if (!add_up_to(&store->kept_items, need->usage.kept_items, most)) {
            store->kept_charge -= need->reserved.kept_charge;
            need->reserved.kept_charge = 0;
            return false;
        }
        need->reserved.kept_items = need->usage.kept_items;
    }
    return true;
}

OUT_OF_LINE enum store_result quota_reserve(struct store_access *access, struct need *need) {
    const struct budget *budget = &access->store->budget;
    struct amount allowance = quota_allowance(access, need);
    if (!budget_could_hold(budget, need->payload_bytes, allowance.bytes) ||
        (budget->max_items && need->usage.items > 0 &&
         (int64_t)need->evictable_items > budget->max_items + allowance.items))
        return quota_refuse(access, STORE_TOO_LARGE);
    while (!fits_after_evicting(access, need, allowance) ||
           (budget->counts_kept && !reserve_kept(access, need, allowance))) {
        /* Only under `none` can a kept item expire. */
        if (budget->may_evict || !reclaim_expired(access, EXPIRED_PER_SLICE))
            return quota_refuse(access,
                                budget_keeps_any(budget) || allowance.bytes ? STORE_FULL : STORE_TOO_LARGE);
    }
    return STORE_OK;
}

bool quota_is_certain(const struct store_access *access, struct amount amount) {
    const struct store *store = access->store;
    const struct budget *budget = &store->budget;
    /* The amount is only an estimate, so it needs a margin. */
    int64_t bytes = amount.bytes + amount.bytes / 8 + LONE_ITEM_BYTES;
    int64_t most = budget_keeps_any(budget) ? budget->quota_bytes : (int64_t)budget->max_memory;
    int64_t kept = amount.bytes > SMALL_WRITE_BYTES && budget->is_volatile && budget->max_memory
                       ? amount_max((int64_t)measure_kept(store), store->kept_charge)
                       : store->kept_charge;
    return (!budget->max_memory || kept + promised_to_others(access) + bytes <= most) &&
           (!budget->max_items || store->kept_items + amount.items <= budget->max_items);
}

/* ---- Transactions ---- */

/* How far the kept items are past their limits, which only transactions and new limits can cause. */
static struct amount debt_of(const struct store *store, int64_t promised_bytes) {
    const struct budget *budget = &store->budget;
    return (struct amount){budget->max_memory ? store->kept_charge + promised_bytes - budget->quota_bytes
                                              : -UNBOUNDED,
                           budget->max_items ? store->kept_items - budget->max_items : -UNBOUNDED};
}

bool store_has_room_for(const struct store_access *access, size_t bytes, size_t items) {
    const struct budget *budget = &access->store->budget;
    if (!budget->counts_kept) return !budget->max_memory || (int64_t)bytes <= budget->overdraft.bytes / 2;
    return (int64_t)bytes <= budget->overdraft.bytes / 2 &&
           quota_is_certain(access, (struct amount){(int64_t)bytes, (int64_t)items});
}

static enum store_result judge_transaction(struct store_access *access, struct amount demand,
                                           struct amount half, struct amount debt) {
    const struct budget *budget = &access->store->budget;
    struct need need = {.growth_bytes = demand.bytes, .evictable_bytes = (size_t)demand.bytes};
    if (!budget_could_hold(budget, (size_t)demand.bytes, half.bytes)) return STORE_TOO_LARGE;
    if (demand.bytes > half.bytes && !fits_after_evicting(access, &need, half))
        return budget_keeps_any(budget) ? STORE_FULL : STORE_TOO_LARGE;
    if (!budget->counts_kept) return STORE_OK;
    bool is_in_debt = debt.bytes > 0 || debt.items > 0;
    return (is_in_debt && demand.items > 0) || debt.bytes + demand.bytes > half.bytes ||
                   debt.items + demand.items > half.items
               ? STORE_FULL
               : STORE_OK;
}

/* Half of the overdraft may be in use already, or be spoken for by the demand. The other half is then left
 * for whatever the transaction adds beyond its demand.
 *
 * An admitted transaction adds its demand without further checks. So a large demand is promised to it, and
 * other threads can neither take that room meanwhile nor be admitted for it too. */
enum store_result store_admit_transaction(struct store_access *access, size_t bytes, size_t items) {
    struct store *store = access->store;
    struct amount half = {store->budget.overdraft.bytes / 2, store->budget.overdraft.items / 2};
    struct amount demand = {(int64_t)bytes, (int64_t)items};
    int64_t promise = store->budget.counts_kept && bytes > SMALL_WRITE_BYTES ? demand.bytes : 0;
    for (;;) {
        int64_t promised = store->promised_bytes;
        enum store_result result = judge_transaction(access, demand, half, debt_of(store, promised));
        if (result == STORE_FULL && !store->budget.may_evict && reclaim_expired(access, EXPIRED_PER_SLICE))
            continue;
        if (result != STORE_OK) return result;
        if (!promise || atomic_compare_exchange_weak(&store->promised_bytes, &promised, promised + promise))
            break;
    }
    access->transaction.demand_bytes = access->transaction.promised_bytes = promise;
    access->transaction.credit = (struct amount){demand.bytes + half.bytes, demand.items + half.items};
    return STORE_OK;
}
