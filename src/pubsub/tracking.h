/* Client-side caching: who is to be told that which key has changed. All of it runs with the router's mutex
 * held.
 *
 * An item is missing from its deadline on, but the store tells of that only when it frees the item. So the
 * table keeps the deadlines of what was read. A broadcast covers keys that nobody has read. For those the
 * sweep runs, the table keeps the deadlines of items with a grace, and a walk of the store finds the ones
 * that it lacks. */
#pragma once

#include "pubsub/tracker.h"
#include "pubsub/tracking_table.h"

struct tracking {
    struct queue_budget *queues;
    const struct topics *topics;
    struct tracking_table *_Atomic table; /* from the first tracker on */
    struct list trackers;
    _Atomic size_t tracker_count;
    _Atomic size_t most_keys; /* 0: any number */
    int64_t walk_due_ms;      /* the table may lack deadlines to broadcast from this one on */
};

void tracking_init(struct tracking *tracking, struct queue_budget *queues, const struct topics *topics);
void tracking_destroy(struct tracking *tracking);

/* Turns it on, or changes the mode. Takes over a reference to `target`, unless it is false for lack of
 * memory. */
bool tracking_start(struct tracking *tracking, struct subscriber *own, struct tracking_mode mode,
                    struct subscriber *target);
void tracking_stop(struct tracking *tracking, struct subscriber *own);

/* It is closed, and invalidations that were sent to it have not got through. */
void tracking_lose_target(struct tracking *tracking, const struct subscriber *target);

/* For KIND_CHANGE of a key, KIND_READ and KIND_GRACE. */
void tracking_route_change(struct tracking *tracking, struct shared_event *change);
void tracking_route_read(struct tracking *tracking, struct shared_event *read);
void tracking_route_grace(struct tracking *tracking, struct shared_event *item);

void tracking_invalidate_all(struct tracking *tracking, int64_t now_ms);

/* A short step: invalidates what has expired or is over the limit, and frees what was cleared. Returns when
 * the next one is due. */
int64_t tracking_tend(struct tracking *tracking, int64_t now_ms);
