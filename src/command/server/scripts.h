/* What INFO tells of scripts. */
#pragma once

#include "service/service.h"

struct scripts_stats {
    uint64_t cached, evicted, lua_bytes, source_bytes;
};

/* Both from any thread. */
struct scripts_stats scripts_get_stats(struct service *service);
void scripts_reset_stats(struct service *service);
