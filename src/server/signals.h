/* The signals that steer the daemon. They are blocked in every thread, and read from a descriptor. */
#pragma once

#include <stdbool.h>

/* Before any thread starts. */
void signals_block(void);

/* Whether SIGTERM or SIGINT waits to be read. */
bool signals_stop_is_pending(void);

/* From any thread: sends SIGTERM to this process. */
void signals_request_stop(void);

/* A descriptor for signals_read, or -1. */
int signals_open(void);

/* SIGTERM, SIGINT, SIGHUP, SIGCHLD, or 0 if none waits. */
int signals_read(int descriptor);
