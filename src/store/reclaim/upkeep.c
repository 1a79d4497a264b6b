/* Long work that is done in slices, with nothing locked in between: sweeping out expired items, settling
 * after a flush or new limits, tidying, and making room ahead of a large write. */
#include "base/clock.h"
#include "store/insight.h"
#include "store/leases/lease.h"
#include "store/reclaim/admission.h"
#include "store/reclaim/expiry.h"
#include "store/reclaim/reclaim.h"
#include "store/shard/compaction.h"
#include "store/shard/garbage.h"
#include "store/shard/layout.h"
#include "store/shard/lock.h"

enum {
    SLACK_PAGES_PER_SHARD = 4,
    EXACT_EVICTIONS = 4096,
    MOST_EVICTIONS_PER_SLICE = 512,
    SLABS_WHILE_ROOMY_SHARE = 32,
    AWAITED_MS = 100,
};

static int64_t stop_after(int64_t budget_ns) {
    return time_add(clock_monotonic_ns(), budget_ns);
}

static bool has_time(int64_t stop_ns) {
    return clock_monotonic_ns() < stop_ns;
}

/* Goes through all stripes in long jumps, so that two slices in a row seldom want the same shard. */
static unsigned next_stripe(struct store_access *access) {
    enum { ODD_JUMP = 67 };
    return (unsigned)(access->random++ * ODD_JUMP % STORE_STRIPES);
}

/* Locks some shard. The limits cannot change while one is held, and the work takes other shards by trying. */
static void lock_any(struct store_access *access) {
    lock_stripe(access, next_stripe(access));
    step_add_duty(access, DUTY_RETURN_MEMORY);
}

static bool lock_any_for_upkeep(struct store_access *access) {
    if (!lock_stripe_for_upkeep(access, next_stripe(access))) return false;
    step_add_duty(access, DUTY_RETURN_MEMORY);
    return true;
}

bool store_sweep(struct store_access *access, int64_t budget_ns, uint64_t *freed) {
    int64_t stop_ns = stop_after(budget_ns);
    const struct store *store = access->store;
    for (unsigned clean = 0; clean < STORE_STRIPES;) {
        /* One slice in each shard in turn, so that no shard is busy for long. */
        unsigned stripe = access->upkeep.next_to_sweep, next = store_next_shard(store, stripe);
        access->upkeep.next_to_sweep = next % STORE_STRIPES;
        clean += next - stripe;
        const struct shard *seen = &store->shards[store_shard_number(store, stripe)];
        if ((int64_t)counter_read(&seen->summary.earliest_ms) > access->now_ms) continue;
        struct shard *shard = lock_stripe_for_upkeep(access, stripe);
        if (shard) {
            *freed += expiry_slice(access, shard, EXPIRED_PER_SLICE);
            store_unlock(access);
        }
        if (!has_time(stop_ns)) return false;
        clean = 0;
    }
    return true;
}

/* ---- Settling. Each of these is false if it has nothing to do, and true if it worked or must wait. ---- */

static bool free_garbage(struct store_access *access) {
    struct store *store = access->store;
    if (garbage_free_retired(store) ||
        !encoder_tidy(&store->memory->encoder, store_nears_compression(store, store_get_limits(store))))
        return true;
    for (unsigned seen = 0; seen < STORE_STRIPES; seen++) {
        unsigned number = store_shard_number(store, next_stripe(access));
        if (!store->shards[number].flushed) continue;
        struct shard *shard = lock_stripe_for_upkeep(access, number);
        if (!shard) return true;
        garbage_free_flushed(shard);
        store_unlock(access);
        return true;
    }
    /* Another thread may still be freeing a retired shard. */
    return store->retired_count > 0;
}

static bool sort_out_kept(struct store_access *access) {
    struct store *store = access->store;
    if (!store->has_unsorted_shards) return false;
    for (unsigned seen = 0; seen < STORE_STRIPES; seen++) {
        struct shard *shard = lock_stripe_for_upkeep(access, next_stripe(access));
        if (!shard) return true;
        bool worked = evict_sort_out_kept(access, shard);
        store_unlock(access);
        if (worked) return true;
    }
    store->has_unsorted_shards = false;
    return false;
}

/* Each shard has a few pages of slack. After a limit was lowered, merging shards frees those, so no item
 * should be evicted for them. */
static size_t slack_of_surplus_shards(const struct store *store) {
    size_t shards = 0;
    SHARDS_EACH(number, store) shards++;
    return size_excess(shards, (size_t)1 << layout_wanted_bits(store)) * SLACK_PAGES_PER_SHARD * PAGE_BYTES;
}

static bool evict_towards_limits(struct store_access *access, bool is_lenient) {
    const struct store *store = access->store;
    struct eviction_effort effort = {0};
    if (!lock_any_for_upkeep(access)) return true;
    size_t items = store->limits.max_items && store->budget.may_evict
                       ? size_excess((size_t)store->item_count, store->limits.max_items)
                       : 0;
    size_t bytes = store->limits.max_memory ? size_excess(store_bytes(store), store->limits.max_memory) : 0;
    if (bytes && is_lenient) bytes = size_excess(bytes, slack_of_surplus_shards(store));
    /* Far above max_items, finding the oldest shard anew for each item would take too long. */
    size_t count = size_min(items / EXACT_EVICTIONS + 1, MOST_EVICTIONS_PER_SLICE);
    bool worked = (bytes && reclaim_some(access, &effort)) ||
                  (items && (reclaim_expired(access, count) || evict_oldest_items(access, count, &effort)));
    store_unlock(access);
    return worked;
}

bool store_settle(struct store_access *access, int64_t budget_ns) {
    struct pool *pool = store_pool(access->store);
    int64_t stop_ns = stop_after(budget_ns);
    while (pool_trim(pool) || free_garbage(access) || sort_out_kept(access) ||
           evict_towards_limits(access, true) || layout_slice(access) ||
           evict_towards_limits(access, false)) {
        pool_unmap_given(pool);
        if (!has_time(stop_ns)) return false;
    }
    return true;
}

/* ---- Tidying ---- */

/* False if it had nothing to do. */
static bool tidy_shard(struct shard *shard) {
    shard_release_unused_dictionaries(shard);
    bool worked = compaction_slice_if_due(shard, GAPS_WHILE_TIGHT) || shard_shrink(shard, false);
    counter_set(&shard->summary.is_untidy, worked);
    return worked;
}

/* False if the stripe needs more. */
static bool tidy_stripe(struct store_access *access, unsigned stripe) {
    const struct store *store = access->store;
    bool is_untidy =
        store_shard_number(store, stripe) == stripe && counter_read(&store->shards[stripe].summary.is_untidy);
    if (!is_untidy && store->leases == 0) return true;
    struct shard *shard = lock_stripe_for_upkeep(access, stripe);
    if (!shard) return false;
    leases_expire(access, stripe);
    bool worked = is_untidy && tidy_shard(shard);
    store_unlock(access);
    return !worked;
}

static bool pack_slabs(struct store_access *access) {
    const struct store *store = access->store;
    if (store->memory->heap.reclaimable_bytes <= store_bytes(store) / SLABS_WHILE_ROOMY_SHARE) return false;
    if (!lock_any_for_upkeep(access)) return true;
    bool worked = reclaim_slab(access);
    store_unlock(access);
    return worked;
}

bool store_tidy(struct store_access *access, int64_t budget_ns) {
    enum { STRIPES_PER_CLOCK_READING = 16 };
    struct pool *pool = store_pool(access->store);
    int64_t stop_ns = stop_after(budget_ns);
    store_tend_insight(access);
    if (!store_settle(access, budget_ns)) return false;
    while (access->upkeep.next_to_tidy < STORE_STRIPES) {
        bool done = tidy_stripe(access, access->upkeep.next_to_tidy);
        if (done) access->upkeep.next_to_tidy++;
        if ((!done || access->upkeep.next_to_tidy % STRIPES_PER_CLOCK_READING == 0) && !has_time(stop_ns))
            return false;
    }
    while (pack_slabs(access) || pool_trim(pool))
        if (!has_time(stop_ns)) return false;
    pool_decay(pool);
    pool_unmap_given(pool);
    access->upkeep.next_to_tidy = 0;
    return true;
}

/* ---- Ahead of a large write ---- */

static size_t weigh_items(struct store_access *access, const struct store_key *keys, size_t count) {
    size_t weight = 0;
    for (size_t i = 0; i < count; i++) {
        const uint8_t *at = shard_find(lock_stripe(access, stripe_of(keys[i].hash)), &keys[i]).at;
        weight += at ? record_weight(at) : 0;
        store_unlock(access);
    }
    return weight;
}

/* One slice of eviction. False once there is room, or none can be made. */
static bool evict_for(struct store_access *access, size_t bytes, struct pins *pins,
                      struct eviction_effort *effort) {
    const struct store *store = access->store;
    lock_any(access);
    access->pins = *pins;
    effort->moves = 0;
    bool worked = store->budget.watermark_bytes &&
                  store_bytes(store) + bytes > store->budget.watermark_bytes && reclaim_some(access, effort);
    /* Unlocking would free the set of pins, which the next slice needs again. */
    *pins = access->pins;
    access->pins = (struct pins){0};
    store_unlock(access);
    return worked;
}

/* Returns how much room is still to be made. If the write might yet be refused, none is made for it here. */
static size_t make_room(struct store_access *access, const struct store_key *keys, size_t count, size_t bytes,
                        int64_t budget_ns) {
    const struct store *store = access->store;
    lock_any(access);
    bool is_short = store->budget.watermark_bytes && store->budget.may_evict &&
                    store_bytes(store) + bytes > store->budget.watermark_bytes &&
                    quota_is_certain(access, (struct amount){(int64_t)bytes, (int64_t)count});
    store_unlock(access);
    if (!is_short) return 0;
    int64_t started_ns = clock_monotonic_ns();
    if ((bytes = size_excess(bytes, weigh_items(access, keys, count))) == 0) return 0;
    /* With very many keys, weighing them may use up the budget, and then no slice would ever evict. */
    int64_t stop_ns = stop_after(time_add(budget_ns, clock_monotonic_ns() - started_ns));
    struct pins pins = {0};
    pins_set_keys(&pins, keys, count, store_pool(store)->limit_bytes);
    struct eviction_effort effort = {0};
    bool worked = false;
    while ((worked = evict_for(access, bytes, &pins, &effort)) && has_time(stop_ns))
        pool_trim(store_pool(store));
    pins_clear(&pins);
    return worked ? bytes : 0;
}

bool store_make_room_ahead(struct store_access *access, const struct store_key *keys, size_t count,
                           size_t bytes, int64_t budget_ns) {
    struct store *store = access->store;
    size_t awaited = make_room(access, keys, count, bytes, budget_ns);
    if (awaited || store->awaited_bytes) {
        store->awaited_bytes = awaited;
        store->awaited_until_ms = awaited ? access->now_ms + AWAITED_MS : 0;
    }
    return awaited == 0;
}
