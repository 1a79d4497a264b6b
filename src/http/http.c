#include "http/http.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/loop.h"
#include "base/thread.h"
#include "http/listener.h"
#include "http/request.h"
#include "service/stats.h"

struct http {
    struct site site;
    struct http_listener *listener;
    struct event *doorbell_event, *second_timer;
    pthread_t thread;
    bool is_running;
    _Atomic bool has_loaded, should_stop;
};

static void on_second(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct site *site = context;
    if (site->is_loading) return;
    struct service_stats stats;
    executor_tick(&site->executor);
    service_get_stats(&site->executor, &stats);
    history_record(&site->history, &stats);
}

static void on_doorbell(evutil_socket_t doorbell, short what, void *context) {
    (void)what;
    struct http *http = context;
    eventfd_t rings = 0;
    eventfd_read(doorbell, &rings);
    bool load_ends = http->site.is_loading && http->has_loaded;
    if (load_ends) {
        http->site.is_loading = false;
        on_second(-1, 0, &http->site);
    }
    LIST_EACH(link, &http->site.connections) {
        struct http_connection *connection = CONTAINER_OF(link, struct http_connection, link);
        if (load_ends) connection->is_woken = true;
        http_connection_attend(connection);
    }
    if (http->should_stop) event_base_loopbreak(http->site.base);
}

static void *run(void *context) {
    struct http *http = context;
    event_base_dispatch(http->site.base);
    return NULL;
}

static bool copy_hosts(struct known_hosts *hosts, const struct http_options *options) {
    hosts->names = calloc(options->host_count + 1, sizeof *hosts->names);
    if (!hosts->names) return false;
    for (; hosts->count < options->host_count; hosts->count++)
        if (!(hosts->names[hosts->count] = strdup(options->hosts[hosts->count]))) return false;
    return true;
}

/* With a cached clock, a timeout set after a slow step would be partly used up already. */
static struct event_base *create_loop(void) {
    return loop_create(EVENT_BASE_FLAG_NO_CACHE_TIME);
}

static bool equip(struct http *http, struct service *service, const struct http_options *options) {
    struct site *site = &http->site;
    struct timeval interval = timeval_of_ms(HISTORY_INTERVAL_MS);
    site->read_request = request_read;
    site->is_loading = true;
    return (site->doorbell = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) >= 0 &&
           copy_hosts(&site->hosts, options) && executor_start(&site->executor, service) &&
           (site->base = create_loop()) &&
           (http->doorbell_event =
                event_new(site->base, site->doorbell, EV_READ | EV_PERSIST, on_doorbell, http)) &&
           event_add(http->doorbell_event, NULL) == 0 &&
           (http->second_timer = event_new(site->base, -1, EV_PERSIST, on_second, site)) &&
           event_add(http->second_timer, &interval) == 0 &&
           (http->listener = http_listener_open(site, options->sockets, options->socket_count));
}

struct http *http_start(struct service *service, const struct http_options *options,
                        struct failure *failure) {
    struct http *http = calloc(1, sizeof *http);
    if (!http || !equip(http, service, options)) {
        failure_set(failure, "cannot start the HTTP listener: %s", strerror(errno));
    } else if (thread_start(&http->thread, "mayfly-http", run, http, failure)) {
        http->is_running = true;
        return http;
    }
    http_stop(http);
    return NULL;
}

void http_end_loading(struct http *http) {
    if (!http) return;
    http->has_loaded = true;
    eventfd_write(http->site.doorbell, 1);
}

void http_stop(struct http *http) {
    if (!http) return;
    struct site *site = &http->site;
    if (http->is_running) {
        http->should_stop = true;
        eventfd_write(site->doorbell, 1);
        pthread_join(http->thread, NULL);
    }
    http_listener_close(http->listener);
    if (http->second_timer) event_free(http->second_timer);
    if (http->doorbell_event) event_free(http->doorbell_event);
    if (site->base) event_base_free(site->base);
    if (site->doorbell >= 0) close(site->doorbell);
    executor_stop(&site->executor);
    for (size_t i = 0; i < site->hosts.count; i++) free(site->hosts.names[i]);
    free(site->hosts.names);
    free(http);
}
