/* What the daemon tells systemd, and gets from it. With no such manager, and in a build without libsystemd,
 * there are no sockets, no watchdog and no reports. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { SYSTEMD_NAME_BYTES = 256 };

/* Whether the manager takes reports. */
bool systemd_is_listening(void);

/* Also asks for more time to start. */
void systemd_report_loading(uint64_t bytes_done, uint64_t bytes_total);

/* After the start, and after each reload. */
void systemd_report_ready(const char *status);

void systemd_report_reloading(void);
void systemd_report_stopping(void);
void systemd_report_alive(void);

/* The longest that it waits for systemd_report_alive; 0 if it does not. */
int64_t systemd_watchdog_ms(void);

size_t systemd_socket_count(void);

/* Returns the descriptor, and writes its FileDescriptorName, which may be empty. */
int systemd_socket(size_t index, char name[SYSTEMD_NAME_BYTES]);
