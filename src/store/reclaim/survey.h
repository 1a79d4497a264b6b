/* The shards as they last published themselves, leaving out those that another thread holds. */
#pragma once

#include "store/shard/state.h"

struct survey {
    struct queue_sizes sizes;
    size_t probation_target_bytes;
    bool saw_busy_shard;
    /* Each may be NULL. */
    struct shard *oldest[QUEUE_COUNT], *due, *sparsest, *fullest, *flushed;
};

void survey_shards(const struct store_access *access, struct survey *survey);
