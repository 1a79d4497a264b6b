#include "store/reclaim/admission.h"

#include <sched.h>

#include "store/reclaim/expiry.h"
#include "store/reclaim/reclaim.h"
#include "store/shard/lock.h"

enum {
    /* A store that is this far above its watermark, as after its limit was lowered, comes down a little with
     * each write. No single write pays for all of it. */
    FAR_ABOVE_BYTES = 192 << 10,
    CATCH_UP_BYTES = 16 << 10,
    FEWEST_RETRIES = 64,
};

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

/* ---- Making room ---- */

/* Sets the goal for the command's end, unless it has one. */
static void set_goal(struct store_access *access) {
    const struct store *store = access->store;
    size_t watermark = store->budget.watermark_bytes;
    if (access->admission.goal_bytes || !watermark) return;
    if (UNLIKELY(access->load.is_running))
        watermark += (size_t)quota_allowance(access, &(struct need){0}).bytes;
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
    quota_redeem_promise(access, access->transaction.demand_bytes);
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

/* ---- Counting a write ---- */

enum store_result admission_check(struct store_access *access, struct need *need) {
    enum store_result result = quota_reserve(access, need);
    admission_cancel(access, need);
    return result;
}

enum store_result admission_reserve(struct store_access *access, struct need *need) {
    const struct budget *budget = &access->store->budget;
    bool is_plain = !budget->counts_usage && need->payload_bytes <= SMALL_WRITE_BYTES &&
                    budget_could_hold(budget, need->payload_bytes, 0);
    if (LIKELY(is_plain) || need->is_metadata) return STORE_OK;
    enum store_result result = need->was_checked ? STORE_OK : quota_reserve(access, need);
    if (need->reserved.kept_charge)
        quota_redeem_promise(access, access->transaction.growth.bytes + need->growth_bytes);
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
        quota_redeem_promise(access, access->transaction.growth.bytes);
    }
    if (store_bytes(access->store) <= access->admission.goal_bytes) drop_goal(access);
}

void admission_cancel(struct store_access *access, struct need *need) {
    usage_release(access->store, need->reserved);
    need->reserved = (struct usage){0};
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
                  (size_t)quota_allowance(access, need).bytes;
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
                   : quota_refuse(access, STORE_FULL);
    }
    /* The kernel gave no memory. A load must fail then, and not lose items in silence. */
    if (failed_shard)
        return free_more(access, need, !access->load.is_running) ? STORE_OK
                                                                 : quota_refuse(access, STORE_NO_MEMORY);
    if (!search_would_be_in_vain(access) && free_more(access, need, true)) return STORE_OK;
    /* A command's pins end with it, so the next command may well find something. */
    bool holds_for_long = access->transaction.is_open || access->pins.set.count == 0;
    access->admission.nothing_free_at_ms = holds_for_long ? access->now_ms : -1;
    access->admission.nothing_free_mark = contents_mark(access);
    need->is_excused = deserves_excuse(access, need);
    return need->is_excused ? STORE_OK : quota_refuse(access, STORE_FULL);
}

enum store_result admission_make_room_first(struct store_access *access, struct need *need) {
    admission_make_room(access, need);
    enum store_result result = STORE_OK;
    while (result == STORE_OK && !admission_may_keep(access, need, need->taken_bytes))
        result = admission_retry(access, need, NULL);
    return result;
}
