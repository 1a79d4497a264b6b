/* Lets connections in, up to a number, and passes their requests to the routes. */
#pragma once

#include "http/site.h"

enum { DOOR_MAX_CONNECTIONS = 256 };

struct http_door;

/* The sockets stay the caller's. NULL when memory is short. */
struct http_door *door_open(struct site *site, const int *sockets, size_t socket_count);

/* Runs the site's loop on this thread until it is broken. */
void door_run(struct http_door *door);

/* Closes every connection. Takes NULL too. */
void door_close(struct http_door *door);

/* The doorbell has rung. */
void door_attend(struct http_door *door);
