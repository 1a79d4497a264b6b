#include "base/log.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log_queue.h"

enum { MESSAGE_BYTES = 1024 };

static const struct {
    const char *label;
    int syslog_priority;
} levels[] = {
    [LOG_LEVEL_ERROR] = {"error: ", 3},
    [LOG_LEVEL_WARNING] = {"warning: ", 4},
    [LOG_LEVEL_INFO] = {"", 6},
    [LOG_LEVEL_DEBUG] = {"debug: ", 7},
};

static _Atomic enum log_level threshold = LOG_LEVEL_INFO;
static _Atomic bool enforces_quotas;
static _Atomic uint64_t suppressed_lines;
static bool writes_to_journal;

void log_set_level(enum log_level level) {
    threshold = level;
}

void log_enforce_quotas(bool enforces) {
    enforces_quotas = enforces;
}

uint64_t log_suppressed_lines(void) {
    return suppressed_lines;
}

/* Whether the quota has room for a line. The first line of a window gets, in `left_out`, the number of lines
 * that the window before suppressed. */
static bool spend(struct log_usage *usage, unsigned quota, unsigned *left_out) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    int64_t now_ms = clock_monotonic_ms();
    pthread_mutex_lock(&mutex);
    if (now_ms >= usage->window_ends_ms) {
        *left_out = usage->suppressed;
        *usage = (struct log_usage){.window_ends_ms = now_ms + LOG_QUOTA_WINDOW_MS};
    }
    bool is_allowed = usage->written < quota;
    usage->written += is_allowed;
    usage->suppressed += !is_allowed;
    pthread_mutex_unlock(&mutex);
    suppressed_lines += !is_allowed;
    return is_allowed;
}

static size_t format_line(char line[LOG_QUEUE_LINE_BYTES], enum log_level level, const char *message) {
    if (writes_to_journal)
        return (size_t)snprintf(line, LOG_QUEUE_LINE_BYTES, "<%d>%s\n", levels[level].syslog_priority,
                                message);
    char stamp[32];
    struct tm utc;
    time_t now = time(NULL);
    (void)strftime(stamp, sizeof stamp, "%Y-%m-%dT%H:%M:%SZ", gmtime_r(&now, &utc));
    return (size_t)snprintf(line, LOG_QUEUE_LINE_BYTES, "%s %s%s\n", stamp, levels[level].label, message);
}

static size_t describe_loss(char line[LOG_QUEUE_LINE_BYTES], uint64_t count) {
    char message[128];
    (void)snprintf(message, sizeof message,
                   "%" PRIu64 " lines were dropped, because the log did not take them", count);
    return format_line(line, LOG_LEVEL_WARNING, message);
}

/* The variable alone is not enough: a child of a service inherits it and may log elsewhere. */
static bool is_journal(void) {
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    if (!stream || fstat(STDERR_FILENO, &status) != 0) return false;
    char ours[48];
    (void)snprintf(ours, sizeof ours, "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    return strcmp(stream, ours) == 0;
}

static void open_log(void) {
    writes_to_journal = is_journal();
    log_queue_open(describe_loss);
}

void log_counted(struct log_usage *usage, unsigned quota, enum log_level level, const char *format, ...) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    unsigned left_out = 0;
    if (level > threshold) return;
    if (enforces_quotas &&
        !spend(&usage[level], level == LOG_LEVEL_DEBUG ? LOG_LARGE_QUOTA : quota, &left_out))
        return;
    char message[MESSAGE_BYTES + 48], line[LOG_QUEUE_LINE_BYTES];
    va_list values;
    va_start(values, format);
    (void)vsnprintf(message, MESSAGE_BYTES, format, values);
    va_end(values);
    /* A client's name or a path must not be able to start a line of its own. */
    char *at = message;
    for (; *at; at++)
        if ((unsigned char)*at < ' ') *at = ' ';
    if (left_out)
        (void)snprintf(at, sizeof message - MESSAGE_BYTES, " (%u more like it were left out)", left_out);
    pthread_once(&once, open_log);
    log_queue_add(line, format_line(line, level, message));
}
