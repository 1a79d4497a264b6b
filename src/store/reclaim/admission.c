#include "store/reclaim/admission.h"

#include <sched.h>

#include "store/reclaim/expiry.h"
#include "store/reclaim/reclaim.h"
#include "store/shard/lock.h"

enum {
    /* A lone item also needs an index, a ghost queue, a segment and the table of segments. */
    FIXED_BYTES = 6 * PAGE_BYTES,
    /* A store that is this far above its watermark, as after its limit was lowered, comes down a little with
     * each write. No single write pays for all of it. */
    FAR_ABOVE_BYTES = 192 << 10,
    CATCH_UP_BYTES = 16 << 10,
    FEWEST_RETRIES = 64,
};

#define UNBOUNDED (INT64_MAX / 4)

static int64_t amount_max(int64_t one, int64_t other) {
    return one > other ? one : other;
}

/* ---- The limits ---- */

void admission_set_limits(struct store *store, struct store_limits limits) {
    pthread_mutex_lock(&store->mutex);
    store->limits = limits;
    pthread_mutex_unlock(&store->mutex);
    bool was_volatile = store->budget.is_volatile;
    store->budget = budget_for(limits, store->reserved_fields, store->is_staging);
    if (!store->is_staging) store_pool(store)->limit_bytes = limits.max_memory;

    bool turns_volatile = store->budget.is_volatile && !was_volatile;
    if (turns_volatile) store->has_unsorted_shards = true;
    struct usage total = {0};
    SHARDS_EACH(number, store) {
        struct shard *shard = &store->shards[number];
        if (turns_volatile && shard_count_deadlines(shard) < shard->sizes.items)
            memcpy(shard->unsorted_bytes, shard->sizes.bytes, sizeof shard->unsorted_bytes);
        for (size_t database = 0; database < STORE_DATABASES; database++)
            total = usage_plus(total, usage_of_database(&store->budget, &shard->databases[database]));
    }
    store->item_count = total.items;
    store->kept_items = total.kept_items;
    store->kept_charge = total.kept_charge;
}

void store_set_limits(struct store_access *access, struct store_limits limits) {
    store_lock_all(access);
    access->admission.goal_bytes = 0;
    access->transaction.has_nothing_to_evict = false;
    admission_set_limits(access->store, limits);
    store_unlock(access);
}

void store_reserve_fields(struct store *store, struct store_reserved_fields fields) {
    if (fields.grace == store->reserved_fields.grace && fields.version == store->reserved_fields.version)
        return;
    store->reserved_fields = fields;
    admission_set_limits(store, store->limits);
}

struct store_limits store_get_limits(struct store *store) {
    pthread_mutex_lock(&store->mutex);
    struct store_limits limits = store->limits;
    pthread_mutex_unlock(&store->mutex);
    return limits;
}

/* How far past the limits this write may take the store. This is the only way in which transactions and loads
 * are admitted differently from other writes. */
static struct amount allowance_for(const struct store_access *access, const struct need *need) {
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

/* The transaction has grown by `growth_bytes` in all, so that much of its demand is counted in the usage. */
static void redeem_promise(struct store_access *access, int64_t growth_bytes) {
    struct transaction_state *transaction = &access->transaction;
    int64_t left = amount_max(transaction->demand_bytes - growth_bytes, 0);
    if (LIKELY(left >= transaction->promised_bytes)) return;
    access->store->promised_bytes -= transaction->promised_bytes - left;
    transaction->promised_bytes = left;
}

static enum store_result refuse(struct store_access *access, enum store_result result) {
    if (access->transaction.is_open) access->transaction.refusal = result;
    access->load.has_overflowed |= access->load.is_running && result != STORE_NO_MEMORY;
    return result == STORE_FULL && access_must_finish(access) ? STORE_OVERDRAWN : result;
}

/* ---- Whether a write may go ahead. Nothing here evicts. ---- */

static bool fits_in_limit(const struct budget *budget, size_t bytes, int64_t allowance_bytes) {
    return !budget->max_memory || bytes + FIXED_BYTES <= budget->max_memory + (size_t)allowance_bytes;
}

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
    return fits_in_limit(budget, (size_t)amount_max(kept, 0) + pinned + need->evictable_bytes,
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
        if (!add_up_to(&store->kept_items, need->usage.kept_items, most)) return false;
        need->reserved.kept_items = need->usage.kept_items;
    }
    return true;
}

void admission_cancel(struct store_access *access, struct need *need) {
    usage_release(access->store, need->reserved);
    need->reserved = (struct usage){0};
}

OUT_OF_LINE static enum store_result check_and_reserve(struct store_access *access, struct need *need) {
    const struct budget *budget = &access->store->budget;
    struct amount allowance = allowance_for(access, need);
    if (!fits_in_limit(budget, need->payload_bytes, allowance.bytes) ||
        (budget->max_items && need->usage.items > 0 &&
         (int64_t)need->evictable_items > budget->max_items + allowance.items))
        return refuse(access, STORE_TOO_LARGE);
    while (!fits_after_evicting(access, need, allowance) ||
           (budget->counts_kept && !reserve_kept(access, need, allowance))) {
        admission_cancel(access, need);
        /* Only under `none` can a kept item expire. */
        if (budget->may_evict || !reclaim_expired(access, EXPIRED_PER_SLICE))
            return refuse(access, budget_keeps_any(budget) || allowance.bytes ? STORE_FULL : STORE_TOO_LARGE);
    }
    return STORE_OK;
}

enum store_result admission_check(struct store_access *access, struct need *need) {
    enum store_result result = check_and_reserve(access, need);
    admission_cancel(access, need);
    return result;
}

bool admission_is_certain(const struct store_access *access, struct amount amount) {
    const struct store *store = access->store;
    const struct budget *budget = &store->budget;
    /* The amount is only an estimate, so it needs a margin. */
    int64_t bytes = amount.bytes + amount.bytes / 8 + FIXED_BYTES;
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
           admission_is_certain(access, (struct amount){(int64_t)bytes, (int64_t)items});
}

static enum store_result judge_transaction(struct store_access *access, struct amount demand,
                                           struct amount half, struct amount debt) {
    const struct budget *budget = &access->store->budget;
    struct need need = {.growth_bytes = demand.bytes, .evictable_bytes = (size_t)demand.bytes};
    if (!fits_in_limit(budget, (size_t)demand.bytes, half.bytes)) return STORE_TOO_LARGE;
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

/* ---- Making room ---- */

/* Sets the goal for the command's end, unless it has one. */
static void set_goal(struct store_access *access) {
    const struct store *store = access->store;
    size_t watermark = store->budget.watermark_bytes;
    if (access->admission.goal_bytes || !watermark) return;
    if (UNLIKELY(access->load.is_running))
        watermark += (size_t)allowance_for(access, &(struct need){0}).bytes;
    if (UNLIKELY(atomic_load_explicit(&store->awaited_until_ms, memory_order_relaxed) > access->now_ms))
        watermark = size_excess(watermark, store->awaited_bytes);
    size_t bytes = store_bytes(store);
    access->admission.goal_bytes =
        bytes > watermark + FAR_ABOVE_BYTES ? bytes - CATCH_UP_BYTES : size_max(watermark, 1);
    access->admission.evictions_before = counter_read(&access->counters[COUNTER_EVICTIONS]);
    step_add_duty(access, DUTY_MAKE_ROOM);
}

static void drop_goal(struct store_access *access) {
    access->admission.goal_bytes = 0;
    access->step.duties &= ~(unsigned)DUTY_MAKE_ROOM;
}

static inline bool is_short(const struct store_access *access, const struct need *need) {
    const struct heap *heap = &access->store->memory->heap;
    size_t bytes =
        need->taken_bytes + (need->blob_capacity ? heap_pages_needed_bytes(heap, need->blob_capacity) : 0);
    return store_bytes(access->store) + bytes > access->admission.goal_bytes + need->freed_bytes;
}

/* A shard that another thread holds may have something to evict. */
static bool yield_to_busy_shards(const struct store_access *access) {
    struct survey survey;
    survey_shards(access, &survey);
    if (survey.saw_busy_shard) sched_yield();
    return survey.saw_busy_shard;
}

static uint64_t contents_mark(const struct store_access *access) {
    return (uint64_t)access->store->kept_charge + (counter_read(&access->counters[COUNTER_CHANGES]) << 32);
}

/* A search that finds nothing looks at every shard, so a flood of refused writes must not repeat it. */
static bool search_would_be_in_vain(const struct store_access *access) {
    return access->admission.nothing_free_at_ms == access->now_ms &&
           access->admission.nothing_free_mark == contents_mark(access);
}

OUT_OF_LINE static void free_memory_for(struct store_access *access, const struct need *need) {
    if (access->transaction.has_nothing_to_evict || search_would_be_in_vain(access)) return;
    struct eviction_effort effort = {0};
    while (reclaim_some(access, &effort))
        if (!is_short(access, need)) return;
    if (access->transaction.is_open) access->transaction.has_nothing_to_evict = !yield_to_busy_shards(access);
}

void admission_make_room(struct store_access *access, const struct need *need) {
    set_goal(access);
    if (access->admission.goal_bytes && UNLIKELY(is_short(access, need))) free_memory_for(access, need);
}

void admission_reach_goal(struct store_access *access) {
    if (access->admission.goal_bytes) admission_make_room(access, &(struct need){0});
    drop_goal(access);
}

bool admission_begin_move(struct store_access *access) {
    const struct budget *budget = &access->store->budget;
    set_goal(access);
    if (!access->admission.goal_bytes) return true;
    access->admission.goal_bytes = size_max(access->admission.goal_bytes, budget->max_memory);
    /* Above the watermark there may be nothing to evict for the new segment. */
    bool may_lack_victims = budget->is_volatile || access->transaction.has_nothing_to_evict;
    return !may_lack_victims || store_bytes(access->store) <= budget->watermark_bytes;
}

static bool free_one_item(struct store_access *access, struct shard *own) {
    access->admission.record_moves++;
    if (reclaim_expired(access, 1) ||
        (own->segments.earliest_ms <= access->now_ms && expiry_slice(access, own, 1)))
        return true;
    for (size_t failures = 1; !evict_one_item(access, own); failures++)
        if (failures > FEWEST_RETRIES || !yield_to_busy_shards(access)) return false;
    return true;
}

/* Frees items until `added` new ones, which have been counted, are within max_items. A store that was above a
 * lowered limit only stays as large as it was. */
OUT_OF_LINE static void free_items_for(struct store_access *access, int64_t added, struct shard *own) {
    const struct store *store = access->store;
    int64_t most = store->budget.max_items;
    if (access->load.is_running) most += store->budget.overdraft.items;
    int64_t goal = amount_max(store->item_count - added, most);
    while (store->budget.may_evict && store->item_count > goal && !access->transaction.has_nothing_to_evict) {
        if (free_one_item(access, own)) continue;
        access->transaction.has_nothing_to_evict = access->transaction.is_open;
        return;
    }
}

void admission_pay_back(struct store_access *access) {
    struct store *store = access->store;
    struct amount growth = access->transaction.growth;
    bool was_short = access->transaction.has_nothing_to_evict;
    redeem_promise(access, access->transaction.demand_bytes);
    access->transaction = (struct transaction_state){0};
    access->admission.nothing_free_at_ms = -1; /* what was pinned may be evicted now */
    if (!was_short || !store->budget.may_evict) return;
    if (store->budget.max_items && growth.items > 0)
        free_items_for(access, growth.items, &store->shards[access->step.held[0]]);
    if (!store->budget.max_memory) return;
    access->admission.goal_bytes =
        size_max(store->budget.watermark_bytes,
                 size_excess(store_bytes(store),
                             (size_t)amount_max(growth.bytes, 0) + (size_t)store->budget.overdraft.bytes));
    admission_reach_goal(access);
}

enum store_result admission_reserve(struct store_access *access, struct need *need) {
    const struct budget *budget = &access->store->budget;
    bool is_plain = !budget->counts_usage && need->payload_bytes <= SMALL_WRITE_BYTES &&
                    fits_in_limit(budget, need->payload_bytes, 0);
    if (LIKELY(is_plain) || need->is_metadata) return STORE_OK;
    enum store_result result = need->was_checked ? STORE_OK : check_and_reserve(access, need);
    if (need->reserved.kept_charge)
        redeem_promise(access, access->transaction.growth.bytes + need->growth_bytes);
    if (result == STORE_OK && budget->max_items && need->usage.items > 0) {
        access->store->item_count += need->reserved.items = need->usage.items;
        free_items_for(access, need->usage.items, need->shard);
    }
    return result;
}

void admission_conclude(struct store_access *access, const struct need *need, struct usage change) {
    usage_count(access->store, usage_minus(change, need->reserved));
    if (UNLIKELY(access->transaction.is_open)) {
        access->transaction.growth.bytes += need->growth_bytes;
        access->transaction.growth.items += need->usage.items;
        redeem_promise(access, access->transaction.growth.bytes);
    }
    if (store_bytes(access->store) <= access->admission.goal_bytes) drop_goal(access);
}

/* ---- The memory itself ---- */

bool admission_may_keep(const struct store_access *access, const struct need *need, size_t more_bytes) {
    const struct budget *budget = &access->store->budget;
    /* With nothing kept or pinned, the timer can always evict what a busy moment has left. */
    if (LIKELY(!budget_keeps_any(budget) && !access_must_finish(access)) || !budget->max_memory ||
        need->is_excused)
        return true;
    bool grows = need->growth_bytes > 0 && !need->is_metadata;
    size_t most = (grows || access->store->is_staging ? budget->ceiling_bytes : budget->max_memory) +
                  (size_t)allowance_for(access, need).bytes;
    if (budget->may_evict) most = size_max(most, access->admission.goal_bytes);
    return store_bytes(access->store) + more_bytes <= most + need->freed_bytes;
}

static bool free_more(struct store_access *access, struct need *need, bool may_evict) {
    struct eviction_effort effort = {.spares_everything = !may_evict};
    if (++need->failures > FEWEST_RETRIES + (need->taken_bytes + need->blob_capacity) / PAGE_BYTES)
        return false;
    /* reclaim_some can succeed at every retry without bringing the write any nearer. So the smallest gaps,
     * which are otherwise the last resort, come first every second time. */
    if (need->failures % 2 == 0 && reclaim_gaps(access, GAPS_BEFORE_A_REFUSAL)) return true;
    return reclaim_some(access, &effort) || reclaim_gaps(access, GAPS_BEFORE_A_REFUSAL) ||
           yield_to_busy_shards(access);
}

/* Three kinds of write are let past the ceiling when nothing more can be freed. */
static bool deserves_excuse(const struct store_access *access, const struct need *need) {
    const struct store *store = access->store;
    /* A deadline or a version that the item was charged for from the start, or a deadline that makes it
     * evictable. */
    if (need->is_metadata && need->usage.kept_charge <= 0) return true;
    /* One that leaves an overfull store no larger. */
    if (need->growth_bytes <= 0 && store_bytes(store) > store->budget.max_memory) return true;
    /* A large one that has evicted, because fits_after_evicting was a little off. */
    return (need->growth_bytes > SMALL_WRITE_BYTES || need->is_part_of_large) && !access->load.is_running &&
           !access_must_finish(access) &&
           counter_read(&access->counters[COUNTER_EVICTIONS]) != access->admission.evictions_before;
}

OUT_OF_LINE enum store_result admission_retry(struct store_access *access, struct need *need,
                                              struct shard *failed_shard) {
    access->admission.record_moves++;
    if (failed_shard && segments_are_exhausted(&failed_shard->segments)) {
        bool has_freed = compaction_slice_if_due(failed_shard, GAPS_WHILE_TIGHT) ||
                         (access->store->budget.may_evict &&
                          evict_from(access, failed_shard, &(struct eviction_effort){0}));
        return has_freed && ++need->failures <= FEWEST_RETRIES + need->taken_bytes / PAGE_BYTES
                   ? STORE_OK
                   : refuse(access, STORE_FULL);
    }
    /* The kernel gave no memory. A load must fail then, and not lose items in silence. */
    if (failed_shard)
        return free_more(access, need, !access->load.is_running) ? STORE_OK : refuse(access, STORE_NO_MEMORY);
    if (!search_would_be_in_vain(access) && free_more(access, need, true)) return STORE_OK;
    /* A command's pins end with it, so the next command may well find something. */
    bool holds_for_long = access->transaction.is_open || access->pins.set.count == 0;
    access->admission.nothing_free_at_ms = holds_for_long ? access->now_ms : -1;
    access->admission.nothing_free_mark = contents_mark(access);
    need->is_excused = deserves_excuse(access, need);
    return need->is_excused ? STORE_OK : refuse(access, STORE_FULL);
}

enum store_result admission_make_room_first(struct store_access *access, struct need *need) {
    admission_make_room(access, need);
    enum store_result result = STORE_OK;
    while (result == STORE_OK && !admission_may_keep(access, need, need->taken_bytes))
        result = admission_retry(access, need, NULL);
    return result;
}
