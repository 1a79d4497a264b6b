/* What a first reading of the changes tells the load: which values a later entry replaces or deletes, and
 * which keys are amended. Leaving those values out gives the same contents in the end, and on the way the
 * store never holds a key that will not stay. So what fitted in the cache that was saved fits again.
 *
 * A position is the number of changes before an entry. */
#pragma once

#include "base/buffer.h"
#include "changelog/entry.h"

struct lookahead {
    struct lookahead_slot *slots; /* the keys that were put or deleted, by their hashes */
    size_t slot_count, keys;
    struct buffer replaced; /* a bit for each change */
    uint64_t *amended;      /* a bit for each key, shared with others */
    uint64_t cleared_after[STORE_DATABASES];
    uint64_t changes;
    bool failed; /* memory was short */
};

/* A lookahead starts as all zeros. It needs freeing, also if it has failed. */
void lookahead_free(struct lookahead *lookahead);

/* Takes the next changes, with their keys. */
void lookahead_note(struct lookahead *lookahead, const struct entry *entries, const struct store_key *keys,
                    size_t count);

void lookahead_prefetch(const struct lookahead *lookahead, const struct store_key *keys, size_t count);

/* Whether a put is undone later: one of a snapshot's items, or a change. */
bool lookahead_item_is_replaced(const struct lookahead *lookahead, const struct store_key *key,
                                uint64_t position);
bool lookahead_change_is_replaced(const struct lookahead *lookahead, const struct store_key *key,
                                  uint64_t position);

/* Frees most of its memory, before the journal's values need it. No item counts as replaced afterwards. */
void lookahead_forget_keys(struct lookahead *lookahead);

/* Whether an entry patches the key or sets its metadata. Now and then true for another key. */
bool lookahead_may_be_amended(const struct lookahead *lookahead, const struct store_key *key);
