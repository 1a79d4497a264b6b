#include "http/http.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct http {
    struct executor executor;
    struct event_base *base;
    struct evhttp *server;
    int doorbell;
    struct event *doorbell_event;
    pthread_t thread;
    bool is_running;
};

static void on_health(struct evhttp_request *request, void *context) {
    (void)context;
    evbuffer_add_printf(evhttp_request_get_output_buffer(request), "ok\n");
    evhttp_send_reply(request, HTTP_OK, "OK", NULL);
}

static void on_doorbell(evutil_socket_t doorbell, short what, void *base) {
    (void)doorbell, (void)what;
    event_base_loopbreak(base);
}

static void *run(void *base) {
    event_base_dispatch(base);
    return NULL;
}

static bool equip(struct http *http, struct service *service, const struct http_options *options) {
    bool equipped =
        (http->doorbell = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)) >= 0 &&
        executor_start(&http->executor, service) && (http->base = event_base_new()) &&
        (http->doorbell_event = event_new(http->base, http->doorbell, EV_READ, on_doorbell, http->base)) &&
        event_add(http->doorbell_event, NULL) == 0 && (http->server = evhttp_new(http->base)) &&
        evhttp_set_cb(http->server, "/healthz", on_health, NULL) == 0;
    for (size_t i = 0; equipped && i < options->socket_count; i++) {
        struct evconnlistener *listener =
            evconnlistener_new(http->base, NULL, NULL, 0, 0, options->sockets[i]);
        equipped = listener && evhttp_bind_listener(http->server, listener);
    }
    return equipped;
}

struct http *http_start(struct service *service, const struct http_options *options,
                        struct failure *failure) {
    struct http *http = calloc(1, sizeof *http);
    int error =
        http && equip(http, service, options) ? pthread_create(&http->thread, NULL, run, http->base) : errno;
    if (http) http->is_running = error == 0;
    if (error == 0) return http;
    failure_set(failure, "cannot start the HTTP listener: %s", strerror(error));
    http_stop(http);
    return NULL;
}

void http_stop(struct http *http) {
    if (!http) return;
    if (http->is_running) {
        eventfd_write(http->doorbell, 1);
        pthread_join(http->thread, NULL);
    }
    if (http->server) evhttp_free(http->server);
    if (http->doorbell_event) event_free(http->doorbell_event);
    if (http->base) event_base_free(http->base);
    if (http->doorbell >= 0) close(http->doorbell);
    executor_stop(&http->executor);
    free(http);
}
