#include "server/systemd.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "base/compiler.h"

#ifdef MAYFLY_SYSTEMD
#include <systemd/sd-daemon.h>
#else
#define SD_LISTEN_FDS_START 3
#define sd_notify(unset_environment, state) ((void)(state))
#define sd_watchdog_enabled(unset_environment, interval_us) 0
#define sd_listen_fds(unset_environment) 0
#endif

enum {
    US_PER_MS = 1000,
    NS_PER_US = 1000,
    US_PER_SECOND = 1000000,
    /* From the last sign of progress. The start may still have a snapshot to write after it. */
    LOAD_PATIENCE_SECONDS = 600,
};

PRINTF_LIKE(1, 2) static void report(const char *format, ...) {
    char state[256];
    va_list values;
    va_start(values, format);
    vsnprintf(state, sizeof state, format, values);
    va_end(values);
    sd_notify(0, state);
}

bool systemd_is_listening(void) {
#ifdef MAYFLY_SYSTEMD
    return getenv("NOTIFY_SOCKET") != NULL;
#else
    return false;
#endif
}

void systemd_report_loading(uint64_t bytes_done, uint64_t bytes_total) {
    report("STATUS=Loading the saved data: %" PRIu64 "%%\nEXTEND_TIMEOUT_USEC=%" PRId64,
           bytes_done < bytes_total ? 100 * bytes_done / bytes_total : 100,
           (int64_t)LOAD_PATIENCE_SECONDS * US_PER_SECOND);
}

void systemd_report_ready(const char *status) {
    report("READY=1\nSTATUS=%s", status);
}

/* Type=notify-reload wants the time, and on this clock. */
void systemd_report_reloading(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    report("RELOADING=1\nSTATUS=Reloading the settings\nMONOTONIC_USEC=%" PRId64,
           (int64_t)now.tv_sec * US_PER_SECOND + now.tv_nsec / NS_PER_US);
}

void systemd_report_stopping(void) {
    report("STOPPING=1\nSTATUS=Stopping");
}

void systemd_report_alive(void) {
    report("WATCHDOG=1");
}

int64_t systemd_watchdog_ms(void) {
    uint64_t interval_us = 0;
    return sd_watchdog_enabled(0, &interval_us) > 0 ? (int64_t)(interval_us / US_PER_MS) : 0;
}

/* The variables stay in the environment, where a reload of the settings looks for them. */
size_t systemd_socket_count(void) {
    int count = sd_listen_fds(0);
    return count > 0 ? (size_t)count : 0;
}

int systemd_socket(size_t index, char name[SYSTEMD_NAME_BYTES]) {
    const char *names = getenv("LISTEN_FDNAMES");
    for (size_t i = 0; names && i < index; i++) {
        names = strchr(names, ':');
        if (names) names++;
    }
    if (!names) names = "";
    snprintf(name, SYSTEMD_NAME_BYTES, "%.*s", (int)strcspn(names, ":"), names);
    return SD_LISTEN_FDS_START + (int)index;
}
