/* What the store can tell of one item, for OBJECT. An item has no bits to spare for a counter or a time of
 * last use, so both are estimates, from the item's place in its queue and from the samples behind TOP KEYS.
 */
#pragma once

#include "store/store.h"

struct item_report {
    enum item_type type;
    /* A string lies in its record, uncompressed. A collection is packed, and has no trees. */
    bool is_compact;
    uint64_t recent_uses; /* in about the last minute, beside the write that made the item */
    int64_t idle_ms;      /* exact under `lru` */
};

/* Locked. Counts as no use. False if the key is missing. */
bool store_inspect(struct store_access *access, const struct store_key *key, struct item_report *report);
