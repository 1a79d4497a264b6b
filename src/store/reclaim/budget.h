/* What follows from the limits. It is worked out once, whenever they change, and admission.h enforces it.
 *
 * An item is either evictable or kept. Under `adaptive` and `lru` none is kept, under `none` all are, and
 * under the volatile policies those without a deadline are. Evictable items need no accounting, since a
 * writer can always make room by evicting some. Kept items are charged against a quota before they are
 * written, so that a refusal is quick and comes before anything has been evicted.
 *
 *   watermark   Writers evict to keep the memory below this, a little short of max_memory.
 *   quota       The charge of all kept items stays below this, which under `none` is 15/16 of max_memory.
 *   ceiling     A writer that finds nothing to free is refused if the memory would pass this. That is rare,
 *               and happens where slack takes more than the quota leaves, mostly in caches below 4 MiB. It
 *               is the one refusal that may follow a few evictions.
 *   overdraft   A transaction that has begun to write may pass the quota and the ceiling by this much. */
#pragma once

#include "store/shard/shard.h"
#include "store/store.h"

/* An amount in the units of both limits. */
struct amount {
    int64_t bytes, items;
};

static inline int64_t amount_max(int64_t one, int64_t other) {
    return one > other ? one : other;
}

struct budget {
    /* These are 0 if there is no such limit. */
    size_t max_memory, watermark_bytes, ceiling_bytes;
    int64_t quota_bytes, max_items;
    struct amount overdraft;

    enum eviction policy; /* adaptive, lru or none */
    bool may_evict;       /* false under `none`, and in a staging store */
    bool is_volatile;     /* items without a deadline lie in QUEUE_KEPT */
    bool counts_kept;     /* some items are kept, and there is a limit to count them against */
    bool counts_usage;    /* the same, or there is a limit on items */

    /* What each kept item is charged beyond its weight, and what one without a deadline is charged on top. */
    size_t item_surcharge, undated_surcharge;
    size_t inside_bytes, inside_resized_bytes; /* see belongs_inside in write.c */
};

struct budget budget_for(struct store_limits limits, struct store_reserved_fields reserved, bool is_staging);

/* A lone item also needs an index, a ghost queue, a segment and the table of segments. */
enum { LONE_ITEM_BYTES = 6 * PAGE_BYTES };

/* Whether items of this size would fit in an empty store. */
static inline bool budget_could_hold(const struct budget *budget, size_t bytes, int64_t allowance_bytes) {
    return !budget->max_memory || bytes + LONE_ITEM_BYTES <= budget->max_memory + (size_t)allowance_bytes;
}

static inline bool budget_keeps(const struct budget *budget, bool has_deadline) {
    return !budget->may_evict || (budget->is_volatile && !has_deadline);
}

static inline bool budget_keeps_any(const struct budget *budget) {
    return budget_keeps(budget, false);
}

/* What items count against the limits. It does not depend on how they lie in memory, so it is the same after
 * a restart. */
struct usage {
    int64_t items, kept_items, kept_charge;
};

/* `weight` is without the version; see record_unversioned_weight. */
static inline int64_t budget_charge(const struct budget *budget, size_t weight, size_t items,
                                    size_t undated) {
    return (int64_t)(weight + items * budget->item_surcharge + undated * budget->undated_surcharge);
}

static inline struct usage usage_of_item(const struct budget *budget, size_t weight, bool has_deadline) {
    if (!budget_keeps(budget, has_deadline)) return (struct usage){.items = 1};
    return (struct usage){1, 1, budget_charge(budget, weight, 1, !has_deadline)};
}

/* NULL is no record. */
static inline struct usage usage_of_record(const struct budget *budget, const uint8_t *at) {
    if (!at) return (struct usage){0};
    return usage_of_item(budget, record_unversioned_weight(at), record_has_field(at, FIELD_DEADLINE));
}

struct usage usage_of_database(const struct budget *budget, const struct database_counts *counts);

static inline struct usage usage_plus(struct usage usage, struct usage more) {
    return (struct usage){usage.items + more.items, usage.kept_items + more.kept_items,
                          usage.kept_charge + more.kept_charge};
}

static inline struct usage usage_minus(struct usage usage, struct usage less) {
    return (struct usage){usage.items - less.items, usage.kept_items - less.kept_items,
                          usage.kept_charge - less.kept_charge};
}
