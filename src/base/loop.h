#pragma once

#include <event2/event.h>

/* `flags` are libevent's EVENT_BASE_FLAG_*. NULL if it fails. */
static inline struct event_base *loop_create(int flags) {
    struct event_config *config = event_config_new();
    if (!config) return NULL;
    event_config_set_flag(config, flags | EVENT_BASE_FLAG_IGNORE_ENV);
    struct event_base *base = event_base_new_with_config(config);
    event_config_free(config);
    return base;
}
