#include "store/reclaim/evict.h"

#include "store/keyspace/changes.h"
#include "store/shard/lock.h"

enum { MOST_MOVES = 16384, MOST_SURVEYS = 8, BLOB_BYTES_PER_SLICE = 16 << 10 };

OUT_OF_LINE void survey_shards(const struct store_access *access, struct survey *survey) {
    struct store *store = access->store;
    uint64_t oldest[QUEUE_COUNT] = {UINT64_MAX, UINT64_MAX, UINT64_MAX};
    uint64_t most_spare = 0;
    uint64_t most_items = 0;
    *survey = (struct survey){0};
    SHARDS_EACH(number, store) {
        struct shard *shard = &store->shards[number];
        const struct shard_summary *summary = &shard->summary;
        const struct store_access *owner = atomic_load_explicit(&shard->owner, memory_order_relaxed);
        if (owner && owner != access) {
            survey->saw_busy_shard = true;
            continue;
        }
        for (size_t queue = 0; queue < QUEUE_COUNT; queue++) {
            if (UNLIKELY(pins_have_spent(&access->pins, number, (enum queue_id)queue))) continue;
            uint64_t bytes = counter_read(&summary->queue_bytes[queue]);
            uint64_t stamp = counter_read(&summary->head_stamps[queue]);
            survey->sizes.bytes[queue] += bytes;
            if (bytes && stamp < oldest[queue]) oldest[queue] = stamp, survey->oldest[queue] = shard;
        }
        uint64_t spare = counter_read(&summary->spare_bytes);
        uint64_t items = counter_read(&summary->items);
        survey->sizes.items += items;
        survey->probation_target_bytes += counter_read(&summary->probation_target_bytes);
        if (spare > most_spare) most_spare = spare, survey->sparsest = shard;
        if (items > most_items) most_items = items, survey->fullest = shard;
        if ((int64_t)counter_read(&summary->earliest_ms) <= access->now_ms) survey->due = shard;
        if (atomic_load_explicit(&shard->flushed, memory_order_relaxed)) survey->flushed = shard;
    }
}

/* QUEUE_COUNT if none has anything to evict. */
static enum queue_id pick_queue(const struct store_access *access, const struct queue_sizes *sizes,
                                size_t target_bytes, const struct eviction_effort *effort) {
    struct queue_sizes open = *sizes;
    for (size_t queue = 0; queue < QUEUE_COUNT; queue++)
        if (effort->avoids[queue]) open.bytes[queue] = 0;
    /* QUEUE_KEPT was filled under an earlier, volatile policy. Its items are evictable now, and are the
     * oldest. */
    if (open.bytes[QUEUE_KEPT] && !access->store->budget.is_volatile) return QUEUE_KEPT;
    if (open.bytes[QUEUE_PROBATION] + open.bytes[QUEUE_MAIN] == 0) return QUEUE_COUNT;
    if (access->store->budget.policy == EVICTION_ADAPTIVE) return policy_pick_queue(&open, target_bytes);
    /* Under `lru`, probation has only items from before a change of policy that have not been used since. */
    return open.bytes[QUEUE_PROBATION] ? QUEUE_PROBATION : QUEUE_MAIN;
}

static unsigned number_of(const struct store_access *access, const struct shard *shard) {
    return (unsigned)(shard - access->store->shards);
}

static enum queue_id pick_queue_in(const struct store_access *access, const struct shard *shard,
                                   struct eviction_effort *effort) {
    effort->stays_in_one_shard = true;
    for (enum queue_id queue = 0; queue < QUEUE_COUNT; queue++)
        effort->avoids[queue] |= pins_have_spent(&access->pins, number_of(access, shard), queue);
    return pick_queue(access, &shard->sizes, shard->policy.probation_target_bytes, effort);
}

/* Moves a pinned record to the tail. Once every pinned key could have come by twice with no eviction in
 * between, the queue holds nothing else, and is avoided. */
static void spare_pinned(struct store_access *access, struct shard *shard, enum queue_id queue,
                         struct slot_ref ref, uint64_t hash, struct eviction_effort *effort) {
    /* A record without a stamp has its segment's age, so it must go to a new segment to become young. */
    segments_holder(&shard->segments, *ref.slot)->is_closed |= !(record_has_field(ref.at, FIELD_STAMP));
    bool moved = shard_requeue(shard, &ref, hash, QUEUE_MAIN, ++access->stamp);
    size_t pinned =
        size_min(pins_most(&access->pins), effort->stays_in_one_shard ? shard->sizes.items : SIZE_MAX);
    if (moved && ++effort->pinned_moves <= 2 * pinned) return;
    effort->avoids[queue] = true;
    effort->pinned_moves = 0;
    if (!moved) return;
    pins_mark_spent(&access->pins, number_of(access, shard), queue);
    for (unsigned i = 0; !effort->stays_in_one_shard && i < access->step.held_count; i++)
        pins_mark_spent(&access->pins, access->step.held[i], queue);
}

/* True if the policy has moved the record to the tail of a queue. */
static bool gets_second_chance(struct store_access *access, struct shard *shard, enum queue_id queue,
                               struct slot_ref ref, uint64_t hash, struct eviction_effort *effort) {
    /* In a spent queue the item would be out of reach until the step ends. */
    bool may_move =
        effort->moves < MOST_MOVES && !pins_have_spent(&access->pins, number_of(access, shard), QUEUE_MAIN);
    uint8_t state = may_move ? record_policy_state(ref.at) : 0;
    struct placement verdict =
        policy_judge(&shard->policy, &shard->sizes, queue == QUEUE_MAIN ? queue : QUEUE_PROBATION, state,
                     hash, record_weight(ref.at));
    if (verdict.evict || !shard_requeue(shard, &ref, hash, verdict.queue, ++access->stamp)) return false;
    record_set_policy_state(ref.at, verdict.state);
    effort->moves++;
    effort->avoids[verdict.queue] = false;
    return true;
}

/* Deals with a record at the head of a queue. True if an item is gone. */
static bool judge(struct store_access *access, struct shard *shard, enum queue_id queue, uint32_t location,
                  uint64_t hash, struct eviction_effort *effort) {
    struct slot_ref ref = shard_slot_ref(shard, hash, location);
    if (ref.flushed || record_gone_ms(ref.at) <= access->now_ms)
        return changes_drop(access, shard, ref, hash, CAUSE_EXPIRE);
    if (store_sets_aside(access->store, record_deadline_ms(ref.at))) {
        effort->avoids[queue] |= !shard_requeue(shard, &ref, hash, QUEUE_KEPT, ++access->stamp);
        effort->kept_moves++;
        return false;
    }
    if (UNLIKELY(pins_hold(&access->pins, hash))) {
        spare_pinned(access, shard, queue, ref, hash, effort);
        return false;
    }
    effort->pinned_moves = 0;
    if (access->store->budget.policy == EVICTION_ADAPTIVE &&
        gets_second_chance(access, shard, queue, ref, hash, effort))
        return false;
    return changes_drop(access, shard, ref, hash, CAUSE_EVICT);
}

static bool judge_head(struct store_access *access, struct shard *shard, enum queue_id queue,
                       struct eviction_effort *effort) {
    uint32_t head = segments_head(&shard->segments, queue);
    return judge(access, shard, queue, head, shard_hash(shard, shard_at(shard, head)), effort);
}

/* Judges the whole head segment, since pages come free only when all their records are gone. It stops early
 * after some blobs: those free memory by themselves, and the next one may be much younger. */
static void judge_head_segment(struct store_access *access, struct shard *shard, enum queue_id queue,
                               struct eviction_effort *effort) {
    uint32_t head = segments_head(&shard->segments, queue);
    uint32_t offset = location_offset(head);
    uint32_t end = segments_holder(&shard->segments, head)->end;
    size_t bytes_left = segments_holder(&shard->segments, head)->live_bytes;
    size_t blob_bytes = 0;
    while (bytes_left > 0 && blob_bytes < BLOB_BYTES_PER_SLICE) {
        struct record_batch batch;
        shard_gather(shard, location_segment(head), &offset, end, &batch);
        for (size_t i = 0; i < batch.count; i++) {
            __builtin_prefetch(policy_ghost_line(&shard->policy, batch.hashes[i]));
            if (shard->blobs) __builtin_prefetch(record_blob(shard_at(shard, batch.locations[i])));
        }
        for (size_t i = 0; i < batch.count && blob_bytes < BLOB_BYTES_PER_SLICE; i++) {
            const uint8_t *at = shard_at(shard, batch.locations[i]);
            bytes_left -= record_bytes(at);
            blob_bytes += record_outside_weight(at);
            judge(access, shard, queue, batch.locations[i], batch.hashes[i], effort);
        }
    }
    shard_confirm_head(shard, queue);
    if (shard->sizes.items < shard->most_items - shard->most_items / 4) shard_shrink(shard, false);
}

/* Picks the queue to evict from, and locks the shard whose head in that queue is the oldest. NULL if none can
 * be had. */
static struct shard *lock_oldest(struct store_access *access, struct survey *survey,
                                 const struct eviction_effort *effort, enum queue_id *queue) {
    for (int surveys = 1; surveys <= 2 * MOST_SURVEYS; surveys++) {
        *queue = pick_queue(access, &survey->sizes, survey->probation_target_bytes, effort);
        if (*queue == QUEUE_COUNT) return NULL;
        struct shard *shard = survey->oldest[*queue];
        bool usable = lock_try(access, shard) && shard->sizes.bytes[*queue] > 0;
        if (usable && (shard_confirm_head(shard, *queue) || surveys >= MOST_SURVEYS)) return shard;
        survey_shards(access, survey);
    }
    return NULL;
}

bool evict_oldest(struct store_access *access, struct survey *survey, struct eviction_effort *effort) {
    /* After a change to a volatile policy, a writer could be moving kept items aside for a long time. While
     * the limit holds, it leaves the rest to the timer. */
    if (effort->kept_moves > MOST_MOVES &&
        store_bytes(access->store) <= access->store->limits.max_memory - PAGE_BYTES)
        return false;
    enum queue_id queue = QUEUE_MAIN;
    struct shard *shard = lock_oldest(access, survey, effort, &queue);
    if (shard) judge_head_segment(access, shard, queue, effort);
    return shard != NULL;
}

bool evict_from(struct store_access *access, struct shard *shard, struct eviction_effort *effort) {
    enum queue_id queue = pick_queue_in(access, shard, effort);
    if (queue != QUEUE_COUNT) judge_head_segment(access, shard, queue, effort);
    return queue != QUEUE_COUNT;
}

bool evict_oldest_items(struct store_access *access, size_t count, struct eviction_effort *effort) {
    struct survey survey;
    survey_shards(access, &survey);
    enum queue_id queue = QUEUE_MAIN;
    struct shard *shard = lock_oldest(access, &survey, effort, &queue);
    if (!shard) return false;
    while (count-- > 0 && shard->sizes.bytes[queue] > 0) judge_head(access, shard, queue, effort);
    shard_confirm_head(shard, queue);
    return true;
}

static bool evict_one_item_from(struct store_access *access, struct shard *shard) {
    size_t evictable = store_count_evictable(access->store, shard);
    if (evictable == 0 && access->store->budget.is_volatile) return false;
    if (access->store->budget.policy == EVICTION_ADAPTIVE) shard_fit_ghost_queue(shard, evictable);
    struct eviction_effort effort = {0};
    for (;;) {
        enum queue_id queue = pick_queue_in(access, shard, &effort);
        if (queue == QUEUE_COUNT) return false;
        if (judge_head(access, shard, queue, &effort)) return true;
    }
}

/* If there are several shards, each has many items. So a shard that has its share can choose a victim among
 * its own, and no other need be locked. */
OUT_OF_LINE bool evict_one_item(struct store_access *access, struct shard *own) {
    size_t share = access->store->limits.max_items >> own->bits;
    if (own->sizes.items >= share - share / 16 && evict_one_item_from(access, own)) return true;
    struct survey survey;
    survey_shards(access, &survey);
    if (survey.fullest && lock_try(access, survey.fullest) && evict_one_item_from(access, survey.fullest))
        return true;
    SHARDS_EACH(number, access->store) {
        struct shard *shard = &access->store->shards[number];
        if (lock_try(access, shard) && evict_one_item_from(access, shard)) return true;
    }
    return false;
}

bool evict_sort_out_kept(struct store_access *access, struct shard *shard) {
    enum { RECORDS_PER_SLICE = 512 };
    enum queue_id queue = shard->unsorted_bytes[QUEUE_PROBATION] ? QUEUE_PROBATION : QUEUE_MAIN;
    size_t *bytes_left = &shard->unsorted_bytes[queue];
    if (*bytes_left == 0 || !access->store->budget.is_volatile) return false;
    for (int i = 0; i < RECORDS_PER_SLICE && *bytes_left != 0; i++) {
        uint32_t head = segments_head(&shard->segments, queue);
        if (head == NO_LOCATION) break;
        uint64_t hash = shard_hash(shard, shard_at(shard, head));
        struct slot_ref ref = shard_slot_ref(shard, hash, head);
        *bytes_left = size_excess(*bytes_left, record_weight(ref.at));
        enum queue_id to = record_deadline_ms(ref.at) == STORE_NEVER ? QUEUE_KEPT : queue;
        if (ref.flushed) {
            shard_remove(shard, ref, hash);
        } else if (!shard_requeue(shard, &ref, hash, to, ++access->stamp)) {
            *bytes_left = 0;
        }
    }
    if (!shard_confirm_head(shard, queue) && shard->sizes.bytes[queue] == 0) *bytes_left = 0;
    return true;
}
