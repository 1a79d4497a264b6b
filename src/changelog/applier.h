/* Applies entries to a store, in their order. This is the only code that turns entries back into items. It
 * knows no files: the caller brings the entries, from a walk or from the change log. */
#pragma once

#include "changelog/entry.h"

struct applier {
    struct store_access *access;
    int64_t now_ms;         /* the store's time, which stands still until applier_end */
    int64_t unix_offset_ms; /* Unix time minus the store's */
    bool holds_expired;     /* whether an item was given a millisecond more to live */
    struct compressed_load compressed;
    /* The collection whose pieces are arriving. */
    struct buffer name;
    struct store_key key;
    size_t next_offset; /* of its next piece; 0 if no collection is incomplete */
};

/* Entries apply at the time of the access's last tick. */
struct applier applier_start(struct store_access *access, int64_t unix_offset_ms);

/* The keys of the entries, for applier_apply and store_prefetch. An entry without a key gets all zeros. */
void applier_find_keys(const struct store_access *access, const struct entry *entries, size_t count,
                       struct store_key *keys);

/* With the key locked, or all keys for a clear. An entry that finds nothing to change is passed over, with
 * STORE_OK. Any other result is the store's refusal, and the key is then removed, so that an older value
 * cannot stand in for the refused one.
 *
 * An item can be past its deadline in the entry that stores it, and be kept alive by a later entry. So such
 * an item gets a deadline one millisecond ahead: it is live while the clock stands still, and expires by
 * itself unless a later entry moves that deadline. */
enum store_result applier_apply(struct applier *applier, const struct store_key *key,
                                const struct entry *entry);

/* Removes a collection whose last pieces never came, and frees the applier's memory. */
void applier_end(struct applier *applier);
