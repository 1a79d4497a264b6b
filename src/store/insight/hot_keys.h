/* The keys that most of the last minute's sampled requests were for. All zeros is empty. */
#pragma once

#include "store/insight/frequent.h"
#include "store/insight/top_keys.h"

enum { HOT_PERIODS = 6, HOT_KEY_START_BYTES = 48 };

struct hot_keys {
    int64_t period; /* the latest */
    struct frequent frequent;
    struct hot_key {
        uint32_t requests[HOT_PERIODS];
        uint32_t length;
        uint8_t database;
        char start[HOT_KEY_START_BYTES];
    } keys[FREQUENT_SLOTS];
    /* The rest of each name. Kept apart, so that only long keys make these pages resident. */
    char rests[FREQUENT_SLOTS][TOP_KEY_BYTES - HOT_KEY_START_BYTES];
};

/* Counts one sample, which stands for this many requests. */
void hot_keys_count(struct hot_keys *hot, const struct store_key *key, uint32_t requests, int64_t now_ms);

void hot_keys_list(struct hot_keys *hot, int64_t now_ms, struct top_keys *top);
