#include "server/listener.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/address.h"
#include "base/log.h"

enum { BACKLOG = 4096, KEEPALIVE_IDLE_SECONDS = 300 };

static const struct {
    const char *setting, *label;
} kinds[] = {
    [LISTENER_MAIN] = {"port", ""},
    [LISTENER_MEMCACHED] = {"memcached_port", " for memcached clients"},
    [LISTENER_TLS] = {"tls_port", " with TLS"},
    [LISTENER_HTTP] = {"http_port", " for HTTP"},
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
        listen(listener->socket, BACKLOG) == 0)
        return 0;
    int error = errno;
    close(listener->socket);
    return error;
}

static bool is_open_already(const struct listeners *listeners, const char *name) {
    for (size_t i = 0; i < listeners->count; i++)
        if (strcmp(listeners->each[i].name, name) == 0) return true;
    return false;
}

static bool add_address(struct listeners *listeners, enum listener_kind kind, const struct addrinfo *address,
                        bool is_optional, struct failure *failure) {
    struct listener listener = {.kind = kind, .family = (sa_family_t)address->ai_family};
    address_format(listener.name, address->ai_addr);
    if (is_open_already(listeners, listener.name)) return true;
    /* One place is kept for the Unix socket. */
    if (listeners->count + 1 >= MOST_LISTENERS) return failure_set(failure, "bind names too many addresses");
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
                     enum listener_kind kind, const char *host, struct failure *failure) {
    char port[8];
    snprintf(port, sizeof port, "%u", options->ports[kind]);
    struct addrinfo *addresses = NULL;
    int error = getaddrinfo(
        host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, &addresses);
    if (error)
        return failure_set(failure, "bind: cannot find the address of '%s': %s", host, gai_strerror(error));
    bool added = true;
    for (const struct addrinfo *address = addresses; address && added; address = address->ai_next)
        added =
            add_address(listeners, kind, address, options->hosts_are_optional || addresses->ai_next, failure);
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

static bool add_unix_socket(struct listeners *listeners, const struct listen_options *options,
                            struct failure *failure) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", options->socket_path);
    if (!clear_path(&address, failure)) return false;
    struct listener *listener = &listeners->each[listeners->count++];
    *listener = (struct listener){.socket = open_socket(AF_UNIX), .kind = LISTENER_MAIN, .family = AF_UNIX};
    memcpy(listener->name, address.sun_path, sizeof listener->name);
    struct stat status;
    if (listener->socket >= 0 && bind(listener->socket, (struct sockaddr *)&address, sizeof address) == 0 &&
        lstat(listener->name, &status) == 0) {
        listener->own_file = status.st_ino;
        /* Nobody can connect before listen, so there is no moment with the wrong mode. */
        if (chmod(listener->name, options->socket_mode) == 0 && listen(listener->socket, BACKLOG) == 0)
            return true;
    }
    return failure_set(failure, "cannot listen on %s: %s", listener->name, strerror(errno));
}

static bool add_all(struct listeners *listeners, const struct listen_options *options,
                    struct failure *failure) {
    for (enum listener_kind kind = 0; kind < LISTENER_KIND_COUNT; kind++) {
        if (!options->ports[kind]) continue;
        size_t before = listeners->count;
        for (size_t i = 0; i < options->host_count; i++)
            if (!add_host(listeners, options, kind, options->hosts[i], failure)) return false;
        if (listeners->count == before)
            return failure_set(failure, "cannot listen on %s %u: this machine has none of the bind addresses",
                               kinds[kind].setting, options->ports[kind]);
    }
    return !options->socket_path[0] || add_unix_socket(listeners, options, failure);
}

bool listeners_open(struct listeners *listeners, const struct listen_options *options,
                    struct failure *failure) {
    listeners->count = 0;
    if (add_all(listeners, options, failure)) return true;
    listeners_close(listeners);
    return false;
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

static void suggest_a_line(const struct listener *listener) {
    if (listener->family == AF_UNIX) {
        log_info("try: echo HELP | nc -N -U %s", listener->name);
        return;
    }
    const char *port = strrchr(listener->name, ':');
    int brackets = listener->family == AF_INET6;
    struct bytes host = {listener->name + brackets, (size_t)(port - listener->name - 2 * brackets)};
    if (bytes_equal(host, bytes_of("0.0.0.0"))) host = bytes_of("127.0.0.1");
    if (bytes_equal(host, bytes_of("::"))) host = bytes_of("::1");
    log_info("try: echo HELP | nc -N %.*s %s", (int)host.length, host.data, port + 1);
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
