/* A subscriber is a client that is sent data without a request: events, messages or invalidations. These
 * wait in its queue, which has two halves: the router fills one, while the client's thread drains the
 * other without a lock.
 *
 * The queue is bounded, so a slow client holds nobody up. When the queue is full, changes are dropped and
 * the client is told how many. Messages and invalidations must not be dropped, so for those the client is
 * closed. */
#pragma once

#include "base/glob.h"
#include "client/clients.h"
#include "pubsub/topics.h"

enum delivery_form {
    /* These may be lost: */
    FORM_EVENT, /* for EVENTS */
    FORM_KEYSPACE,
    FORM_KEYEVENT,
    FORM_LOSS,
    /* These may not: */
    FORM_MESSAGE,
    FORM_INVALIDATION, /* without an event, it invalidates all keys */
    FORM_BROKEN_REDIRECT,
};

struct delivery {
    struct shared_event *event;
    struct topic *topic; /* the pattern or BCAST prefix that matched, if any */
    uint64_t number;     /* the cause to notify of, how many were lost, or the id that was redirected to */
    enum delivery_form form;
    bool is_undecided; /* the router could not tell in time whether the topic's glob matches */
};

/* For FORM_KEYSPACE and FORM_KEYEVENT. `space` has CHANNEL_NAME_BYTES. */
static inline struct notification delivery_notification(char *space, const struct delivery *delivery) {
    return channels_notification(space, delivery->form - FORM_KEYSPACE, (enum store_cause)delivery->number,
                                 delivery->event->database, delivery->event->key);
}

/* What all queues share. Events and deliveries are claimed from max_client_buffers before they are allocated.
 * Writers claim with shards locked, so a claim never waits: it succeeds or fails at once. */
struct queue_budget {
    pthread_mutex_t mutex; /* the router's */
    struct clients *clients;
    _Atomic size_t max_client_buffers;
    uint64_t serial;    /* counts the events that are routed */
    struct list behind; /* the queues that are behind with messages or invalidations */
};

void queue_budget_init(struct queue_budget *budget, struct clients *clients);

/* Any thread. Whether max_client_buffers has so many bytes left. */
bool queue_budget_has_room(const struct queue_budget *budget, size_t bytes);

/* Any thread. Claims room for the draft and copies it. NULL if there is no room, or no memory. */
struct shared_event *queue_budget_copy(struct queue_budget *budget, const struct shared_event *draft);

struct queue_half {
    struct delivery *deliveries;
    size_t start, end, capacity;
    size_t bytes;
    struct delivery loss; /* counts the dropped changes; delivered last */
};

/* To make a queue, set the first three fields and zero the rest. Clear it before freeing it. */
struct event_queue {
    struct queue_budget *budget;
    struct client *client;
    _Atomic bool *has_mail; /* a push sets this and wakes the client; finding the queue empty clears it */
    struct queue_half filling, draining;
    size_t swapped_bytes;               /* the draining half's at the last swap, which the router may read */
    struct list in_behind;              /* all zeros while the queue is not in the budget's list */
    uint64_t taken_serial, lost_serial; /* of the last event that was queued, and the last that was dropped */
    struct glob_progress progress;      /* of the match for the next delivery, if that is undecided */
};

/* Both need the router's mutex. The queue takes its own references to the event and the topic. A draft is
 * treated as an event that the queue has no room for. */
void event_queue_push(struct event_queue *queue, const struct delivery *delivery);
void event_queue_clear(struct event_queue *queue);

/* The functions below are for the client's thread.
 *
 * Once the draining half is empty, this takes the router's mutex and swaps the halves. False if there is
 * nothing to read. */
bool event_queue_refill(struct event_queue *queue);

/* event_queue_refill, for a caller who holds the mutex. */
bool event_queue_swap(struct event_queue *queue);

/* The next delivery, or one `ahead` of it. NULL at the end of the half. */
const struct delivery *event_queue_peek(const struct event_queue *queue, size_t ahead);
void event_queue_pop(struct event_queue *queue);

/* Continues the match of the next delivery, which is undecided, for about 50 microseconds. Drops the
 * delivery if the glob does not match. */
void event_queue_decide(struct event_queue *queue);

/* Only the client's thread changes a subscriber, with the router's mutex held, so that thread can read it
 * without. */
struct subscriber {
    struct event_queue queue;
    struct memberships memberships;
    struct tracker *tracker;   /* while CLIENT TRACKING is on */
    _Atomic size_t references; /* its client's, and one for each tracker that redirects to it */
    uint64_t warned_serial;    /* keeps a client with several topics from being told of one loss twice */
    bool is_closed;
};

/* Returns the client's subscriber, and creates it if need be. Call it on the client's thread, or from
 * within clients_each. NULL when memory is short. */
struct subscriber *subscriber_of(struct client *client, struct queue_budget *budget);
void subscriber_release(struct subscriber *subscriber);

/* `link` is one of a topic's members. */
static inline struct subscriber *subscriber_of_member(struct list *link) {
    return CONTAINER_OF(CONTAINER_OF(link, struct membership, in_topic)->owner, struct subscriber,
                        memberships);
}
