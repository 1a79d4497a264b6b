/* The daemon on the network: listeners, workers, and the main thread's loop. */
#pragma once

#include "server/listener.h"
#include "server/tls.h"
#include "service/service.h"

struct server_options {
    struct listen_options listen;
    struct tls_files tls;          /* read only if there is a TLS listener */
    const char *const *http_hosts; /* names that a Host header may have */
    size_t http_host_count;
    unsigned threads;
    /* Optional. Fills the store, while HTTP probes are answered and the other ports are still closed. */
    bool (*load)(void *context, struct failure *failure);
    void *load_context;
};

enum server_request { SERVER_STOP, SERVER_RELOAD };

struct server;

/* Listens and starts the workers. Call signals_block first. NULL on failure. */
struct server *server_start(struct service *service, const struct server_options *options,
                            struct failure *failure);

bool server_has_tls(const struct server *server);

/* Between runs: takes over a context from tls_load, for the connections to come. */
void server_use_tls(struct server *server, struct ssl_ctx_st *tls);

/* Accepts clients and does the upkeep, until a signal or SHUTDOWN asks for something. */
enum server_request server_run(struct server *server);

/* Closes every connection, and frees it. */
void server_stop(struct server *server);
