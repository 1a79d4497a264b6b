/* Holds a client's next write back while the disk is behind with the changes. See changelog/throttle.h. */
#pragma once

#include "command/session_state.h"

/* Gives the session a task that ends when its next request may run, and then sets `has_waited_to_write`. */
void write_wait_start(struct session *session, size_t request_bytes);
