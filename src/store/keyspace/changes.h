/* Every change of an item is reported here. It is counted and sampled, and passed on to observers and hooks.
 */
#pragma once

#include "store/insight/sampling.h"

static inline bool changes_are_heard(const struct store *store) {
    return UNLIKELY(atomic_load_explicit(&store->listeners, memory_order_relaxed) != 0);
}

void changes_tell_of_record(struct store_access *access, struct store_change change, const uint8_t *at,
                            uint64_t hash);

static inline void changes_report(struct store_access *access, const struct store_change *change,
                                  const uint8_t *at, uint64_t hash) {
    access_count(access, COUNTER_CHANGES);
    sampling_note_change(access, change->cause, at, hash);
    if (changes_are_heard(access->store)) changes_tell_of_record(access, *change, at, hash);
}

/* With everything locked. */
void changes_report_clear(struct store_access *access, int database, uint64_t loaded_items);

/* Removes a record, and reports that. For a record of a flushed database it reports nothing, and returns
 * false. */
bool changes_drop(struct store_access *access, struct shard *shard, struct slot_ref ref, uint64_t hash,
                  enum store_cause cause);

void changes_end_step(struct store_access *access);
