#include "store/reclaim/budget.h"

/* Each SHARE is a divisor of the limit: 16 means a sixteenth. */
enum {
    /* Writers stop short of the limit, because they take a segment or a table before they make room for it.
     */
    MOST_FIXED_HEADROOM_BYTES = 64 << 10,
    FIXED_HEADROOM_SHARE = 32,
    HEADROOM_SHARE = 512,
    /* Kept items leave this much for gaps, the free ends of segments and half-empty slabs. */
    UNCHARGED_SHARE = 16,
    /* Under `none`, new values leave this much of the memory itself for deadlines and versions. */
    METADATA_SHARE = 32,
    OVERDRAFT_SHARE = 16,
    LEAST_OVERDRAFT_BYTES = 1 << 20,
    LEAST_OVERDRAFT_ITEMS = 1000,
    /* If a staging store came nearer to the watermark, the live store's writers would evict to make way. */
    STAGING_MARGIN_SHARE = 32,

    INSIDE_BYTES = 1536,
    INSIDE_RESIZED_BYTES = 256,
    /* In a smaller cache, a half-empty slab for each size class would be much of the memory. */
    SLABS_FROM_BYTES = 16 << 20,
    NEW_IN_SLABS_FROM_BYTES = 64 << 20, /* for values that have not changed their size */
};

/* Under a volatile policy, the evictable items need a segment or two in every shard. With less, each write
 * would evict a whole segment to open another. A cache with only one shard has no such need. */
static size_t uncharged_bytes(const struct budget *budget) {
    enum { SHARDED_FROM_BYTES = 4 << 20, TAILS_BYTES = 10 << 20, TAILS_SHARE = 128 };
    size_t bytes = budget->max_memory, usual = bytes / UNCHARGED_SHARE;
    if (!budget->may_evict) return usual;
    return bytes < SHARDED_FROM_BYTES ? 0 : size_min(usual, size_max(TAILS_BYTES, bytes / TAILS_SHARE));
}

static void set_bounds(struct budget *budget, bool is_staging) {
    size_t bytes = budget->max_memory, items = (size_t)budget->max_items;
    budget->watermark_bytes =
        bytes - size_min(bytes / FIXED_HEADROOM_SHARE, MOST_FIXED_HEADROOM_BYTES) - bytes / HEADROOM_SHARE;
    budget->quota_bytes = (int64_t)(bytes - uncharged_bytes(budget));
    if (is_staging) {
        budget->ceiling_bytes = budget->watermark_bytes - bytes / STAGING_MARGIN_SHARE;
        return;
    }
    budget->ceiling_bytes =
        budget->may_evict ? (budget->watermark_bytes + bytes) / 2 : bytes - bytes / METADATA_SHARE;
    budget->overdraft = (struct amount){(int64_t)size_max(bytes / OVERDRAFT_SHARE, LEAST_OVERDRAFT_BYTES),
                                        (int64_t)size_max(items / OVERDRAFT_SHARE, LEAST_OVERDRAFT_ITEMS)};
}

/* A kept item is charged from the start for the fields that it may be given later, so that EXPIRE and `gets`
 * work in a full cache. Under a volatile policy a deadline needs no such charge: it makes the item evictable.
 */
static void set_surcharges(struct budget *budget, struct store_reserved_fields reserved) {
    budget->item_surcharge =
        INDEX_MOST_BYTES_PER_KEY + record_fields_bytes(reserved.version ? FIELD_VERSION : 0);
    if (!budget->may_evict)
        budget->undated_surcharge = record_fields_bytes(FIELD_DEADLINE | (reserved.grace ? FIELD_GRACE : 0));
}

struct budget budget_for(struct store_limits limits, struct store_reserved_fields reserved, bool is_staging) {
    /* So that sums with a limit cannot overflow. */
    const size_t largest_limit = INT64_MAX / 8;
    size_t bytes = size_min(limits.max_memory, largest_limit);
    struct budget budget = {
        .max_memory = bytes,
        .max_items = (int64_t)size_min(limits.max_items, largest_limit),
        .policy = limits.eviction == EVICTION_VOLATILE_ADAPTIVE ? EVICTION_ADAPTIVE
                  : limits.eviction == EVICTION_VOLATILE_LRU    ? EVICTION_LRU
                                                                : limits.eviction,
        .may_evict = limits.eviction != EVICTION_NONE && !is_staging,
        .is_volatile =
            limits.eviction == EVICTION_VOLATILE_ADAPTIVE || limits.eviction == EVICTION_VOLATILE_LRU,
        .inside_bytes =
            bytes && bytes < NEW_IN_SLABS_FROM_BYTES ? RECORD_MAX_INSIDE_VALUE_BYTES : INSIDE_BYTES,
        .inside_resized_bytes =
            bytes && bytes < SLABS_FROM_BYTES ? RECORD_MAX_INSIDE_VALUE_BYTES : INSIDE_RESIZED_BYTES,
    };
    budget.counts_kept = budget_keeps_any(&budget) && (bytes || budget.max_items);
    budget.counts_usage = budget.counts_kept || budget.max_items;
    set_bounds(&budget, is_staging);
    set_surcharges(&budget, reserved);
    return budget;
}

struct usage usage_of_database(const struct budget *budget, const struct database_counts *counts) {
    size_t items = counter_read(&counts->items), undated = items - counter_read(&counts->deadlines);
    if (!budget_keeps_any(budget)) return (struct usage){.items = (int64_t)items};
    size_t kept = budget->may_evict ? undated : items;
    size_t weight = counter_read(budget->may_evict ? &counts->undated_weight : &counts->weight);
    return (struct usage){(int64_t)items, (int64_t)kept, budget_charge(budget, weight, kept, undated)};
}
