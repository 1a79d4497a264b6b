/* Writes a snapshot while the store is in use. The walk sees each item at a different moment, so a load
 * replays the changes made meanwhile over the items, which gives the state at the walk's end. Those changes
 * are in the journal if there is one. Otherwise they go into the snapshot, between its items. */
#pragma once

#include "persist/journal.h"

struct snapshot_summary {
    uint64_t items, bytes;
    uint64_t footprint; /* of the items in the store, each at the moment when it was saved */
    int64_t written_unix_ms;
    uint64_t changes; /* COUNTER_CHANGES when the walk began; the snapshot has at least these changes */
};

/* Locks the store for moments. Writes and syncs UNFINISHED_SNAPSHOT_NAME, and renames it to SNAPSHOT_NAME.
 * The caller syncs the directory. On failure the files are as they were. `journal` is optional, and its
 * current file must be of `generation`. Without a journal, `throttle` is engaged while changes come too fast.
 */
bool snapshot_write(const struct directory *directory, uint64_t generation, struct store_access *access,
                    struct journal *journal, struct throttle *throttle, struct snapshot_summary *summary,
                    struct failure *failure);
