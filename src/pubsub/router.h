/* Takes events to the queues of those who asked for them. All of it runs with the router's mutex held. */
#pragma once

#include "pubsub/tracking.h"

struct router {
    struct queue_budget queues; /* its mutex guards all this */
    struct topics topics;
    struct tracking tracking;
    char *channel_name; /* room for CHANNEL_NAME_BYTES, once it is needed */
};

/* Takes over the reference. Returns how many subscriptions a message went to. */
size_t router_route(struct router *router, struct shared_event *event);

/* How many subscriptions a message on this channel would go to. */
size_t router_count_receivers(struct router *router, struct bytes channel);

/* So many changes went by untold. Whoever could have heard one of these signals learns of the loss. */
void router_report_loss(struct router *router, uint64_t signals, uint64_t count);
