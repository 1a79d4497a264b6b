/* Accepts connections on the main thread, and deals them out to the workers. */
#pragma once

#include "server/listener.h"
#include "server/tls.h"
#include "server/worker.h"

struct acceptor;

/* Takes all listeners but those for HTTP. They and the workers outlive it. NULL when memory is short. */
struct acceptor *acceptor_create(struct event_base *base, struct service *service,
                                 const struct listeners *listeners, struct worker *workers,
                                 size_t worker_count);
void acceptor_destroy(struct acceptor *acceptor);

/* Takes over the context, for the connections to come. With a TLS listener, call it before the loop runs. */
void acceptor_use_tls(struct acceptor *acceptor, struct ssl_ctx_st *tls);
