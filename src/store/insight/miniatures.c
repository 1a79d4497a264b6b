#include "store/insight/miniatures.h"

#include <string.h>

#include "base/arithmetic.h"
#include "base/compiler.h"
#include "store/memory/pool.h"

enum { TICK_MS = 64, ALL_MISSED = (1 << MINIATURES) - 1 };

#define NEVER UINT32_MAX

/* As in the store, the policy gets its ghost queue when the cache is nearly full. */
static const double GHOSTS_FROM_SHARE = 5.0 / 6;

static uint32_t tick_of(int64_t ms) {
    return (uint32_t)time_min(time_max(ms, 0) / TICK_MS, NEVER);
}

bool miniatures_sample(const struct miniature_plan *plan, uint64_t hash, size_t bytes) {
    return (double)hash * 0x1p-64 < double_max(plan->rate, (double)bytes / plan->large_bytes);
}

/* The item's bytes times the number of keys that it stands for. Counting at full scale keeps the policy's
 * running totals valid when the rate changes. */
static size_t scaled_bytes(const struct miniatures *all, size_t size, const struct sampled_key *key) {
    double keys = double_min(all->keys_per_sample, double_max(all->plan.large_bytes / key->bytes, 1));
    bool is_paged = key->bytes > all->plan.largest_slot_bytes[size];
    return (size_t)(keys * (double)(is_paged ? round_up_to_pages(key->bytes) : key->bytes));
}

/* ---- The keys ---- */

/* The link that leads to the key, or the one at the end of its bucket. */
static uint16_t *find_link(struct miniatures *all, uint64_t hash) {
    uint16_t *link = &all->buckets[(hash >> 8) % COUNT_OF(all->buckets)];
    while (*link && all->keys[*link].hash != hash) link = &all->keys[*link].chain;
    return link;
}

static struct sampled_key *find_key(struct miniatures *all, uint64_t hash) {
    uint16_t number = *find_link(all, hash);
    return number ? &all->keys[number] : NULL;
}

static struct sampled_key *add_key(struct miniatures *all, uint64_t hash) {
    uint16_t number = all->first_free ? all->first_free : ++all->last_used;
    struct sampled_key *key = &all->keys[number];
    all->first_free = key->chain;
    *key = (struct sampled_key){.hash = hash};
    *find_link(all, hash) = number;
    all->key_count++;
    return key;
}

static void free_if_unheld(struct miniatures *all, struct sampled_key *key) {
    for (size_t size = 0; size < MINIATURES; size++)
        if (key->placements[size].is_held) return;
    *find_link(all, key->hash) = key->chain;
    key->chain = all->first_free;
    key->bytes = 0;
    all->first_free = (uint16_t)(key - all->keys);
    all->key_count--;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `key` is a name that is being declared */
#define KEYS_EACH(key, all)                                                                                  \
    for (struct sampled_key *key = (all)->keys + 1; key <= (all)->keys + (all)->last_used; key++)            \
        if (key->bytes)
/* NOLINTEND(bugprone-macro-parentheses) */

/* ---- One miniature's queues ---- */

static void enqueue(struct miniatures *all, size_t size, struct sampled_key *key,
                    struct placement placement) {
    struct miniature *cache = &all->each[size];
    uint16_t number = (uint16_t)(key - all->keys), tail = cache->tails[placement.queue];
    key->links[size].previous = tail;
    key->links[size].next = 0;
    *(tail ? &all->keys[tail].links[size].next : &cache->heads[placement.queue]) = number;
    cache->tails[placement.queue] = number;
    key->placements[size].state = placement.state % (1U << POLICY_STATE_BITS);
    key->placements[size].queue = placement.queue % 4U;
    key->placements[size].is_held = true;
    cache->sizes.bytes[placement.queue] += scaled_bytes(all, size, key);
    cache->sizes.items++;
}

static void dequeue(struct miniatures *all, size_t size, struct sampled_key *key) {
    if (!key->placements[size].is_held) return;
    struct miniature *cache = &all->each[size];
    unsigned queue = key->placements[size].queue;
    uint16_t previous = key->links[size].previous, next = key->links[size].next;
    *(previous ? &all->keys[previous].links[size].next : &cache->heads[queue]) = next;
    *(next ? &all->keys[next].links[size].previous : &cache->tails[queue]) = previous;
    key->placements[size].is_held = false;
    cache->sizes.bytes[queue] -= scaled_bytes(all, size, key);
    cache->sizes.items--;
}

static void remove_key(struct miniatures *all, struct sampled_key *key) {
    for (size_t size = 0; size < MINIATURES; size++) dequeue(all, size, key);
    free_if_unheld(all, key);
}

/* Adds the key's scaled bytes to the queues that hold it (sign 1), or subtracts them (sign -1). */
static void count_bytes(struct miniatures *all, const struct sampled_key *key, int sign) {
    for (size_t size = 0; size < MINIATURES; size++)
        if (key->placements[size].is_held)
            all->each[size].sizes.bytes[key->placements[size].queue] +=
                (size_t)sign * scaled_bytes(all, size, key);
}

/* ---- The policy ---- */

static bool is_fuller_than(const struct miniatures *all, size_t size, double share) {
    const struct queue_sizes *sizes = &all->each[size].sizes;
    size_t bytes = sizes->bytes[QUEUE_PROBATION] + sizes->bytes[QUEUE_MAIN] + sizes->bytes[QUEUE_KEPT];
    return (double)bytes > share * all->plan.capacity_bytes[size] ||
           (double)sizes->items * all->keys_per_sample > share * all->plan.capacity_items;
}

static bool is_kept(const struct miniatures *all, const struct sampled_key *key) {
    return all->plan.refuses || (all->plan.keeps_items_without_deadline && key->ttl == NEVER);
}

static void admit(struct miniatures *all, size_t size, struct sampled_key *key) {
    struct miniature *cache = &all->each[size];
    struct placement placement = {.queue = is_kept(all, key) ? QUEUE_KEPT : QUEUE_MAIN};
    if (key->bytes > all->plan.capacity_bytes[size]) {
        all->have_overflowed = true;
        return;
    }
    if (placement.queue != QUEUE_KEPT && !all->plan.by_recency) {
        if (!cache->policy.ghosts.buckets && is_fuller_than(all, size, GHOSTS_FROM_SHARE))
            policy_set_ghost_memory(&cache->policy, all->ghost_memory[size], sizeof all->ghost_memory[size]);
        placement = policy_admit(&cache->policy, &cache->sizes, key->hash, scaled_bytes(all, size, key));
    }
    enqueue(all, size, key, placement);
}

static void use(struct miniatures *all, size_t size, struct sampled_key *key) {
    if (is_kept(all, key) != (key->placements[size].queue == QUEUE_KEPT) ||
        (all->plan.by_recency && !is_kept(all, key))) {
        dequeue(all, size, key);
        admit(all, size, key);
    } else {
        key->placements[size].state =
            policy_use(&all->each[size].policy, key->placements[size].state) % (1U << POLICY_STATE_BITS);
    }
}

/* Evicts one item, or gives it a second chance. If none may be evicted, the newest goes, as if its write had
 * been refused. */
static void judge_one(struct miniatures *all, size_t size, uint32_t now) {
    struct miniature *cache = &all->each[size];
    enum queue_id queue = policy_pick_queue(&cache->sizes, cache->policy.probation_target_bytes);
    bool keeps = all->plan.refuses || all->plan.keeps_items_without_deadline;
    if (!cache->heads[queue] || (cache->heads[QUEUE_KEPT] && !keeps)) queue = QUEUE_KEPT;
    struct sampled_key *key = &all->keys[queue == QUEUE_KEPT ? cache->tails[queue] : cache->heads[queue]];
    struct placement verdict = {.evict = true};
    if (queue != QUEUE_KEPT && !all->plan.by_recency && key->deadlines[size] > now)
        verdict = policy_judge(&cache->policy, &cache->sizes, queue, key->placements[size].state, key->hash,
                               scaled_bytes(all, size, key));
    dequeue(all, size, key);
    if (verdict.evict) {
        free_if_unheld(all, key);
    } else {
        enqueue(all, size, key, verdict);
    }
    all->have_overflowed = true;
}

static void make_room(struct miniatures *all, uint32_t now) {
    for (size_t size = 0; size < MINIATURES; size++)
        while (is_fuller_than(all, size, 1)) judge_one(all, size, now);
}

/* ---- Traffic ---- */

static bool holds_live(struct miniatures *all, size_t size, struct sampled_key *key, uint32_t now) {
    if (key->deadlines[size] <= now) dequeue(all, size, key);
    return key->placements[size].is_held;
}

/* Each miniature has its own deadline, since each would have been given the item at its own time. */
static void store_in(struct miniatures *all, size_t size, struct sampled_key *key, uint32_t now) {
    (holds_live(all, size, key, now) ? use : admit)(all, size, key);
    key->deadlines[size] = key->ttl < NEVER - now ? now + key->ttl : NEVER;
    if (key->deadlines[size] < all->earliest_deadline) all->earliest_deadline = key->deadlines[size];
}

unsigned miniatures_read(struct miniatures *all, struct sampled_item item, int64_t now_ms) {
    uint32_t now = tick_of(now_ms);
    uint16_t number = *find_link(all, item.hash);
    if (!number) {
        if (!item.bytes) return ALL_MISSED;
        miniatures_write(all, item, now_ms); /* it was stored before it was sampled */
        return 0;
    }
    struct sampled_key *key = &all->keys[number];
    unsigned missed = 0;
    for (size_t size = 0; size < MINIATURES; size++) {
        if (holds_live(all, size, key, now)) {
            use(all, size, key);
        } else {
            missed |= 1U << size;
            if (item.bytes) store_in(all, size, key, now);
        }
    }
    key->awaits_fill = !item.bytes;
    free_if_unheld(all, key);
    if (missed) make_room(all, now);
    return missed;
}

void miniatures_write(struct miniatures *all, struct sampled_item item, int64_t now_ms) {
    uint32_t now = tick_of(now_ms);
    uint16_t number = *find_link(all, item.hash);
    struct sampled_key *key = number ? &all->keys[number] : add_key(all, item.hash);
    if (key->bytes != item.bytes) {
        count_bytes(all, key, -1);
        key->bytes = (uint32_t)size_min(item.bytes, UINT32_MAX);
        count_bytes(all, key, 1);
    }
    key->ttl = tick_of(time_add(item.deadline_ms - now_ms, TICK_MS / 2));
    for (size_t size = 0; size < MINIATURES; size++)
        if (!key->awaits_fill || !holds_live(all, size, key, now)) store_in(all, size, key, now);
    key->awaits_fill = false;
    free_if_unheld(all, key);
    make_room(all, now);
}

void miniatures_remove(struct miniatures *all, uint64_t hash) {
    struct sampled_key *key = find_key(all, hash);
    if (key) remove_key(all, key);
}

bool miniatures_are_saturated(struct miniatures *all, uint64_t hash) {
    const struct sampled_key *key = find_key(all, hash);
    if (!key || key->awaits_fill) return false;
    for (size_t size = 0; size < MINIATURES; size++) {
        uint8_t state = key->placements[size].state;
        if (!key->placements[size].is_held ||
            (!all->plan.by_recency && policy_use(&all->each[size].policy, state) != state))
            return false;
    }
    return true;
}

/* ---- All keys at once ---- */

void miniatures_remove_all(struct miniatures *all, uint64_t mask, uint64_t bits) {
    KEYS_EACH(key, all) {
        if ((key->hash & mask) == bits) remove_key(all, key);
    }
    if (all->key_count == 0) all->have_overflowed = false;
}

void miniatures_expire(struct miniatures *all, int64_t now_ms) {
    uint32_t now = tick_of(now_ms);
    if (now < all->earliest_deadline) return;
    all->earliest_deadline = NEVER;
    KEYS_EACH(key, all) {
        for (size_t size = 0; size < MINIATURES; size++)
            if (holds_live(all, size, key, now) && key->deadlines[size] < all->earliest_deadline)
                all->earliest_deadline = key->deadlines[size];
        free_if_unheld(all, key);
    }
}

void miniatures_replan(struct miniatures *all, struct miniature_plan plan, int64_t now_ms) {
    bool keeps_sample =
        plan.rate == all->plan.rate && plan.large_bytes == all->plan.large_bytes &&
        memcmp(plan.largest_slot_bytes, all->plan.largest_slot_bytes, sizeof plan.largest_slot_bytes) == 0;
    if (!keeps_sample) {
        KEYS_EACH(key, all) {
            if (miniatures_sample(&plan, key->hash, key->bytes)) {
                count_bytes(all, key, -1);
            } else {
                remove_key(all, key);
            }
        }
    }
    all->plan = plan;
    all->keys_per_sample = plan.rate > 0 ? 1 / plan.rate : 0;
    if (!keeps_sample) {
        KEYS_EACH(key, all) count_bytes(all, key, 1);
    }
    make_room(all, tick_of(now_ms));
}
