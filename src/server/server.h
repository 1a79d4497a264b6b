/* The daemon on the network: listeners, workers, and the main thread's loop. */
#pragma once

#include "command/service.h"
#include "server/listener.h"

struct server_options {
    struct listen_options listen;
    unsigned threads;
};

enum server_request { SERVER_STOP, SERVER_RELOAD };

struct server;

/* Listens and starts the workers. Call signals_block first. NULL on failure. */
struct server *server_start(struct service *service, const struct server_options *options,
                            struct failure *failure);

/* Accepts clients and does the upkeep, until a signal asks for something. */
enum server_request server_run(struct server *server);

/* Closes every connection, and frees it. */
void server_stop(struct server *server);
