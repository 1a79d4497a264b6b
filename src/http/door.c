#include "http/door.h"

#include <errno.h>
#include <event2/event.h>
#include <event2/listener.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "http/connection.h"
#include "http/routes.h"

enum { PAUSE_MS = 100, QUIET_MS = 10000, IDLE_TOO_LONG_MS = 1000, BUSY_TOO_LONG_MS = 10000 };

struct http_door {
    struct site *site;
    struct evhttp *server;
    struct list connections;
    size_t connection_count;
    struct bufferevent *newcomer; /* accepted, and not adopted yet */
    struct event *adoption, *pause_timer;
    int64_t last_trouble_ms;
};

/* An error callback is given evhttp's argument and none of ours. A thread has one door. */
static _Thread_local struct http_door *own_door;

static void disable_listener(struct evhttp_bound_socket *socket, void *context) {
    (void)context;
    evconnlistener_disable(evhttp_bound_socket_get_listener(socket));
}

static void enable_listener(struct evhttp_bound_socket *socket, void *context) {
    (void)context;
    evconnlistener_enable(evhttp_bound_socket_get_listener(socket));
}

/* Those who come meanwhile wait in the backlog. Trouble that goes on is logged once. */
static void pause_accepting(struct http_door *door, const char *why) {
    int64_t now_ms = clock_monotonic_ms();
    if (door->last_trouble_ms == 0 || now_ms - door->last_trouble_ms > QUIET_MS)
        log_warning("cannot accept HTTP clients for now: %s", why);
    door->last_trouble_ms = now_ms;
    struct timeval pause = timeval_of_ms(PAUSE_MS);
    if (event_add(door->pause_timer, &pause) == 0)
        evhttp_foreach_bound_socket(door->server, disable_listener, NULL);
}

static void pause_while_full(struct http_door *door) {
    pause_accepting(door, "the HTTP port has as many connections as it takes");
}

static bool has_had_its_turn(const struct http_connection *connection, int64_t now_ms) {
    int64_t limit_ms = connection->phase == PHASE_HEAD ? IDLE_TOO_LONG_MS : BUSY_TOO_LONG_MS;
    return connection->phase != PHASE_STREAM && now_ms - connection->phase_started_ms > limit_ms;
}

/* So that idle and slow clients cannot keep a health check out. */
static void make_room(struct http_door *door) {
    int64_t now_ms = clock_monotonic_ms();
    LIST_EACH(link, &door->connections) {
        struct http_connection *connection = CONTAINER_OF(link, struct http_connection, link);
        if (has_had_its_turn(connection, now_ms)) http_connection_close(connection);
    }
}

static void on_pause_over(evutil_socket_t socket, short what, void *context) {
    (void)socket, (void)what;
    struct http_door *door = context;
    if (door->connection_count >= DOOR_MAX_CONNECTIONS) make_room(door);
    if (door->connection_count >= DOOR_MAX_CONNECTIONS) {
        pause_while_full(door);
    } else {
        evhttp_foreach_bound_socket(door->server, enable_listener, NULL);
    }
}

static void on_accept_error(struct evconnlistener *listener, void *server) {
    (void)listener, (void)server;
    pause_accepting(own_door, strerror(errno));
}

/* evhttp 2.1 tells of a new connection only by asking for its bufferevent. Once it has set that up, the
 * callbacks' argument is the connection, or NULL if it has given up. */
static void adopt_newcomer(struct http_door *door) {
    if (!door->newcomer) return;
    void *evhttp = NULL;
    bufferevent_getcb(door->newcomer, NULL, NULL, NULL, &evhttp);
    bufferevent_decref(door->newcomer);
    door->newcomer = NULL;
    if (evhttp) http_connection_adopt(door->site, evhttp, &door->connections, &door->connection_count);
}

static void on_adoption_due(evutil_socket_t socket, short what, void *door) {
    (void)socket, (void)what;
    adopt_newcomer(door);
}

static struct bufferevent *on_accept(struct event_base *base, void *context) {
    struct http_door *door = context;
    adopt_newcomer(door);
    if (door->connection_count + 1 >= DOOR_MAX_CONNECTIONS) pause_while_full(door);
    door->newcomer = bufferevent_socket_new(base, -1, 0);
    if (!door->newcomer) return NULL;
    bufferevent_incref(door->newcomer);
    event_active(door->adoption, EV_TIMEOUT, 0); /* in this turn of the loop, so before any input */
    return door->newcomer;
}

static void on_request(struct evhttp_request *request, void *context) {
    struct http_door *door = context;
    struct http_connection *own = NULL;
    LIST_EACH(link, &door->connections) {
        struct http_connection *connection = CONTAINER_OF(link, struct http_connection, link);
        if (connection->evhttp == evhttp_request_get_connection(request)) {
            own = connection;
        } else if (connection->client.killed) {
            http_connection_close(connection); /* its memory goes before this request takes more */
        }
    }
    if (!own) {
        evhttp_send_error(request, STATUS_UNAVAILABLE, NULL);
    } else if (http_connection_begin(own, request)) {
        routes_serve(own);
    }
}

void door_attend(struct http_door *door) {
    LIST_EACH(link, &door->connections) {
        http_connection_attend(CONTAINER_OF(link, struct http_connection, link));
    }
}

static bool add_listener(struct http_door *door, int socket) {
    const int already_listening = 0;
    struct evconnlistener *listener =
        evconnlistener_new(door->site->base, NULL, NULL, LEV_OPT_CLOSE_ON_EXEC, already_listening, socket);
    if (!listener) return false;
    evconnlistener_set_error_cb(listener, on_accept_error);
    if (evhttp_bind_listener(door->server, listener)) return true;
    evconnlistener_free(listener);
    return false;
}

static bool equip(struct http_door *door, const int *sockets, size_t socket_count) {
    struct event_base *base = door->site->base;
    if (!(door->adoption = evtimer_new(base, on_adoption_due, door)) ||
        !(door->pause_timer = evtimer_new(base, on_pause_over, door)) || !(door->server = evhttp_new(base)))
        return false;
    evhttp_set_bevcb(door->server, on_accept, door);
    evhttp_set_gencb(door->server, on_request, door);
    evhttp_set_default_content_type(door->server, NULL);
    evhttp_set_max_headers_size(door->server, HEAD_MAX_LINE_BYTES + HEAD_MAX_HEADER_BYTES); /* trailers too */
    for (size_t i = 0; i < socket_count; i++)
        if (!add_listener(door, sockets[i])) return false;
    return true;
}

struct http_door *door_open(struct site *site, const int *sockets, size_t socket_count) {
    struct http_door *door = calloc(1, sizeof *door);
    if (!door) return NULL;
    door->site = site;
    list_init(&door->connections);
    if (equip(door, sockets, socket_count)) return door;
    door_close(door);
    return NULL;
}

void door_run(struct http_door *door) {
    own_door = door;
    event_base_dispatch(door->site->base);
}

void door_close(struct http_door *door) {
    if (!door) return;
    adopt_newcomer(door);
    if (door->server) evhttp_free(door->server);
    if (door->adoption) event_free(door->adoption);
    if (door->pause_timer) event_free(door->pause_timer);
    free(door);
}
