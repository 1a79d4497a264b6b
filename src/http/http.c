#include "http/http.h"

#include <errno.h>
#include <event2/event.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/loop.h"
#include "base/thread.h"
#include "http/request.h"
#include "service/stats.h"

/* ---- Accepting connections ---- */

enum { HTTP_MAX_CONNECTIONS = 256 };

enum { PAUSE_MS = 100, QUIET_MS = 10000, IDLE_TOO_LONG_MS = 1000, BUSY_TOO_LONG_MS = 10000 };

struct http_listener {
    struct site *site;
    struct event *pause_timer;
    int64_t last_trouble_ms;
    size_t socket_count;
    struct event *acceptable[]; /* one for each socket */
};

/* Clients who connect during the pause wait in the backlog. Trouble that goes on is logged once. */
static void pause_accepting(struct http_listener *listener, const char *why) {
    int64_t now_ms = clock_monotonic_ms();
    if (listener->last_trouble_ms == 0 || now_ms - listener->last_trouble_ms > QUIET_MS)
        log_warning("cannot accept HTTP clients for now: %s", why);
    listener->last_trouble_ms = now_ms;
    struct timeval pause = timeval_of_ms(PAUSE_MS);
    if (event_add(listener->pause_timer, &pause) != 0) return;
    for (size_t i = 0; i < listener->socket_count; i++) event_del(listener->acceptable[i]);
}

static bool pause_if_full(struct http_listener *listener) {
    bool is_full = listener->site->connection_count >= HTTP_MAX_CONNECTIONS;
    if (is_full) pause_accepting(listener, "the HTTP port has as many connections as it takes");
    return is_full;
}

static bool has_overstayed(const struct http_connection *connection, int64_t now_ms) {
    bool is_idle = connection->phase == PHASE_HEAD || connection->site->is_loading;
    return connection->phase != PHASE_STREAM &&
           now_ms - connection->phase_started_ms > (is_idle ? IDLE_TOO_LONG_MS : BUSY_TOO_LONG_MS);
}

/* Closes idle and slow connections, so that they cannot keep a health check out. */
static void make_room(struct site *site) {
    int64_t now_ms = clock_monotonic_ms();
    LIST_EACH(link, &site->connections) {
        struct http_connection *connection = CONTAINER_OF(link, struct http_connection, link);
        if (has_overstayed(connection, now_ms)) http_connection_close(connection);
    }
}

static void on_pause_over(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct http_listener *listener = context;
    if (listener->site->connection_count >= HTTP_MAX_CONNECTIONS) make_room(listener->site);
    if (pause_if_full(listener)) return;
    for (size_t i = 0; i < listener->socket_count; i++)
        if (event_add(listener->acceptable[i], NULL) != 0) pause_accepting(listener, strerror(ENOMEM));
}

static void on_acceptable(evutil_socket_t listening_socket, short what, void *context) {
    (void)what;
    struct http_listener *listener = context;
    struct sockaddr_storage storage = {0};
    struct sockaddr *peer = (struct sockaddr *)&storage;
    int socket = accept4(listening_socket, peer, &(socklen_t){sizeof storage}, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (socket < 0) {
        if (errno == EMFILE || errno == ENFILE || errno == ENOMEM || errno == ENOBUFS)
            pause_accepting(listener, strerror(errno));
    } else if (http_connection_open(listener->site, socket, peer)) {
        pause_if_full(listener);
    } else {
        close(socket);
        pause_accepting(listener, strerror(ENOMEM));
    }
}

static bool add_socket(struct http_listener *listener, int socket) {
    struct event *event =
        event_new(listener->site->base, socket, EV_READ | EV_PERSIST, on_acceptable, listener);
    if (event) listener->acceptable[listener->socket_count++] = event;
    return event && event_add(event, NULL) == 0;
}

/* Closes every connection. Accepts NULL. */
static void close_listener(struct http_listener *listener) {
    if (!listener) return;
    LIST_EACH(link, &listener->site->connections) {
        http_connection_close(CONTAINER_OF(link, struct http_connection, link));
    }
    for (size_t i = 0; i < listener->socket_count; i++) event_free(listener->acceptable[i]);
    if (listener->pause_timer) event_free(listener->pause_timer);
    free(listener);
}

/* The sockets stay the caller's. NULL when memory is short. */
static struct http_listener *open_listener(struct site *site, const int *sockets, size_t socket_count) {
    struct http_listener *listener = calloc(1, sizeof *listener + socket_count * sizeof(struct event *));
    if (!listener) return NULL;
    listener->site = site;
    list_init(&site->connections);
    listener->pause_timer = evtimer_new(site->base, on_pause_over, listener);
    bool is_open = listener->pause_timer != NULL;
    for (size_t i = 0; is_open && i < socket_count; i++) is_open = add_socket(listener, sockets[i]);
    if (is_open) return listener;
    close_listener(listener);
    return NULL;
}

/* ---- The thread ---- */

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

/* With a cached clock, a timeout set after a slow turn would be partly used up already. */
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
           (http->listener = open_listener(site, options->sockets, options->socket_count));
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
    close_listener(http->listener);
    if (http->second_timer) event_free(http->second_timer);
    if (http->doorbell_event) event_free(http->doorbell_event);
    if (site->base) event_base_free(site->base);
    if (site->doorbell >= 0) close(site->doorbell);
    executor_stop(&site->executor);
    for (size_t i = 0; i < site->hosts.count; i++) free(site->hosts.names[i]);
    free(site->hosts.names);
    free(http);
}
