/* What a first reading of the changes tells the load.
 *
 * The files hold much that is dead by their end: values that a later entry replaces or deletes, and values
 * whose last deadline has passed. Leaving those out gives the same contents, and the store never holds a key
 * that will not stay. So a load needs no more items than the saved cache had, and no more memory either,
 * except for collections that a later edit shrinks.
 *
 * An entry's position is the number of changes before it in the files. */
#pragma once

#include "changelog/entry.h"

/* Starts as all zeros but for `now_unix_ms`, and needs lookahead_free even if it has failed. */
struct lookahead {
    int64_t now_unix_ms;          /* deadlines up to this time count as past */
    struct lookahead_slot *slots; /* a hash table of the keys that the changes name */
    size_t slot_count, keys;
    struct buffer dead;                      /* a bit for each change: the value that it stores is dead */
    uint64_t cleared_after[STORE_DATABASES]; /* the position behind each database's last clear */
    uint64_t changes;
    bool has_shrinking_edits;
    bool failed; /* memory was short */
};

void lookahead_free(struct lookahead *lookahead);

/* ---- The first reading ---- */

/* Takes the next changes, with their keys. `during_save`: they were made while the snapshot was written. */
void lookahead_note(struct lookahead *lookahead, const struct entry *entries, const struct store_key *keys,
                    size_t count, bool during_save);

/* After the last change. */
void lookahead_finish(struct lookahead *lookahead);

/* ---- Questions for the second reading ---- */

void lookahead_prefetch(const struct lookahead *lookahead, const struct store_key *keys, size_t count);

/* Whether a snapshot's item is dead. `entry` is a put, or any piece of a collection. */
bool lookahead_item_is_dead(const struct lookahead *lookahead, const struct entry *entry,
                            const struct store_key *key, uint64_t position);

/* Whether the value that a change stores is dead. The change is a put, or a collection's first piece. */
bool lookahead_change_is_dead(const struct lookahead *lookahead, const struct store_key *key,
                              uint64_t position);

/* Whether an edit that was made during the save may have shrunk the key's collection. */
bool lookahead_shrinks_during_save(const struct lookahead *lookahead, const struct store_key *key);

/* Frees the table of keys, which is most of the memory, before the journal's values need that memory. Only
 * lookahead_change_is_dead keeps its knowledge. */
void lookahead_forget_keys(struct lookahead *lookahead);
