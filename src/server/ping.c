#include "server/ping.h"

#include <errno.h>
#include <netdb.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "base/address.h"
#include "base/clock.h"
#include "server/openssl.h"
#include "server/tls.h"

enum { TIMEOUT_MS = 3000, ANSWER_BYTES = 400 };

static const struct dialogue {
    const char *question;
    const char *good_answers[2]; /* how they start: without a password in the daemon, and with one */
} dialogues[] = {
    [LISTENER_MAIN] = {"PING\r\n", {"+PONG", "-NOAUTH"}},
    [LISTENER_REDIS] = {"PING\r\n", {"+PONG", "-NOAUTH"}},
    [LISTENER_MEMCACHED] = {"version\r\n", {"VERSION", "CLIENT_ERROR"}},
    [LISTENER_TLS] = {"PING\r\n", {"+PONG", "-NOAUTH"}},
    [LISTENER_HTTP] = {"GET /healthz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n",
                       {"HTTP/1.1 200", "HTTP/1.1 401"}},
};

struct probe {
    enum listener_kind kind;
    int64_t deadline_ms;
    int socket;
    struct failure *failure;
    bool takes_refusal;
};

static bool fail_with_errno(const struct probe *probe) {
    return failure_set(probe->failure, "%s", strerror(errno));
}

static bool wait_until_ready(const struct probe *probe, short events) {
    int64_t left_ms = probe->deadline_ms - clock_monotonic_ms();
    return (left_ms > 0 && poll(&(struct pollfd){probe->socket, events, 0}, 1, (int)left_ms) > 0) ||
           failure_set(probe->failure, "no answer within %d seconds", TIMEOUT_MS / MS_PER_SECOND);
}

static bool judge(const struct probe *probe, const char *answer) {
    const struct dialogue *dialogue = &dialogues[probe->kind];
    for (size_t i = 0; i < COUNT_OF(dialogue->good_answers); i++)
        if (bytes_start_with(bytes_of(answer), bytes_of(dialogue->good_answers[i]))) return true;
    if (!*answer) return failure_set(probe->failure, "the connection was closed");
    return probe->takes_refusal ||
           failure_set(probe->failure, "the answer was: %.*s", (int)strcspn(answer, "\r\n"), answer);
}

static bool ask_plainly(const struct probe *probe) {
    const char *question = dialogues[probe->kind].question;
    if (send(probe->socket, question, strlen(question), MSG_NOSIGNAL) < 0) return fail_with_errno(probe);
    char answer[ANSWER_BYTES] = "";
    size_t length = 0;
    while (length < sizeof answer - 1 && !strchr(answer, '\n')) {
        if (!wait_until_ready(probe, POLLIN)) return false;
        ssize_t received = recv(probe->socket, answer + length, sizeof answer - 1 - length, 0);
        if (received < 0) return fail_with_errno(probe);
        if (received == 0) break;
        length += (size_t)received;
    }
    return judge(probe, answer);
}

#ifdef MAYFLY_TLS

/* Stops the handshake where it is, so that the daemon has no failure to log. */
static int hold_back_certificate(SSL *ssl, X509 **certificate, EVP_PKEY **key) {
    (void)ssl, (void)certificate, (void)key;
    return -1;
}

static bool converse(const struct probe *probe, SSL *ssl) {
    const char *question = dialogues[probe->kind].question;
    char answer[ANSWER_BYTES] = "";
    for (bool has_asked = false;;) {
        if (!has_asked) has_asked = openssl.SSL_write(ssl, question, (int)strlen(question)) > 0;
        if (has_asked && openssl.SSL_read(ssl, answer, sizeof answer - 1) > 0) return judge(probe, answer);
        int status = openssl.SSL_get_error(ssl, 0);
        if (status == SSL_ERROR_WANT_X509_LOOKUP) return true;
        if (status != SSL_ERROR_WANT_READ && status != SSL_ERROR_WANT_WRITE)
            return failure_set(probe->failure, "TLS failed: %s", tls_take_error());
        if (!wait_until_ready(probe, status == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT)) return false;
    }
}

/* The daemon's certificate is not checked: it is for another name, and nothing secret is sent. */
static bool ask_inside_tls(const struct probe *probe) {
    if (!openssl_load(probe->failure)) return false;
    signal(SIGPIPE, SIG_IGN);
    SSL_CTX *context = openssl.SSL_CTX_new(openssl.TLS_client_method());
    if (context) openssl.SSL_CTX_set_client_cert_cb(context, hold_back_certificate);
    SSL *ssl = context ? openssl.SSL_new(context) : NULL;
    if (ssl) openssl.SSL_set_connect_state(ssl);
    bool answers = ssl && openssl.SSL_set_fd(ssl, probe->socket)
                       ? converse(probe, ssl)
                       : failure_set(probe->failure, "cannot set up OpenSSL: %s", tls_take_error());
    openssl.SSL_free(ssl);
    openssl.SSL_CTX_free(context);
    return answers;
}

#else

static bool ask_inside_tls(const struct probe *probe) {
    return failure_set(probe->failure, "%s", tls_take_error());
}

#endif

static bool connect_to(const struct probe *probe, const struct sockaddr *address, socklen_t length) {
    if (connect(probe->socket, address, length) == 0) return true;
    if (errno != EINPROGRESS) return fail_with_errno(probe);
    if (!wait_until_ready(probe, POLLOUT)) return false;
    int error = 0;
    getsockopt(probe->socket, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error});
    return error == 0 || failure_set(probe->failure, "%s", strerror(error));
}

/* Of several failures the first is told, since later addresses are the less likely ones. */
static bool ask_at(struct probe probe, const struct sockaddr *address, socklen_t length, const char *name) {
    struct failure *first = probe.failure, own;
    probe.failure = &own;
    probe.socket = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool answers = probe.socket < 0
                       ? fail_with_errno(&probe)
                       : connect_to(&probe, address, length) &&
                             (probe.kind == LISTENER_TLS ? ask_inside_tls(&probe) : ask_plainly(&probe));
    if (probe.socket >= 0) close(probe.socket);
    if (!answers && !*first->text) failure_set(first, "no ping from %s: %s", name, own.text);
    return answers;
}

static bool ask_host(struct probe probe, const char *host, uint16_t port) {
    char service[8], name[ADDRESS_TEXT_BYTES];
    snprintf(service, sizeof service, "%u", port);
    struct addrinfo *addresses = NULL;
    int error =
        getaddrinfo(listener_reachable_host(host), service,
                    &(struct addrinfo){.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, &addresses);
    if (error)
        return failure_set(probe.failure, "bind: cannot find the address of '%s': %s", host,
                           gai_strerror(error));
    bool answers = false;
    for (const struct addrinfo *address = addresses; address && !answers; address = address->ai_next) {
        address_format(name, address->ai_addr);
        answers = ask_at(probe, address->ai_addr, address->ai_addrlen, name);
    }
    freeaddrinfo(addresses);
    return answers;
}

static bool ask_socket_file(struct probe probe, const char *path) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    snprintf(address.sun_path, sizeof address.sun_path, "%s", path);
    return ask_at(probe, (const struct sockaddr *)&address, sizeof address, path);
}

static bool ask_port(struct probe probe, const struct listen_options *options) {
    for (size_t i = 0; i < options->host_count; i++)
        if (ask_host(probe, options->hosts[i], options->ports[probe.kind])) return true;
    return false;
}

/* Only one listener is asked, so that a stranger on another's port cannot pass for the daemon. */
bool ping_daemon(const struct listen_options *options, bool takes_refusal, struct failure *failure) {
    static const enum listener_kind order[] = {LISTENER_MAIN, LISTENER_REDIS, LISTENER_TLS,
                                               LISTENER_MEMCACHED, LISTENER_HTTP};
    struct probe probe = {LISTENER_MAIN, clock_monotonic_ms() + TIMEOUT_MS, -1, failure, takes_refusal};
    *failure->text = '\0';
    for (size_t i = 0; i < COUNT_OF(order); i++) {
        probe.kind = order[i];
        if (listen_options_have_socket(options, probe.kind))
            return ask_socket_file(probe, options->socket_paths[probe.kind]);
        if (options->ports[probe.kind]) return ask_port(probe, options);
    }
    return failure_set(failure, "there is nothing to ping; set port or socket");
}
