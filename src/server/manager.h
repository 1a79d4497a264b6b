/* What the daemon tells systemd, and gets from it. With no such manager, and in a build without libsystemd,
 * there are no sockets, no watchdog and no reports. */
#pragma once

#include <stddef.h>
#include <stdint.h>

enum { MANAGER_NAME_BYTES = 256 };

/* Also asks for more time to start. */
void manager_report_loading(uint64_t bytes_done, uint64_t bytes_total);

/* After the start, and after each reload. */
void manager_report_ready(const char *status);

void manager_report_reloading(void);
void manager_report_stopping(void);
void manager_report_alive(void);

/* The longest that it waits for manager_report_alive; 0 if it does not. */
int64_t manager_watchdog_ms(void);

size_t manager_socket_count(void);

/* Returns the descriptor, and writes its FileDescriptorName, which may be empty. */
int manager_socket(size_t index, char name[MANAGER_NAME_BYTES]);
