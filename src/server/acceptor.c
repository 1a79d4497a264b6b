#include "server/acceptor.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "server/connection.h"
#include "server/timer.h"

enum { ACCEPTS_PER_TURN = 64, PAUSE_MS = 100, US_PER_MS = 1000 };

struct listening {
    struct acceptor *acceptor;
    const struct listener *listener;
    struct event *event;
};

struct acceptor {
    struct service *service;
    struct worker *workers;
    size_t worker_count, next_worker;
    struct event *pause_timer;
    struct log_limit full_warnings, pause_warnings;
    struct ssl_ctx_st *tls;
    size_t listening_count;
    struct listening listenings[MOST_LISTENERS];
};

/* Of the workers with the fewest connections, the next in turn. */
static struct worker *pick_worker(struct acceptor *acceptor) {
    size_t best = acceptor->next_worker;
    for (size_t i = 1; i < acceptor->worker_count; i++) {
        size_t index = (acceptor->next_worker + i) % acceptor->worker_count;
        if (acceptor->workers[index].connection_count < acceptor->workers[best].connection_count)
            best = index;
    }
    acceptor->next_worker = (best + 1) % acceptor->worker_count;
    return &acceptor->workers[best];
}

/* Takes a seat and gives NULL, or says why not. */
static const char *admit(struct acceptor *acceptor, const struct service_options *options,
                         const struct sockaddr *peer) {
    if (options->protected_mode && !options->has_password && !address_is_local(peer))
        return "DENIED mayfly is in protected mode: it has no password, so it serves only clients on its own "
               "machine. Set one (--password, MAYFLY_PASSWORD or password_file), or, on a network that you "
               "trust, start it with --protected-mode off (MAYFLY_PROTECTED_MODE=off)";
    if (clients_take_seat(&acceptor->service->clients, options->max_clients)) return NULL;
    if (log_limit_allows(&acceptor->full_warnings))
        log_warning("turning clients away: max_clients (%u) is reached", options->max_clients);
    return "ERR max number of clients reached (the setting is max_clients)";
}

/* The connection stays in the backlog, where it would wake the loop again at once. */
static void pause_accepting(struct acceptor *acceptor, int error) {
    if (log_limit_allows(&acceptor->pause_warnings))
        log_warning(
            "cannot accept clients for now: %s%s", strerror(error),
            error == EMFILE ? "; raise the limit on file descriptors (ulimit -n), or lower max_clients" : "");
    if (!timer_start(acceptor->pause_timer, PAUSE_MS)) return;
    struct runtime *runtime = &acceptor->service->runtime;
    if (!atomic_exchange(&runtime->accepting_is_paused, true)) runtime->accept_pauses++;
    for (size_t i = 0; i < acceptor->listening_count; i++) event_del(acceptor->listenings[i].event);
}

static bool start_accepting(struct acceptor *acceptor) {
    bool opened = true;
    for (size_t i = 0; i < acceptor->listening_count; i++)
        opened &= event_add(acceptor->listenings[i].event, NULL) == 0;
    return opened;
}

static void on_pause_over(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct acceptor *acceptor = context;
    acceptor->service->runtime.accepting_is_paused = false;
    acceptor->service->runtime.accept_paused_us += (uint64_t)PAUSE_MS * US_PER_MS;
    if (!start_accepting(acceptor)) pause_accepting(acceptor, ENOMEM);
}

static void on_acceptable(evutil_socket_t listening_socket, short what, void *context) {
    (void)what;
    const struct listening *listening = context;
    struct acceptor *acceptor = listening->acceptor;
    struct service_options options = service_get_options(acceptor->service);
    for (int count = 0; count < ACCEPTS_PER_TURN; count++) {
        struct sockaddr_storage storage = {0};
        struct sockaddr *peer = (struct sockaddr *)&storage;
        int socket =
            accept4(listening_socket, peer, &(socklen_t){sizeof storage}, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (socket < 0) {
            if (errno == EMFILE || errno == ENFILE || errno == ENOMEM || errno == ENOBUFS)
                pause_accepting(acceptor, errno);
            return;
        }
        struct arrival arrival = {socket, listening->listener, peer,
                                  listening->listener->kind == LISTENER_TLS ? acceptor->tls : NULL,
                                  admit(acceptor, &options, peer)};
        if (connection_create(pick_worker(acceptor), &arrival)) continue;
        if (!arrival.refusal) clients_leave_seat(&acceptor->service->clients);
        close(socket);
        pause_accepting(acceptor, ENOMEM);
        return;
    }
}

static bool add_listeners(struct acceptor *acceptor, struct event_base *base,
                          const struct listeners *listeners) {
    for (const struct listener *listener = listeners->each; listener < listeners->each + listeners->count;
         listener++) {
        if (listener->kind == LISTENER_HTTP) continue;
        struct listening *listening = &acceptor->listenings[acceptor->listening_count];
        *listening = (struct listening){
            acceptor, listener,
            event_new(base, listener->socket, EV_READ | EV_PERSIST, on_acceptable, listening)};
        if (!listening->event) return false;
        acceptor->listening_count++;
    }
    return true;
}

struct acceptor *acceptor_create(struct event_base *base, struct service *service,
                                 const struct listeners *listeners, struct worker *workers,
                                 size_t worker_count) {
    struct acceptor *acceptor = malloc(sizeof *acceptor);
    if (!acceptor) return NULL;
    *acceptor = (struct acceptor){.service = service, .workers = workers, .worker_count = worker_count};
    acceptor->pause_timer = evtimer_new(base, on_pause_over, acceptor);
    if (acceptor->pause_timer && add_listeners(acceptor, base, listeners) && start_accepting(acceptor))
        return acceptor;
    acceptor_destroy(acceptor);
    return NULL;
}

void acceptor_use_tls(struct acceptor *acceptor, struct ssl_ctx_st *tls) {
    tls_release(acceptor->tls);
    acceptor->tls = tls;
}

void acceptor_destroy(struct acceptor *acceptor) {
    if (!acceptor) return;
    tls_release(acceptor->tls);
    for (size_t i = 0; i < acceptor->listening_count; i++) event_free(acceptor->listenings[i].event);
    if (acceptor->pause_timer) event_free(acceptor->pause_timer);
    free(acceptor);
}
