/* Holds a request that writes back while the disk is behind with the changes. See changelog/throttle.h. */
#pragma once

#include "http/connection.h"

/* True if the request must wait. It then has a task, which calls `serve` when it may go on. */
bool http_wait_to_write(struct http_connection *connection,
                        void (*serve)(struct http_connection *connection));
