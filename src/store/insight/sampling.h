/* Where the store passes a sample of its traffic to the monitor. An operation that is not sampled pays only
 * for the comparisons in this file. */
#pragma once

#include "store/shard/state.h"

/* `at` is the key's record, or NULL. */
void sampling_pass_key(struct store_access *access, enum traffic_kind kind, const struct store_key *key,
                       const uint8_t *at);
void sampling_pass_change(struct store_access *access, enum store_cause cause, const uint8_t *at,
                          uint64_t hash);

static inline bool sampling_takes(struct store_access *access, uint64_t hash) {
    return UNLIKELY(--access->sampler.countdown < 0 || hash < access->sampler.hashes_below);
}

/* `item` is NULL after a miss. */
static inline void sampling_note_look(struct store_access *access, const struct store_key *key,
                                      enum store_look look, const struct store_item *item) {
    if (look != STORE_PEEK && (sampling_takes(access, key->hash) ||
                               (item && UNLIKELY(item->footprint >= access->sampler.read_bytes_from))))
        sampling_pass_key(access, look == STORE_READ ? TRAFFIC_READ : TRAFFIC_USE, key,
                          item ? item->record : NULL);
}

/* Changes of large items are always sampled. Blobs, collections and compressed values always count as large.
 */
static inline void sampling_note_change(struct store_access *access, enum store_cause cause,
                                        const uint8_t *at, uint64_t hash) {
    if (sampling_takes(access, hash) ||
        UNLIKELY(record_length_and_kind(at) >= access->sampler.written_length_from))
        sampling_pass_change(access, cause, at, hash);
}

/* The forecast needs this too, since a larger cache might have had the key. */
static inline void sampling_note_missed_delete(struct store_access *access, const struct store_key *key) {
    if (sampling_takes(access, key->hash)) sampling_pass_key(access, TRAFFIC_DELETE, key, NULL);
}

/* A larger cache might also have taken a write that this one refused. */
void sampling_note_refusal(struct store_access *access, const struct store_key *key, size_t weight,
                           int64_t deadline_ms);

/* The size by which the monitor ranks large items; see struct traffic. */
static inline size_t sampling_length(const struct store_item *item) {
    return record_is_plain(item->record) ? record_value_length_field(item->record) : item->footprint;
}
