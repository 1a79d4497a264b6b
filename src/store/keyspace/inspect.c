#include "store/inspect.h"

#include "base/clock.h"
#include "store/keyspace/cursor.h"

static struct key_heat sampled_heat(struct store_access *access, const struct store_key *key) {
    struct monitor *monitor = access->store->monitor;
    struct key_heat heat = {0};
    pthread_mutex_lock(&monitor->mutex);
    if (monitor->is_on) heat = hot_keys_heat(&monitor->hot_keys, key->hash, access->now_ms);
    pthread_mutex_unlock(&monitor->mutex);
    return heat;
}

/* When the record went to the tail of its queue. Without a stamp of its own, that is estimated from its
 * offset, as if its segment had filled at an even pace. */
static int64_t queued_at_ms(const struct key_cursor *cursor) {
    int64_t stamp = (int64_t)record_field(cursor_record(cursor), FIELD_STAMP);
    if (stamp) return stamp / NS_PER_MS;
    const struct segments *segments = &cursor->shard->segments;
    const struct segment *segment = segments_holder(segments, *cursor->ref.slot);
    int64_t opened_ms = segment->born / NS_PER_MS;
    int64_t closed_ms = segment->next == NO_SEGMENT ? cursor->access->now_ms
                                                    : segments->table[segment->next].born / NS_PER_MS;
    return opened_ms + (closed_ms - opened_ms) * (location_offset(*cursor->ref.slot) - segment->start) /
                           (segment->end - segment->start);
}

/* The uses that eviction has on record, which are at most POLICY_MAX_USES. */
static unsigned recorded_uses(const uint8_t *at) {
    unsigned state = record_policy_state(at);
    return state <= POLICY_MAX_USES ? state : record_was_read(at);
}

static int64_t last_used_ms(const struct key_cursor *cursor, struct key_heat heat) {
    struct store_access *access = cursor->access;
    const uint8_t *at = cursor_record(cursor);
    if (cursor_is_under_lru(cursor) && !store_sets_aside(access->store, record_deadline_ms(at)))
        return queued_at_ms(cursor);
    /* While requests are so few that each is sampled, the last sample is the last use. Otherwise it is
     * recent, and so near enough. */
    if (heat.requests) return heat.last_ms;
    /* The time of a use is not on record. A tool that removes idle keys is better off if we say "just now".
     */
    return recorded_uses(at) ? access->now_ms : queued_at_ms(cursor);
}

bool store_inspect(struct store_access *access, const struct store_key *key, struct item_report *report) {
    struct key_cursor cursor = cursor_find(access, key);
    if (!cursor_is_live(&cursor)) return false;
    const uint8_t *at = cursor_record(&cursor);
    struct key_heat heat = sampled_heat(access, key);
    *report = (struct item_report){
        .type = record_type(at),
        .is_compact = record_is_string(at) ? record_is_plain(at) : !record_has_trees(at),
        .recent_uses = size_max(size_excess(heat.requests, 1), recorded_uses(at)),
        .idle_ms = time_max(access->now_ms - last_used_ms(&cursor, heat), 0),
    };
    return true;
}
