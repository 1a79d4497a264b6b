#include "store/reclaim/reclaim.h"

#include <sched.h>

#include "store/reclaim/expiry.h"
#include "store/shard/garbage.h"
#include "store/shard/lock.h"

/* A few sparse slabs are tolerated, because new values will fill their slots more cheaply than moving blobs
 * would. */
enum { TOLERATED_SLABS_SHARE = 256, MOST_TOLERATED_SLABS_BYTES = 512 << 10 };

static bool free_expired(struct store_access *access, const struct survey *survey, size_t most) {
    if (!survey->due || !lock_try(access, survey->due)) return false;
    expiry_slice(access, survey->due, most);
    return true;
}

OUT_OF_LINE bool reclaim_expired(struct store_access *access, size_t most) {
    /* Deadlines are whole milliseconds, so nothing more comes due within the same one. */
    if (access->admission.nothing_due_at_ms == access->now_ms) return false;
    struct survey survey;
    survey_shards(access, &survey);
    access->admission.record_moves++;
    if (free_expired(access, &survey, most)) return true;
    access->admission.nothing_due_at_ms = access->now_ms;
    return false;
}

static bool move_blob(struct store_access *access, const struct drain *drain, struct blob *blob) {
    uint64_t hash = atomic_load_explicit(&blob->owner, memory_order_relaxed);
    struct shard *shard = store_shard(access->store, hash);
    uint8_t *at =
        !pins_hold(&access->pins, hash) && lock_try(access, shard) ? shard_find_hash(shard, hash).at : NULL;
    /* The blob may have been freed by now, or belong to a staging store. */
    struct blob *copy =
        at && record_blob(at) == blob ? heap_create_beside(&shard->memory->heap, drain, hash) : NULL;
    if (!copy) return false;
    struct bytes value = record_value(at);
    bytes_copy(blob_data(copy), value);
    record_set_outside_value(
        at, outside_value_in(copy, record_blob_weight(at), (struct bytes){blob_data(copy), value.length}));
    blob_unstore(blob);
    return true;
}

OUT_OF_LINE bool reclaim_slab(struct store_access *access) {
    struct heap *heap = &access->store->memory->heap;
    struct drain drain;
    if (!heap_begin_drain(heap, &drain)) return false;
    for (size_t i = 0; i < drain.count && move_blob(access, &drain, drain.blobs[i]); i++) continue;
    return heap_end_drain(heap, &drain);
}

/* Observers hear nothing of compaction, so the shard need not stay locked until the step ends. */
static bool close_gaps(struct store_access *access, struct shard *shard, enum gap_tolerance tolerance) {
    if (!shard) return false;
    bool was_held = lock_is_held(access, shard);
    if (!was_held && !lock_borrow(access, shard)) return false;
    bool worked = compaction_slice_if_due(shard, tolerance);
    if (!was_held) lock_return(shard);
    return worked;
}

bool reclaim_tables(struct store_access *access) {
    SHARDS_EACH(number, access->store) {
        struct shard *shard = &access->store->shards[number];
        bool was_held = lock_is_held(access, shard);
        if (!was_held && !lock_borrow(access, shard)) continue;
        bool worked = shard->memory && shard_shrink(shard, true);
        if (!was_held) lock_return(shard);
        if (worked) return true;
    }
    return false;
}

OUT_OF_LINE bool reclaim_gaps(struct store_access *access, enum gap_tolerance tolerance) {
    SHARDS_EACH(number, access->store) {
        if (close_gaps(access, &access->store->shards[number], tolerance)) return true;
    }
    return false;
}

/* The last resort: gives back the unused pages at the ends of the tails. Moving kept or pinned records opens
 * new tails, and can take the store past its limit. */
static bool shorten_tails(struct store_access *access) {
    struct store *store = access->store;
    size_t bytes = store_bytes(store);
    if (!store->limits.max_memory || bytes <= store->limits.max_memory) return false;
    SHARDS_EACH(number, store) {
        struct shard *shard = &store->shards[number];
        for (size_t queue = 0; queue < QUEUE_COUNT && lock_try(access, shard); queue++)
            if (shard->segments.tails[queue])
                segments_seal(&shard->segments, store_pool(store), shard->segments.tails[queue]);
    }
    return store_bytes(store) < bytes;
}

static bool has_slabs_to_spare(const struct store *store) {
    size_t tolerated = size_min(store_bytes(store) / TOLERATED_SLABS_SHARE, MOST_TOLERATED_SLABS_BYTES);
    return atomic_load_explicit(&store->memory->heap.reclaimable_bytes, memory_order_relaxed) > tolerated;
}

OUT_OF_LINE bool reclaim_some(struct store_access *access, struct eviction_effort *effort) {
    struct store *store = access->store;
    access->admission.record_moves++;
    step_add_duty(access, DUTY_RETURN_MEMORY);
    if (garbage_free_retired(store)) return true;
    /* Another thread is freeing the last retired shard. It needs no lock for that, so waiting for it is safe.
     */
    if (store->retired_count) {
        sched_yield();
        return true;
    }
    struct survey survey;
    survey_shards(access, &survey);
    if (survey.flushed && lock_try(access, survey.flushed)) {
        garbage_free_flushed(survey.flushed);
        return true;
    }
    const size_t *bytes = survey.sizes.bytes;
    bool may_evict = store->budget.may_evict && !effort->spares_everything;
    bool has_much_to_evict = may_evict && !access->load.is_running &&
                             bytes[QUEUE_KEPT] <= bytes[QUEUE_PROBATION] + bytes[QUEUE_MAIN];
    return free_expired(access, &survey, EXPIRED_PER_SLICE) ||
           close_gaps(access, survey.sparsest, has_much_to_evict ? GAPS_WHILE_TIGHT : GAPS_WHILE_REFUSING) ||
           (has_slabs_to_spare(store) && reclaim_slab(access)) ||
           (may_evict && evict_oldest(access, &survey, effort)) ||
           reclaim_gaps(access, GAPS_WHILE_REFUSING) || reclaim_slab(access) || reclaim_tables(access) ||
           shorten_tails(access);
}
