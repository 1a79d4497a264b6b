/* Decides whether the limits allow a write or a transaction, if all that may be evicted were. Nothing here
 * evicts, so a refusal costs no item. Writes come here through admission.h. */
#pragma once

#include "store/shard/state.h"

/* A write that grows by less evicts little, so it needs no careful check that it will fit afterwards. */
enum { SMALL_WRITE_BYTES = 16 << 10 };

struct need {
    struct shard *shard;  /* one that it writes to */
    struct usage usage;   /* how the store's usage changes; any part may be negative */
    size_t payload_bytes; /* what its items would take in an empty store */
    /* Its items that will be evictable later. It cannot evict them for its own room. */
    size_t evictable_items, evictable_bytes;
    size_t replaced_evictable_bytes;
    int64_t growth_bytes; /* how much heavier its items become */
    /* A write takes its new memory before it gives back the old. */
    size_t taken_bytes, freed_bytes;
    size_t blob_capacity;  /* of a single new blob, which `taken_bytes` leaves out, since it may fit a slab */
    bool is_metadata;      /* it stores no new value, so it is counted but not checked */
    bool was_checked;      /* by admission_check, with a prediction */
    bool is_part_of_large; /* one leaf of a large edit */

    /* Admission's own: */
    struct usage reserved;
    size_t failures;
    bool is_excused; /* from the ceiling */
};

/* An item that the write leaves behind. `weight` is unversioned. */
static inline void need_add_item(struct need *need, const struct budget *budget, size_t weight,
                                 size_t payload_bytes, bool has_deadline) {
    need->usage = usage_plus(need->usage, usage_of_item(budget, weight, has_deadline));
    need->growth_bytes += budget_charge(budget, weight, 1, !has_deadline);
    need->payload_bytes += payload_bytes;
    if (budget_keeps(budget, has_deadline)) return;
    need->evictable_items++;
    need->evictable_bytes += payload_bytes;
}

/* A record that the write does away with. */
static inline void need_replace_item(struct need *need, const struct budget *budget, const uint8_t *at) {
    size_t weight = record_unversioned_weight(at);
    bool has_deadline = record_has_field(at, FIELD_DEADLINE);
    need->usage = usage_minus(need->usage, usage_of_item(budget, weight, has_deadline));
    need->growth_bytes -= budget_charge(budget, weight, 1, !has_deadline);
    if (!budget_keeps(budget, has_deadline)) need->replaced_evictable_bytes += weight;
}

/* On STORE_OK, what the write adds to the kept items is counted, and noted in `need->reserved`. */
enum store_result quota_reserve(struct store_access *access, struct need *need);

/* Whether no limit would refuse these items, kept or not, so that room may be made for them ahead. */
bool quota_is_certain(const struct store_access *access, struct amount amount);

/* How far past the limits this write may take the store. This is the only way in which transactions and loads
 * are admitted differently from other writes. */
struct amount quota_allowance(const struct store_access *access, const struct need *need);

/* Notes a refusal for the transaction or the load that is running, and returns the result to give. */
enum store_result quota_refuse(struct store_access *access, enum store_result result);

/* The transaction has grown by `growth_bytes` in all, so that much of its demand need no longer be kept free.
 */
void quota_redeem_promise(struct store_access *access, int64_t growth_bytes);
