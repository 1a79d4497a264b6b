#include "server/listener.h"

#include <errno.h>
#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/address.h"
#include "base/log.h"
#include "server/systemd.h"
#include "service/runtime.h"

enum { KEEPALIVE_IDLE_SECONDS = 300 };

static const struct {
    const char *setting, *descriptor_name, *label;
} kinds[] = {
    [LISTENER_MAIN] = {"port", "main", ""},
    [LISTENER_REDIS] = {"redis_port", "redis", " for Redis clients"},
    [LISTENER_MEMCACHED] = {"memcached_port", "memcached", " for memcached clients"},
    [LISTENER_TLS] = {"tls_port", "tls", " with TLS"},
    [LISTENER_HTTP] = {"http_port", "http", " for HTTP"},
};

static void set_option(int socket, int level, int name, int value) {
    setsockopt(socket, level, name, &value, sizeof value);
}

/* Accepted sockets inherit these. */
static void tune_tcp(int socket) {
    set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, KEEPALIVE_IDLE_SECONDS);
}

/* ---- Sockets of our own ---- */

static int open_socket(int family) {
    return socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

/* 0, or the errno. */
static int listen_on_address(struct listener *listener, const struct addrinfo *address) {
    listener->socket = open_socket(address->ai_family);
    if (listener->socket < 0) return errno;
    set_option(listener->socket, SOL_SOCKET, SO_REUSEADDR, 1);
    if (address->ai_family == AF_INET6) set_option(listener->socket, IPPROTO_IPV6, IPV6_V6ONLY, 1);
    tune_tcp(listener->socket);
    if (bind(listener->socket, address->ai_addr, address->ai_addrlen) == 0 &&
        listen(listener->socket, LISTEN_BACKLOG) == 0)
        return 0;
    int error = errno;
    close(listener->socket);
    return error;
}

static bool is_open_already(const struct listeners *listeners, const struct listener *listener) {
    for (size_t i = 0; i < listeners->count; i++)
        if (listeners->each[i].kind == listener->kind && strcmp(listeners->each[i].name, listener->name) == 0)
            return true;
    return false;
}

static bool add_address(struct listeners *listeners, enum listener_kind kind, const struct addrinfo *address,
                        bool is_optional, struct failure *failure) {
    struct listener listener = {.kind = kind,
                                .family = (sa_family_t)address->ai_family,
                                .is_local = address_is_local(address->ai_addr)};
    address_format(listener.name, address->ai_addr);
    if (is_open_already(listeners, &listener)) return true;
    if (listeners->count == MOST_LISTENERS) return failure_set(failure, "bind names too many addresses");
    int error = listen_on_address(&listener, address);
    if (!error) listeners->each[listeners->count++] = listener;
    if (!error || (is_optional && (error == EADDRNOTAVAIL || error == EAFNOSUPPORT))) return true;
    if (error == EADDRINUSE)
        return failure_set(failure,
                           "cannot listen on %s: the port is in use; stop what has it, or set another %s",
                           listener.name, kinds[kind].setting);
    return failure_set(failure, "cannot listen on %s: %s", listener.name, strerror(error));
}

static bool add_host(struct listeners *listeners, const struct listen_options *options,
                     enum listener_kind kind, size_t index, struct failure *failure) {
    const char *host = options->hosts[index];
    bool is_optional = options->optional_hosts >> index & 1;
    char port[8];
    snprintf(port, sizeof port, "%u", options->ports[kind]);
    struct addrinfo *addresses = NULL;
    int error = getaddrinfo(
        host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, &addresses);
    if (error)
        return failure_set(failure, "bind: cannot find the address of '%s': %s", host, gai_strerror(error));
    bool added = true;
    for (const struct addrinfo *address = addresses; address && added; address = address->ai_next)
        added = add_address(listeners, kind, address, is_optional || addresses->ai_next, failure);
    freeaddrinfo(addresses);
    return added;
}

/* Removes a socket file that nobody listens on. */
static bool clear_path(const struct sockaddr_un *address, struct failure *failure) {
    const char *path = address->sun_path;
    struct stat status;
    if (lstat(path, &status) != 0) return true;
    if (!S_ISSOCK(status.st_mode))
        return failure_set(failure, "cannot listen on %s: a file is there that is not a socket", path);
    int probe = open_socket(AF_UNIX);
    int error = connect(probe, (const struct sockaddr *)address, sizeof *address) == 0 ? 0 : errno;
    close(probe);
    if (error == 0 || error == EAGAIN)
        return failure_set(failure, "cannot listen on %s: the socket is in use by another process", path);
    if (error == ECONNREFUSED) error = unlink(path) == 0 ? 0 : errno;
    return error == 0 || failure_set(failure, "cannot replace the socket %s: %s", path, strerror(error));
}

static bool open_socket_file(struct listeners *listeners, const struct listen_options *options,
                             enum listener_kind kind, struct failure *failure) {
    if (listeners->count == MOST_LISTENERS) return failure_set(failure, "bind names too many addresses");
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", options->socket_paths[kind]);
    if (!clear_path(&address, failure)) return false;
    struct listener *listener = &listeners->each[listeners->count++];
    *listener =
        (struct listener){.socket = open_socket(AF_UNIX), .kind = kind, .family = AF_UNIX, .is_local = true};
    memcpy(listener->name, address.sun_path, sizeof listener->name);
    struct stat status;
    if (listener->socket >= 0 && bind(listener->socket, (struct sockaddr *)&address, sizeof address) == 0 &&
        lstat(listener->name, &status) == 0) {
        listener->own_file = status.st_ino;
        /* Nobody can connect before listen, so there is no moment with the wrong mode. */
        if (chmod(listener->name, options->socket_mode) == 0 && listen(listener->socket, LISTEN_BACKLOG) == 0)
            return true;
    }
    return failure_set(failure, "cannot listen on %s: %s", listener->name, strerror(errno));
}

/* ---- Sockets from the service manager ---- */

static int get_option(int socket, int name) {
    int value = 0;
    return getsockopt(socket, SOL_SOCKET, name, &value, &(socklen_t){sizeof value}) == 0 ? value : 0;
}

/* Compares files and not names, because /var/run leads to /run. */
static bool is_at_path(const struct listener *listener, const char *path) {
    struct stat wanted, held;
    return listener->family == AF_UNIX && stat(path, &wanted) == 0 && stat(listener->name, &held) == 0 &&
           held.st_dev == wanted.st_dev && held.st_ino == wanted.st_ino;
}

/* The descriptor's name decides. Without one of our names, the setting that has the same port or path does,
 * so that tls_port is never served in plain text just because a unit forgot the name. */
static enum listener_kind kind_of_inherited(const char *name, const struct listener *listener,
                                            const struct listen_options *options) {
    for (enum listener_kind kind = 0; kind < LISTENER_KIND_COUNT; kind++)
        if (strcmp(name, kinds[kind].descriptor_name) == 0) return kind;
    for (enum listener_kind kind = 0; kind < LISTENER_KIND_COUNT; kind++)
        if ((listener->inherited_port && listener->inherited_port == options->ports[kind]) ||
            (listen_options_have_socket(options, kind) && is_at_path(listener, options->socket_paths[kind])))
            return kind;
    return LISTENER_MAIN;
}

static bool describe_inherited(struct listener *listener) {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
        struct sockaddr_un local;
    } address;
    memset(&address, 0, sizeof address);
    if (get_option(listener->socket, SO_TYPE) != SOCK_STREAM ||
        !get_option(listener->socket, SO_ACCEPTCONN) ||
        getsockname(listener->socket, &address.any, &(socklen_t){sizeof address}) != 0)
        return false;
    listener->family = address.any.sa_family;
    listener->is_local = address_is_local(&address.any);
    if (listener->family == AF_UNIX) {
        if (!address.local.sun_path[0]) address.local.sun_path[0] = '@'; /* an abstract name */
        memcpy(listener->name, address.local.sun_path, sizeof listener->name - 1);
        return true;
    }
    if (listener->family != AF_INET && listener->family != AF_INET6) return false;
    listener->inherited_port =
        ntohs(listener->family == AF_INET ? address.v4.sin_port : address.v6.sin6_port);
    address_format(listener->name, &address.any);
    return true;
}

static bool add_inherited(struct listeners *listeners, const struct listen_options *options,
                          struct failure *failure) {
    for (size_t i = 0; i < systemd_socket_count(); i++) {
        char name[SYSTEMD_NAME_BYTES];
        struct listener listener = {.socket = systemd_socket(i, name)};
        if (listeners->count == MOST_LISTENERS)
            return failure_set(failure, "the service manager passed more than %d sockets", MOST_LISTENERS);
        if (!describe_inherited(&listener) || fcntl(listener.socket, F_SETFL, O_NONBLOCK) != 0)
            return failure_set(failure,
                               "descriptor %d from the service manager is not a listening TCP or Unix stream "
                               "socket; use ListenStream= and Accept=no",
                               listener.socket);
        if (listener.family != AF_UNIX) tune_tcp(listener.socket);
        listener.kind = kind_of_inherited(name, &listener, options);
        listeners->each[listeners->count++] = listener;
    }
    return true;
}

static bool has_inherited_port(const struct listeners *listeners, enum listener_kind kind, uint16_t port) {
    for (size_t i = 0; i < listeners->count; i++)
        if (listeners->each[i].kind == kind && listeners->each[i].inherited_port == port) return true;
    return false;
}

/* ---- All of them ---- */

static bool add_port(struct listeners *listeners, const struct listen_options *options,
                     enum listener_kind kind, struct failure *failure) {
    if (!options->ports[kind] || has_inherited_port(listeners, kind, options->ports[kind])) return true;
    size_t before = listeners->count;
    for (size_t i = 0; i < options->host_count; i++)
        if (!add_host(listeners, options, kind, i, failure)) return false;
    return listeners->count > before ||
           failure_set(failure, "cannot listen on %s %u: this machine has none of the bind addresses",
                       kinds[kind].setting, options->ports[kind]);
}

static bool add_socket_file(struct listeners *listeners, const struct listen_options *options,
                            enum listener_kind kind, struct failure *failure) {
    if (!listen_options_have_socket(options, kind)) return true;
    for (const struct listener *other = listeners->each; other < listeners->each + listeners->count;
         other++) {
        if (!is_at_path(other, options->socket_paths[kind])) continue;
        bool is_inherited = !other->own_file;
        return is_inherited || failure_set(failure, "%s and %s are the same file; each socket needs its own",
                                           other->name, options->socket_paths[kind]);
    }
    return open_socket_file(listeners, options, kind, failure);
}

bool listeners_open_first(struct listeners *listeners, const struct listen_options *options,
                          struct failure *failure) {
    listeners->count = 0;
    return add_inherited(listeners, options, failure) && add_port(listeners, options, LISTENER_HTTP, failure);
}

bool listeners_open_rest(struct listeners *listeners, const struct listen_options *options,
                         struct failure *failure) {
    for (enum listener_kind kind = 0; kind < LISTENER_KIND_COUNT; kind++)
        if (kind != LISTENER_HTTP && !add_port(listeners, options, kind, failure)) return false;
    for (enum listener_kind kind = 0; kind < LISTENER_KIND_COUNT; kind++)
        if (!add_socket_file(listeners, options, kind, failure)) return false;
    return listeners->count > 0 || failure_set(failure, "there is nothing to listen on; set port or socket");
}

void listeners_close(struct listeners *listeners) {
    for (; listeners->count > 0; listeners->count--) {
        const struct listener *listener = &listeners->each[listeners->count - 1];
        struct stat status;
        if (listener->own_file && lstat(listener->name, &status) == 0 && status.st_ino == listener->own_file)
            unlink(listener->name);
        if (listener->socket >= 0) close(listener->socket);
    }
}

size_t listeners_pick(const struct listeners *listeners, enum listener_kind kind,
                      int sockets[MOST_LISTENERS]) {
    size_t count = 0;
    for (size_t i = 0; i < listeners->count; i++)
        if (listeners->each[i].kind == kind) sockets[count++] = listeners->each[i].socket;
    return count;
}

const char *listener_reachable_host(const char *host) {
    if (strcmp(host, "0.0.0.0") == 0) return "127.0.0.1";
    return strcmp(host, "::") == 0 ? "::1" : host;
}

static void suggest_a_line(const struct listener *listener) {
    if (listener->family == AF_UNIX) {
        log_info("try: echo HELP | nc -N -U %s", listener->name);
        return;
    }
    const char *port = strrchr(listener->name, ':');
    bool has_brackets = listener->family == AF_INET6;
    const char *start = listener->name + has_brackets;
    char host[ADDRESS_TEXT_BYTES];
    snprintf(host, sizeof host, "%.*s", (int)(port - has_brackets - start), start);
    log_info("try: echo HELP | nc -N %s %s", listener_reachable_host(host), port + 1);
}

void listeners_announce(const struct listeners *listeners) {
    const struct listener *first_main = NULL;
    for (const struct listener *listener = listeners->each; listener < listeners->each + listeners->count;
         listener++) {
        log_info("listening on %s%s", listener->name, kinds[listener->kind].label);
        if (!first_main && listener->kind == LISTENER_MAIN) first_main = listener;
    }
    if (first_main) suggest_a_line(first_main);
}
