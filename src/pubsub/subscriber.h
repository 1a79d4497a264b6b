/* A client that is sent what it has not just asked for: events, messages or invalidations. */
#pragma once

#include "pubsub/event_queue.h"

/* Its own thread changes it, with the router's mutex held, and so may read it without. */
struct subscriber {
    struct event_queue queue;
    struct memberships memberships;
    struct tracker *tracker;   /* while CLIENT TRACKING is on */
    _Atomic size_t references; /* its client's, and one for each tracker that redirects to it */
    uint64_t warned_serial;    /* the router's, so that it tells of a loss once */
    bool is_closed;
};

/* The client's, which is made if it has none. For its own thread, or from within clients_each. NULL when
 * memory is short. */
struct subscriber *subscriber_of(struct client *client, struct queue_budget *budget);
void subscriber_release(struct subscriber *subscriber);

/* `link` is one of a topic's members. */
static inline struct subscriber *subscriber_of_member(struct list *link) {
    return CONTAINER_OF(CONTAINER_OF(link, struct membership, in_topic)->owner, struct subscriber,
                        memberships);
}
