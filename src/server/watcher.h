/* What a connection waits for in its worker's loop: input, room for output, and a time. The loop is only told
 * of changes, so a steady connection costs no epoll_ctl. */
#pragma once

#include <event2/event.h>
#include <event2/event_struct.h>
#include <stdbool.h>
#include <stdint.h>

struct watcher {
    struct event readable;
    struct event *writable, *timer; /* made when they are first needed */
    bool is_reading, is_writing, timer_is_set;
};

/* The callback gets one of EV_READ, EV_WRITE and EV_TIMEOUT. */
void watcher_init(struct watcher *watcher, struct event_base *base, int socket, event_callback_fn callback,
                  void *context);
void watcher_destroy(struct watcher *watcher);

/* Both are false when memory is short. A delay of STORE_NEVER stops the timer. */
bool watcher_watch(struct watcher *watcher, bool input, bool output);
bool watcher_set_timer(struct watcher *watcher, int64_t delay_ms);

static inline bool watcher_only_reads(const struct watcher *watcher) {
    return watcher->is_reading && !watcher->is_writing && !watcher->timer_is_set;
}
