/* What waits for one client, in two halves: the router fills one while the client's thread reads the other.
 * It is bounded, so a slow client holds nobody up: it loses changes and learns how many, and it is closed
 * rather than lose anything else. */
#pragma once

#include "base/glob.h"
#include "client/clients.h"
#include "pubsub/channels.h"
#include "pubsub/topics.h"

enum delivery_form {
    /* These may be lost: */
    FORM_EVENT, /* for EVENTS */
    FORM_KEYSPACE,
    FORM_KEYEVENT,
    FORM_LOSS,
    /* These may not: */
    FORM_MESSAGE,
    FORM_INVALIDATION, /* with no event, of every key */
    FORM_BROKEN_REDIRECT,
};

struct delivery {
    struct shared_event *event;
    struct topic *topic; /* the pattern or the broadcast prefix that took it in, if any */
    uint64_t number;     /* the cause to notify of, how many were lost, or the id that was redirected to */
    enum delivery_form form;
    bool is_undecided; /* the router could not tell in time whether the topic's glob matches */
};

/* For FORM_KEYSPACE and FORM_KEYEVENT. `space` has CHANNEL_NAME_BYTES. */
static inline struct notification delivery_notification(char *space, const struct delivery *delivery) {
    return channels_notification(space, delivery->form - FORM_KEYSPACE, (enum store_cause)delivery->number,
                                 delivery->event->database, delivery->event->key);
}

/* What all queues share. */
struct queue_budget {
    pthread_mutex_t mutex; /* the router's */
    struct clients *clients;
    _Atomic size_t max_client_buffers;
    uint64_t serial; /* counts the events that are routed */
};

struct queue_half {
    struct delivery *deliveries;
    size_t start, end, capacity;
    size_t bytes;
    struct delivery loss; /* comes after the others */
};

/* Set the first three, and zero the rest. */
struct event_queue {
    struct queue_budget *budget;
    struct client *client;
    _Atomic bool *has_mail; /* the client is woken when this is set, and event_queue_refill clears it */
    struct queue_half filling, draining;
    uint64_t taken_serial, lost_serial;
    struct glob_progress progress; /* with the next delivery, if that is undecided */
};

/* With the mutex held, both. The queue takes references of its own. */
void event_queue_push(struct event_queue *queue, const struct delivery *delivery);
void event_queue_clear(struct event_queue *queue);

/* The rest is for the client's thread. Once all has been read, this turns to what has come since. It takes
 * the mutex, and is false if there is nothing to read. */
bool event_queue_refill(struct event_queue *queue);

/* The same, with the mutex held. */
bool event_queue_swap(struct event_queue *queue);

/* The next delivery, or one `ahead` of it. NULL at the end of the half. */
const struct delivery *event_queue_peek(const struct event_queue *queue, size_t ahead);
void event_queue_pop(struct event_queue *queue);

/* Works on the next delivery, which is undecided, for some 50 microseconds. Drops it if it does not match. */
void event_queue_decide(struct event_queue *queue);
