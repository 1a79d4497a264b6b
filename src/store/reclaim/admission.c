#include "store/reclaim/admission.h"

#include <sched.h>

#include "store/reclaim/expiry.h"
#include "store/reclaim/reclaim.h"

enum {
    FIXED_PAGES_PER_ITEM = 6, /* an index, a history, a segment and its table, and rounding */
    FAR_ABOVE_BYTES = 192 << 10,
    CATCH_UP_BYTES = 16 << 10,
    /* A load has not yet packed its tables. */
    LOAD_OVERSHOOT_SHARE = 24,
    /* Under `none`, a share of the limit is left for gaps, tails and half-empty slabs. Metadata, such as the
     * version that a reader asks for, may use half of that. */
    UNCHARGED_SHARE = 16,
    /* A write that is refused may have enlarged a table all the same. */
    REFUSAL_MARGIN_SHARE = 128,
    STAGING_MARGIN_SHARE = 32,
    FEWEST_RETRIES = 64,
};

bool admission_could_ever_fit(const struct store *store, size_t payload_bytes) {
    return !store->limits.max_memory ||
           payload_bytes + FIXED_PAGES_PER_ITEM * PAGE_BYTES <= store->limits.max_memory;
}

/* Past the watermark, there was nothing left to evict. */
static size_t most_bytes_with_kept(const struct store *store) {
    return (store->limits.max_memory + store->watermark_bytes) / 2;
}

OUT_OF_LINE bool admission_could_evict_enough(const struct store *store, size_t bytes) {
    if (bytes <= CATCH_UP_BYTES || !store->keeps_items_without_deadline || !store->watermark_bytes ||
        store->retired_count || store->memory->forest.garbage)
        return true;
    size_t freeable = store->memory->heap.reclaimable_bytes;
    SHARDS_EACH(number, store) {
        const struct shard *shard = &store->shards[number];
        if (shard->flushed) return true;
        freeable += counter_read(&shard->summary.queue_bytes[QUEUE_PROBATION]) +
                    counter_read(&shard->summary.queue_bytes[QUEUE_MAIN]) +
                    counter_read(&shard->summary.spare_bytes);
    }
    return store_bytes(store) + bytes <= most_bytes_with_kept(store) + freeable;
}

size_t admission_goal_bytes(const struct store_access *access) {
    const struct store *store = access->store;
    size_t watermark = store->watermark_bytes;
    if (UNLIKELY(access->is_loading) && store->may_evict)
        watermark = store->limits.max_memory + store->limits.max_memory / LOAD_OVERSHOOT_SHARE;
    if (UNLIKELY(atomic_load_explicit(&store->awaited_until_ms, memory_order_relaxed) > access->now_ms))
        watermark = size_excess(watermark, store->awaited_bytes);
    size_t bytes = store_bytes(store);
    return bytes > watermark + FAR_ABOVE_BYTES ? bytes - CATCH_UP_BYTES : size_max(watermark, 1);
}

bool admission_begin_move(struct store_access *access) {
    const struct store *store = access->store;
    admission_begin(access);
    if (!access->goal_bytes) return true;
    access->needs_cleanup = true;
    access->goal_bytes = size_max(access->goal_bytes, store->limits.max_memory);
    /* Past the watermark, there may be nothing to evict for it. */
    return !store->keeps_items_without_deadline || store_bytes(store) <= store->watermark_bytes;
}

static inline bool is_short(const struct store_access *access, const struct need *need) {
    const struct heap *heap = &access->store->memory->heap;
    size_t bytes =
        need->bytes + (need->blob_capacity ? heap_pages_needed_bytes(heap, need->blob_capacity) : 0);
    return store_bytes(access->store) + bytes > access->goal_bytes + need->freed_bytes;
}

void admission_make_room(struct store_access *access, const struct need *need) {
    if (!access->goal_bytes || LIKELY(!is_short(access, need))) return;
    struct eviction_effort effort = {0};
    while (reclaim_some(access, &effort) && is_short(access, need)) continue;
}

void admission_end(struct store_access *access) {
    admission_make_room(access, &(struct need){0});
    access->goal_bytes = 0;
}

/* ---- The limits that are counted ---- */

static int64_t most_charge(const struct store *store, bool is_metadata) {
    uint64_t limit = store->limits.max_memory;
    return (int64_t)(limit - limit / UNCHARGED_SHARE / (is_metadata ? 2 : 1));
}

/* Never counts more than is allowed, so one who is refused is no reason to refuse another. */
static bool add_up_to(struct store_access *access, _Atomic int64_t *count, int64_t amount, int64_t most) {
    for (int64_t before = *count;; before = *count) {
        if (before + amount <= most) {
            if (atomic_compare_exchange_weak(count, &before, before + amount)) return true;
        } else if (!reclaim_expired(access, EXPIRED_PER_STEP)) {
            return false;
        }
    }
}

/* A shard that another thread holds may have what is needed. */
static bool yield_to_busy_shards(const struct store_access *access) {
    struct survey survey;
    survey_shards(access, &survey);
    if (survey.saw_busy_shard) sched_yield();
    return survey.saw_busy_shard;
}

static bool free_one_item(struct store_access *access, struct shard *own) {
    access->record_moves++;
    if (own->segments.earliest_ms <= access->now_ms && expiry_step(access, own, 1)) return true;
    for (size_t failures = 1; !evict_one_item(access, own); failures++)
        if (failures > FEWEST_RETRIES || !yield_to_busy_shards(access)) return false;
    return true;
}

static bool has_deadlines(const struct store *store, int64_t count) {
    SHARDS_EACH(number, store) {
        if (count <= 0) break;
        count -= (int64_t)shard_count_deadlines(&store->shards[number]);
    }
    return count <= 0;
}

OUT_OF_LINE static enum store_result reserve_items(struct store_access *access, const struct need *need) {
    struct store *store = access->store;
    int64_t most = (int64_t)size_min(store->limits.max_items, INT64_MAX / 2);
    access->needs_cleanup = true;
    if (!store->may_evict)
        return add_up_to(access, &store->item_count, need->usage.items, most) ? STORE_OK : STORE_FULL;
    int64_t goal = store->item_count;
    if (goal < most) goal = most;
    int64_t excess = store->item_count + need->usage.items - goal;
    if (store->keeps_items_without_deadline && excess > 0 &&
        !has_deadlines(store, excess + need->own_deadlines))
        return STORE_FULL;
    store->item_count += need->usage.items;
    for (int64_t left = need->usage.items; left > 0 && store->item_count > goal; left--) {
        while (store->item_count > goal && reclaim_expired(access, 1)) continue;
        if (store->item_count <= goal || free_one_item(access, need->shard)) continue;
        if (!store->keeps_items_without_deadline) break;
        store->item_count -= need->usage.items;
        return STORE_FULL;
    }
    return STORE_OK;
}

enum store_result admission_reserve(struct store_access *access, const struct need *need,
                                    struct usage *reserved) {
    struct store *store = access->store;
    *reserved = (struct usage){0};
    if (UNLIKELY(!need->is_metadata && !admission_could_ever_fit(store, need->payload_bytes)))
        return STORE_TOO_LARGE;
    if (UNLIKELY(store->keeps_items_without_deadline) && !need->has_its_trees &&
        !admission_could_evict_enough(store, need->usage.charge > 0 ? (size_t)need->usage.charge : 0))
        return STORE_FULL;
    admission_begin(access);
    if (UNLIKELY(store->counts_charge) && need->usage.charge > 0) {
        int64_t most = access->is_loading ? INT64_MAX : most_charge(store, need->is_metadata);
        access->needs_cleanup = true;
        if (!add_up_to(access, &store->charge, need->usage.charge, most)) return STORE_FULL;
        reserved->charge = need->usage.charge;
    }
    if (UNLIKELY(store->limits.max_items) && need->usage.items > 0) {
        if (reserve_items(access, need) != STORE_OK) {
            usage_release(store, *reserved);
            return STORE_FULL;
        }
        reserved->items = need->usage.items;
    }
    return STORE_OK;
}

/* ---- The memory itself ---- */

/* Metadata may use the rest of the limit, for a deadline makes room. */
static size_t most_bytes_for(const struct store_access *access, const struct need *need) {
    const struct store *store = access->store;
    size_t limit = store->limits.max_memory;
    if (access->is_loading) return access->goal_bytes;
    if (!need->is_metadata && need->usage.charge > 0) return most_bytes_with_kept(store);
    return access->goal_bytes > limit ? SIZE_MAX / 2 : limit - PAGE_BYTES;
}

bool admission_may_keep(const struct store_access *access, const struct need *need, size_t more_bytes) {
    const struct store *store = access->store;
    size_t limit = store->limits.max_memory;
    if (LIKELY(store->may_evict && !store->keeps_items_without_deadline) || !limit) return true;
    if (store->may_evict)
        return store_bytes(store) + more_bytes <= most_bytes_for(access, need) + need->freed_bytes;
    /* Nearer the limit, the live store's writers would evict to make way for it. */
    if (store->is_staging)
        return store_bytes(store) + more_bytes <=
               store->watermark_bytes - limit / STAGING_MARGIN_SHARE + need->freed_bytes;
    if (!access->is_loading) limit -= limit / REFUSAL_MARGIN_SHARE;
    if (store_bytes(store) + more_bytes <= limit + need->freed_bytes) return true;
    /* It was held once, however it lay then. */
    if (access->is_loading) return store->charge <= most_charge(store, true);
    /* A store that is over a lowered limit still takes what makes it no larger. */
    return need->usage.charge <= 0 && store->charge > most_charge(store, true);
}

OUT_OF_LINE bool admission_free_for_retry(struct store_access *access, const struct need *need,
                                          struct shard *shard, size_t failures) {
    if (failures > FEWEST_RETRIES + (need->bytes + need->blob_capacity) / PAGE_BYTES) return false;
    struct eviction_effort effort = {0};
    if (!segments_are_exhausted(&shard->segments))
        return reclaim_some(access, &effort) || reclaim_gaps(access, GAPS_BEFORE_A_REFUSAL) ||
               yield_to_busy_shards(access);
    access->record_moves++;
    return compaction_step_if_due(shard, GAPS_WHILE_TIGHT) ||
           (access->store->may_evict && evict_from(access, shard, &effort));
}
