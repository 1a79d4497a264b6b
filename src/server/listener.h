/* The sockets that the daemon listens on. */
#pragma once

#include <stdint.h>
#include <sys/socket.h>
#include <sys/types.h>
#include <sys/un.h>

#include "base/bytes.h"
#include "base/failure.h"

enum listener_kind {
    LISTENER_MAIN,
    LISTENER_REDIS,
    LISTENER_MEMCACHED,
    LISTENER_TLS,
    LISTENER_HTTP,
    LISTENER_KIND_COUNT
};

enum { MOST_LISTENERS = 96 };

struct listen_options {
    const char *const *hosts;
    size_t host_count;
    uint32_t optional_hosts;             /* a bit for each that is passed over if this machine lacks it */
    uint16_t ports[LISTENER_KIND_COUNT]; /* 0: off */
    const char *socket_paths[LISTENER_KIND_COUNT]; /* NULL or empty: none */
    mode_t socket_mode;
};

static inline bool listen_options_have_socket(const struct listen_options *options, enum listener_kind kind) {
    return options->socket_paths[kind] && *options->socket_paths[kind];
}

struct listener {
    int socket;
    enum listener_kind kind;
    sa_family_t family;
    bool is_local;                                        /* other machines cannot reach it */
    char name[sizeof((struct sockaddr_un *)0)->sun_path]; /* "host:port", or a path */
    ino_t own_file;                                       /* the socket file that we made, or 0 */
    uint16_t inherited_port;                              /* of a TCP socket from the service manager, or 0 */
};

struct listeners {
    size_t count;
    struct listener each[MOST_LISTENERS];
};

/* listeners_open_first takes over the service manager's sockets and opens http_port, so that probes are
 * answered during the load. listeners_open_rest opens the other ports and the Unix sockets. Neither opens a
 * port or path for which the service manager passed a socket. Call listeners_close after a failure too. */
bool listeners_open_first(struct listeners *listeners, const struct listen_options *options,
                          struct failure *failure);
bool listeners_open_rest(struct listeners *listeners, const struct listen_options *options,
                         struct failure *failure);

/* Also removes each socket file that we made, unless another has taken its place. */
void listeners_close(struct listeners *listeners);

/* Lists the sockets of one kind, and returns how many there are. */
size_t listeners_pick(const struct listeners *listeners, enum listener_kind kind,
                      int sockets[MOST_LISTENERS]);

/* Loopback in place of an address that stands for all. */
const char *listener_reachable_host(const char *host);

/* Logs where they are, and a line to try. */
void listeners_announce(const struct listeners *listeners);
