#include "server/watcher.h"

#include "base/compiler.h"
#include "server/timer.h"
#include "store/store.h"

void watcher_init(struct watcher *watcher, struct event_base *base, int socket, event_callback_fn callback,
                  void *context) {
    *watcher = (struct watcher){0};
    event_assign(&watcher->readable, base, socket, EV_READ | EV_PERSIST, callback, context);
}

void watcher_destroy(struct watcher *watcher) {
    event_del(&watcher->readable);
    if (watcher->writable) event_free(watcher->writable);
    if (watcher->timer) event_free(watcher->timer);
}

static struct event *create_like(const struct event *model, int socket, short what) {
    return event_new(event_get_base(model), socket, what, event_get_callback(model),
                     event_get_callback_arg(model));
}

static bool set_watching(struct event *event, bool *is_watching, bool wanted) {
    if (LIKELY(*is_watching == wanted)) return true;
    *is_watching = wanted;
    return (wanted ? event_add(event, NULL) : event_del(event)) == 0;
}

bool watcher_watch(struct watcher *watcher, bool input, bool output) {
    if (UNLIKELY(output) && !watcher->writable) {
        watcher->writable =
            create_like(&watcher->readable, event_get_fd(&watcher->readable), EV_WRITE | EV_PERSIST);
        if (!watcher->writable) return false;
    }
    return set_watching(&watcher->readable, &watcher->is_reading, input) &&
           set_watching(watcher->writable, &watcher->is_writing, output);
}

bool watcher_set_timer(struct watcher *watcher, int64_t delay_ms) {
    if (LIKELY(delay_ms == STORE_NEVER)) return set_watching(watcher->timer, &watcher->timer_is_set, false);
    if (!watcher->timer) watcher->timer = create_like(&watcher->readable, -1, 0);
    watcher->timer_is_set = watcher->timer && timer_start(watcher->timer, delay_ms);
    return watcher->timer_is_set;
}
