#include "base/log_queue.h"

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/thread.h"

enum { EXIT_PATIENCE_MS = 1000 };

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t has_lines;
    log_loss_describer *describe_loss;
    bool has_writer;
    int64_t writing_since_ms; /* 0 between writes */
    uint64_t dropped, reported;
    size_t length;
} queue = {.mutex = PTHREAD_MUTEX_INITIALIZER, .has_lines = PTHREAD_COND_INITIALIZER};

/* Always filled from the front, so that only a backlog makes its pages resident. */
static char text[LOG_QUEUE_BYTES];

static bool is_writable(int timeout_ms) {
    return poll(&(struct pollfd){.fd = fileno(stderr), .events = POLLOUT}, 1, timeout_ms) > 0;
}

/* One write for a line, so that it stays whole in a pipe that others write to as well. */
static bool write_line(const char *line, size_t length) {
    while (length > 0) {
        ssize_t written = write(fileno(stderr), line, length);
        if (written > 0) {
            line += written;
            length -= (size_t)written;
        } else if (written == 0 || !(errno == EINTR || (errno == EAGAIN && is_writable(-1)))) {
            return false;
        }
    }
    return true;
}

/* Called with the mutex held, and releases the mutex during the write. Other threads only append to `text`,
 * so the first line stays where it is. */
static void write_first_line(void) {
    size_t length = (size_t)((char *)memchr(text, '\n', queue.length) + 1 - text);
    queue.writing_since_ms = clock_monotonic_ms();
    pthread_mutex_unlock(&queue.mutex);
    bool is_written = write_line(text, length);
    pthread_mutex_lock(&queue.mutex);
    queue.writing_since_ms = 0;
    queue.length -= length;
    memmove(text, text + length, queue.length);
    queue.dropped += !is_written;
    if (!is_written || queue.length > 0 || queue.reported == queue.dropped) return;
    queue.length = queue.describe_loss(text, queue.dropped - queue.reported);
    queue.reported = queue.dropped;
}

static void *write_lines(void *unused) {
    pthread_mutex_lock(&queue.mutex);
    for (;;) {
        while (queue.length == 0) pthread_cond_wait(&queue.has_lines, &queue.mutex);
        write_first_line();
    }
    return unused;
}

/* If the system had no thread to spare, the reason why the daemon ends must still get out. */
static void flush_at_exit(void) {
    pthread_mutex_lock(&queue.mutex);
    while (!queue.has_writer && queue.length > 0 && is_writable(0)) write_first_line();
    pthread_mutex_unlock(&queue.mutex);
    log_queue_flush(EXIT_PATIENCE_MS);
}

void log_queue_open(log_loss_describer *describe_loss) {
    queue.describe_loss = describe_loss;
    (void)atexit(flush_at_exit);
}

void log_queue_add(const char *line, size_t length) {
    pthread_t writer;
    pthread_mutex_lock(&queue.mutex);
    if (length <= sizeof text - queue.length) {
        memcpy(text + queue.length, line, length);
        queue.length += length;
    } else {
        queue.dropped++;
    }
    if (!queue.has_writer)
        queue.has_writer = thread_start(&writer, "mayfly-log", write_lines, NULL, &(struct failure){{0}});
    pthread_mutex_unlock(&queue.mutex);
    pthread_cond_signal(&queue.has_lines);
}

static bool is_worth_waiting(int64_t began_ms, int64_t patience_ms) {
    pthread_mutex_lock(&queue.mutex);
    bool has_work = queue.has_writer && queue.length > 0;
    if (queue.writing_since_ms && queue.writing_since_ms < began_ms) began_ms = queue.writing_since_ms;
    pthread_mutex_unlock(&queue.mutex);
    return has_work && clock_monotonic_ms() - began_ms < patience_ms;
}

void log_queue_flush(int64_t patience_ms) {
    int64_t began_ms = clock_monotonic_ms();
    while (is_worth_waiting(began_ms, patience_ms)) thread_sleep(1);
}

uint64_t log_queue_dropped_lines(void) {
    pthread_mutex_lock(&queue.mutex);
    uint64_t dropped = queue.dropped;
    pthread_mutex_unlock(&queue.mutex);
    return dropped;
}
