#include "store/insight/sampling.h"

enum { SLOT_SLACK_SHARE = 64 };

/* The footprint without compression and without rounding to pages. Both depend on the limit, which the
 * forecast varies. */
static size_t raw_footprint(const struct store_item *item) {
    const uint8_t *at = item->record;
    size_t stored = record_value(at).length, raw = record_is_compressed(at) ? item->value.length : stored;
    if (!record_is_outside(at)) return item->footprint - stored + raw;
    return item->footprint - record_blob_weight(at) + sizeof(struct blob) + raw + raw / SLOT_SLACK_SHARE;
}

OUT_OF_LINE HOT_PATH void sampling_pass_key(struct store_access *access, enum traffic_kind kind,
                                            const struct store_key *key, const uint8_t *at) {
    struct traffic traffic = {kind, *key, 0, 0, STORE_NEVER, access->now_ms};
    if (at) {
        struct store_item item;
        record_view(at, &item);
        traffic.bytes = raw_footprint(&item);
        traffic.length = sampling_length(&item);
        traffic.deadline_ms = item.metadata.deadline_ms;
    }
    monitor_note(access->store->monitor, &access->sampler, &traffic);
}

OUT_OF_LINE void sampling_note_refusal(struct store_access *access, const struct store_key *key,
                                       size_t weight, int64_t deadline_ms) {
    struct traffic traffic = {TRAFFIC_LOAD, *key,          weight + INDEX_BYTES_PER_ITEM, 0,
                              deadline_ms,  access->now_ms};
    monitor_note(access->store->monitor, &access->sampler, &traffic);
}

static enum traffic_kind kind_of(const struct store_access *access, enum store_cause cause) {
    if (!store_cause_removes(cause)) return access->load.is_running ? TRAFFIC_LOAD : TRAFFIC_WRITE;
    return cause == CAUSE_EVICT ? TRAFFIC_EVICT : cause == CAUSE_EXPIRE ? TRAFFIC_EXPIRE : TRAFFIC_DELETE;
}

OUT_OF_LINE void sampling_pass_change(struct store_access *access, enum store_cause cause, const uint8_t *at,
                                      uint64_t hash) {
    sampling_pass_key(access, kind_of(access, cause),
                      &(struct store_key){record_key(at), hash, (uint8_t)hash_database(hash)}, at);
}
