#include "store/insight/hot_keys.h"

#include "base/arithmetic.h"

enum { PERIOD_MS = 60000 / HOT_PERIODS };

static uint64_t sum_requests(const struct hot_key *key) {
    uint64_t sum = 0;
    for (size_t i = 0; i < HOT_PERIODS; i++) sum += key->requests[i];
    return sum;
}

static void forget_old_periods(struct hot_keys *hot, int64_t now_ms) {
    int64_t passed = time_min(now_ms / PERIOD_MS - hot->period, HOT_PERIODS);
    if (passed <= 0) return;
    hot->period = now_ms / PERIOD_MS;
    for (size_t slot = 0; slot < FREQUENT_SLOTS; slot++) {
        uint8_t *votes = &hot->frequent.votes[slot];
        if (!*votes) continue;
        for (int64_t i = 0; i < passed; i++) hot->keys[slot].requests[(hot->period - i) % HOT_PERIODS] = 0;
        *votes = (uint8_t)(sum_requests(&hot->keys[slot]) ? (*votes + 1) / 2 : 0);
    }
}

void hot_keys_count(struct hot_keys *hot, const struct store_key *key, uint32_t requests, int64_t now_ms) {
    forget_old_periods(hot, now_ms);
    struct vote vote = frequent_vote(&hot->frequent, key->hash);
    if (vote.slot == NO_SLOT) return;
    struct hot_key *entry = &hot->keys[vote.slot];
    if (vote.is_new) {
        struct bytes name = {key->name.data, size_min(key->name.length, TOP_KEY_BYTES)};
        struct bytes start = {name.data, size_min(name.length, HOT_KEY_START_BYTES)};
        *entry = (struct hot_key){.length = (uint32_t)key->name.length, .database = key->database};
        bytes_copy(entry->start, start);
        if (name.length > start.length)
            memcpy(hot->rests[vote.slot], name.data + start.length, name.length - start.length);
    }
    /* Among many keys, some are sampled once or twice by pure chance. Those first samples are not scaled
     * up. */
    entry->requests[hot->period % HOT_PERIODS] += hot->frequent.votes[vote.slot] <= 2 ? 1 : requests;
}

void hot_keys_list(struct hot_keys *hot, int64_t now_ms, struct top_keys *top) {
    forget_old_periods(hot, now_ms);
    for (size_t slot = 0; slot < FREQUENT_SLOTS; slot++) {
        const struct hot_key *key = &hot->keys[slot];
        struct top_key *row = hot->frequent.votes[slot] ? top_keys_insert(top, sum_requests(key)) : NULL;
        if (!row) continue;
        row->length = key->length;
        row->database = key->database;
        memcpy(row->name, key->start, sizeof key->start);
        memcpy(row->name + sizeof key->start, hot->rests[slot], sizeof hot->rests[slot]);
    }
}
