#include "server/server.h"

#include <errno.h>
#include <event2/event.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/loop.h"
#include "http/http.h"
#include "script/lifecycle.h"
#include "server/acceptor.h"
#include "server/event_loop.h"
#include "server/process.h"
#include "server/signals.h"
#include "server/upkeep.h"

struct server {
    struct service *service;
    struct event_base *base;
    struct listeners listeners;
    struct worker *workers;
    size_t worker_count;
    struct acceptor *acceptor;
    struct upkeep *upkeep;
    struct http *http;
    int signals;
    struct event *signal_event;
    int last_signal;
};

static void on_signal(evutil_socket_t descriptor, short what, void *context) {
    (void)what;
    struct server *server = context;
    int signal = signals_read(descriptor);
    if (signal == SIGCHLD) {
        script_check_finish();
    } else if (signal) {
        server->last_signal = signal;
        event_base_loopbreak(server->base);
    }
}

static bool start_workers(struct server *server, struct service *service, unsigned threads,
                          struct failure *failure) {
    server->workers = aligned_alloc(_Alignof(struct worker), threads * sizeof *server->workers);
    if (!server->workers) return failure_set(failure, "there is no memory for %u threads", threads);
    while (server->worker_count < threads)
        if (!event_loop_start(&server->workers[server->worker_count++], service, failure)) return false;
    return true;
}

static bool start_loop(struct server *server, struct service *service, struct failure *failure) {
    /* By the coarse clock, each tick of the upkeep would take several wake-ups. */
    bool started =
        (server->base = loop_create(EVENT_BASE_FLAG_PRECISE_TIMER)) &&
        (server->signals = signals_open()) >= 0 &&
        (server->signal_event =
             event_new(server->base, server->signals, EV_READ | EV_PERSIST, on_signal, server)) &&
        event_add(server->signal_event, NULL) == 0 &&
        (server->upkeep = upkeep_create(server->base, service, server->workers, server->worker_count)) &&
        (server->acceptor = acceptor_create(server->base, service, &server->listeners, server->workers,
                                            server->worker_count));
    return started || failure_set(failure, "cannot start the event loop: %s", strerror(errno));
}

static bool start_tls(struct server *server, struct tls_files files, struct failure *failure) {
    if (!server_has_tls(server)) return true;
    struct ssl_ctx_st *tls = tls_load(files, failure);
    server_use_tls(server, tls);
    return tls != NULL;
}

static bool start_http(struct server *server, struct service *service, const struct server_options *options,
                       struct failure *failure) {
    int sockets[MOST_LISTENERS];
    struct http_options http = {sockets, listeners_pick(&server->listeners, LISTENER_HTTP, sockets),
                                options->http_hosts, options->http_host_count};
    return http.socket_count == 0 || (server->http = http_start(service, &http, failure));
}

static void warn_if_exposed(const struct listeners *listeners, struct service_options access) {
    if (access.has_password) return;
    for (size_t i = 0; i < listeners->count; i++) {
        if (listeners->each[i].is_local) continue;
        log_warning("there is no password, so %s %s", listeners->each[i].name,
                    access.protected_mode
                        ? "refuses clients from other machines; set password, or turn protected_mode off"
                        : "serves whoever can reach it");
        return;
    }
}

struct server *server_start(struct service *service, const struct server_options *options,
                            struct failure *failure) {
    struct server *server = calloc(1, sizeof *server);
    if (!server) {
        failure_set(failure, "there is no memory for the server");
        return NULL;
    }
    server->service = service;
    server->signals = -1;
    service->runtime.stop = signals_request_stop;
    if (!listeners_open_first(&server->listeners, &options->listen, failure) ||
        !start_http(server, service, options, failure) ||
        (options->load && !options->load(options->load_context, failure)) ||
        !listeners_open_rest(&server->listeners, &options->listen, failure) ||
        !start_workers(server, service, options->threads, failure) || !start_loop(server, service, failure) ||
        !start_tls(server, options->tls, failure)) {
        server_stop(server);
        return NULL;
    }
    http_end_loading(server->http);
    listeners_announce(&server->listeners);
    process_check_descriptors(service_get_options(service).max_clients);
    warn_if_exposed(&server->listeners, service_get_options(service));
    return server;
}

bool server_has_tls(const struct server *server) {
    int sockets[MOST_LISTENERS];
    return listeners_pick(&server->listeners, LISTENER_TLS, sockets) > 0;
}

void server_use_tls(struct server *server, struct ssl_ctx_st *tls) {
    acceptor_use_tls(server->acceptor, tls);
}

enum server_request server_run(struct server *server) {
    server->last_signal = 0;
    log_enforce_quotas(true);
    event_base_dispatch(server->base);
    log_enforce_quotas(false);
    if (server->last_signal == SIGHUP) return SERVER_RELOAD;
    const char *signal = server->last_signal == SIGINT ? "SIGINT" : "SIGTERM";
    log_info("stopping on %s", server->service->runtime.is_stopping ? "SHUTDOWN" : signal);
    return SERVER_STOP;
}

void server_stop(struct server *server) {
    script_announce_shutdown();
    http_stop(server->http);
    acceptor_destroy(server->acceptor);
    upkeep_destroy(server->upkeep);
    listeners_close(&server->listeners);
    for (size_t i = 0; i < server->worker_count; i++) event_loop_stop(&server->workers[i]);
    free(server->workers);
    if (server->signal_event) event_free(server->signal_event);
    if (server->signals >= 0) close(server->signals);
    if (server->base) event_base_free(server->base);
    free(server);
}
