/* Where changes and messages meet those who listen. Thread-safe.
 *
 * It is the store's one observer for all of them, and only while somebody could hear a change. With its locks
 * held, a step only notes what might be heard, and hands that in as it ends, so each key's events are in
 * order. Once the locks are gone it routes what has been handed in. So when a command is answered, its events
 * are in their queues. */
#pragma once

#include "pubsub/router.h"

struct broker {
    struct store_observer observer;
    bool is_observing; /* written with the whole store locked, and the router's mutex */
    struct router router;
    _Alignas(CACHE_LINE_BYTES) struct shared_event *_Atomic unrouted; /* the newest first */
    _Atomic uint64_t unnoted; /* changes that there was no memory for */
    _Atomic uint32_t last_step;
};

/* The id of the client whose requests this thread is running, or 0. */
extern _Thread_local uint64_t broker_author;

/* What a stream of EVENTS takes. */
struct event_filter {
    unsigned types;
    struct bytes pattern; /* a glob for keys; with no data, any key. A clear has no key and passes. */
    bool with_values;     /* on evict and expire */
};

void broker_init(struct broker *broker, struct clients *clients);
void broker_destroy(struct broker *broker);
void broker_set_limits(struct broker *broker, size_t max_client_buffers, size_t tracking_max_keys);

/* For whoever reads or changes the router. Shards are locked before it, never after. */
struct router *broker_lock(struct broker *broker);
void broker_unlock(struct broker *broker);

/* The functions that take a client are for its thread. After joining or leaving, call broker_update_observer
 * before the client is answered. False when memory is short, both. */
bool broker_join(struct broker *broker, struct client *client, enum topic_kind kind, struct bytes name);
bool broker_join_stream(struct broker *broker, struct client *client, const struct event_filter *filter);

void broker_leave(struct broker *broker, struct client *client, enum topic_kind kind, struct bytes name);
void broker_leave_kind(struct broker *broker, struct client *client, enum topic_kind kind);

/* Starts or stops observing the store, as needed. With nothing locked, or everything. */
void broker_update_observer(struct broker *broker, struct store_access *access);

/* Leaves every topic, stops tracking, drops what waits, and updates the observer. */
void broker_reset(struct broker *broker, struct store_access *access, struct client *client);

/* Likewise, for a client that has left the register. Afterwards nothing wakes it. */
void broker_close(struct broker *broker, struct store_access *access, struct client *client);

/* Locked. Takes over the event, which is routed when the step has ended. NULL is one that there was no memory
 * for. */
void broker_note(struct broker *broker, struct store_access *access, struct shared_event *event);

/* `step` is the access if it is in a step, and then the message goes out when that ends; else NULL. False
 * when memory is short. */
bool broker_publish(struct broker *broker, struct store_access *step, struct bytes channel,
                    struct bytes message, size_t *receivers);
