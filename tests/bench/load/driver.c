#include "driver.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"

enum { EVENTS_AT_ONCE = 128, PATIENCE_SECONDS = 30, SMALLEST_READ_BYTES = 4096 };

struct connection {
    int socket;
    bool awaits_room;
    struct buffer out, in;
    struct batch *batch;
    int64_t due_ns;
};

struct driver {
    const struct options *options;
    int epoll;
    struct driver_goal goal; /* its requests count down */
    size_t batches_in_flight;
    size_t connection_count;
    struct connection connections[];
};

static bool fail_with_errno(struct failure *failure, const char *action) {
    return failure_set(failure, "cannot %s: %m", action);
}

static bool connect_unix(struct connection *connection, const char *path, struct failure *failure) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path)
        return failure_set(failure, "socket path too long: %s", path);
    bytes_copy(address.sun_path, bytes_of(path));
    connection->socket = socket(AF_UNIX, SOCK_STREAM, 0);
    if (connection->socket < 0 ||
        connect(connection->socket, (struct sockaddr *)&address, sizeof address) < 0)
        return fail_with_errno(failure, "connect");
    return true;
}

static bool connect_tcp(struct connection *connection, uint16_t port, struct failure *failure) {
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int on = 1;
    connection->socket = socket(AF_INET, SOCK_STREAM, 0);
    if (connection->socket < 0 ||
        setsockopt(connection->socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) < 0 ||
        connect(connection->socket, (struct sockaddr *)&address, sizeof address) < 0)
        return fail_with_errno(failure, "connect");
    return true;
}

static bool watch(struct driver *driver, struct connection *connection, int operation,
                  struct failure *failure) {
    struct epoll_event event = {.events = connection->awaits_room ? EPOLLIN | EPOLLOUT : EPOLLIN,
                                .data.ptr = connection};
    return epoll_ctl(driver->epoll, operation, connection->socket, &event) == 0 ||
           fail_with_errno(failure, "watch a connection");
}

static bool add_connection(struct driver *driver, struct workload *workload, struct failure *failure) {
    const struct options *options = driver->options;
    struct connection *connection = &driver->connections[driver->connection_count++];
    *connection = (struct connection){.socket = -1, .batch = batch_create(workload)};
    if (!connection->batch) return failure_set(failure, "out of memory");
    bool connected = options->socket ? connect_unix(connection, options->socket, failure)
                                     : connect_tcp(connection, (uint16_t)options->port, failure);
    return connected && watch(driver, connection, EPOLL_CTL_ADD, failure);
}

struct driver *driver_create(struct workload *workload, struct failure *failure) {
    const struct options *options = workload->options;
    struct driver *driver = calloc(1, sizeof *driver + options->connections * sizeof(struct connection));
    if (!driver) {
        failure_set(failure, "out of memory");
        return NULL;
    }
    driver->options = options;
    driver->epoll = epoll_create1(0);
    bool sound = driver->epoll >= 0 || fail_with_errno(failure, "create an epoll instance");
    while (sound && driver->connection_count < options->connections)
        sound = add_connection(driver, workload, failure);
    if (sound) return driver;
    driver_destroy(driver);
    return NULL;
}

void driver_destroy(struct driver *driver) {
    for (size_t i = 0; i < driver->connection_count; i++) {
        struct connection *connection = &driver->connections[i];
        if (connection->socket >= 0) close(connection->socket);
        buffer_free(&connection->out);
        buffer_free(&connection->in);
        batch_destroy(connection->batch);
    }
    if (driver->epoll >= 0) close(driver->epoll);
    free(driver);
}

/* Never blocks: a server may want its replies read before it takes more. */
static bool send_some(struct driver *driver, struct connection *connection, struct failure *failure) {
    struct bytes unsent = buffer_contents(&connection->out);
    ssize_t sent = send(connection->socket, unsent.data, unsent.length, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN) return fail_with_errno(failure, "send");
    if (sent > 0) buffer_consume(&connection->out, (size_t)sent);

    bool awaits_room = buffer_length(&connection->out) > 0;
    if (awaits_room == connection->awaits_room) return true;
    connection->awaits_room = awaits_room;
    return watch(driver, connection, EPOLL_CTL_MOD, failure);
}

static bool start_batch(struct driver *driver, struct connection *connection, struct failure *failure) {
    struct driver_goal *goal = &driver->goal;
    if (!goal->requests) return true;
    uint64_t requests = goal->requests < driver->options->depth ? goal->requests : driver->options->depth;
    goal->requests -= requests;
    driver->batches_in_flight++;

    batch_start(connection->batch, requests, &connection->out);
    if (connection->out.failed) return failure_set(failure, "out of memory");
    connection->due_ns = clock_monotonic_ns();
    return send_some(driver, connection, failure);
}

static bool receive_some(struct driver *driver, struct connection *connection, struct counter *counter,
                         struct failure *failure) {
    struct buffer *in = &connection->in;
    char *room = buffer_reserve(in, SMALLEST_READ_BYTES);
    if (!room) return failure_set(failure, "out of memory");
    ssize_t received = recv(connection->socket, room, in->capacity - in->end, MSG_DONTWAIT);
    if (received == 0) return failure_set(failure, "the server closed a connection");
    if (received < 0) return errno == EAGAIN || fail_with_errno(failure, "receive");
    buffer_commit(in, (size_t)received);

    if (!batch_take_replies(connection->batch, in, counter, failure)) return false;
    if (!batch_is_answered(connection->batch)) return true;
    int64_t now_ns = clock_monotonic_ns();
    histogram_add(&counter->batch_round_trip, (uint64_t)(now_ns - connection->due_ns));
    driver->batches_in_flight--;
    return driver->goal.rate || now_ns >= driver->goal.deadline_ns || *driver->goal.interrupted ||
           start_batch(driver, connection, failure);
}

static bool handle_events(struct driver *driver, bool waits, struct counter *counter,
                          struct failure *failure) {
    struct epoll_event events[EVENTS_AT_ONCE];
    int count =
        epoll_wait(driver->epoll, events, EVENTS_AT_ONCE, waits ? PATIENCE_SECONDS * MS_PER_SECOND : 0);
    if (count < 0) return errno == EINTR || fail_with_errno(failure, "wait for events");
    if (count == 0 && waits) return failure_set(failure, "the server was silent for %d s", PATIENCE_SECONDS);
    for (int i = 0; i < count; i++) {
        struct connection *connection = events[i].data.ptr;
        if (events[i].events & EPOLLOUT && !send_some(driver, connection, failure)) return false;
        if (events[i].events != EPOLLOUT && !receive_some(driver, connection, counter, failure)) return false;
    }
    return true;
}

/* A batch that finds every connection busy goes late, even past the deadline, and its time includes that
 * wait. Until one is due this polls, since a timer's delay would count against the server. */
static bool start_at_rate(struct driver *driver, struct counter *counter, struct failure *failure) {
    const struct driver_goal *goal = &driver->goal;
    double interval_ns = (double)driver->options->depth * MS_PER_SECOND * NS_PER_MS / (double)goal->rate;
    int64_t start_ns = clock_monotonic_ns();
    int64_t due_ns = start_ns;
    size_t turn = 0;
    uint64_t started = 0;
    do {
        bool all_busy = driver->batches_in_flight == driver->connection_count;
        if (!all_busy && clock_monotonic_ns() >= due_ns) {
            struct connection *connection = NULL;
            do connection = &driver->connections[turn++ % driver->connection_count];
            while (!batch_is_answered(connection->batch));
            if (!start_batch(driver, connection, failure)) return false;
            connection->due_ns = due_ns;
            due_ns = start_ns + (int64_t)((double)++started * interval_ns);
        }
        if (!handle_events(driver, all_busy, counter, failure)) return false;
    } while (goal->requests && due_ns < goal->deadline_ns && !*goal->interrupted);
    return true;
}

bool driver_run(struct driver *driver, struct driver_goal goal, struct counter *counter,
                struct failure *failure) {
    driver->goal = goal;
    if (goal.rate && !start_at_rate(driver, counter, failure)) return false;
    /* However short the run, it has something to count. */
    for (size_t i = 0; !goal.rate && i < driver->connection_count; i++)
        if (!start_batch(driver, &driver->connections[i], failure)) return false;
    while (driver->batches_in_flight)
        if (!handle_events(driver, true, counter, failure)) return false;
    return true;
}
