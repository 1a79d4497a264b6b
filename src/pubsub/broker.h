/* The broker takes changes and published messages to their subscribers. Thread-safe.
 *
 * It observes the store on behalf of all subscribers, and only while one of them could hear a change. An
 * event travels in three stages. While a step holds its locks, it only notes the changes that might be
 * heard, in a list of its thread. Just before unlocking, it hands its notes in to a list that all threads
 * share, which keeps each key's events in order. After unlocking, it takes the router's mutex and routes
 * whatever has been handed in: it matches the events with the topics, and pushes them to the subscribers'
 * queues. So a command's events are queued by the time it is answered. */
#pragma once

#include "pubsub/tracking.h"

struct router {
    struct queue_budget queues; /* its mutex is the router's, and guards this whole struct */
    struct topics topics;
    struct tracking tracking;
    char *channel_name; /* room for CHANNEL_NAME_BYTES, once it is needed */
};

struct broker {
    struct store_observer observer;
    bool is_observing; /* written with the whole store locked, and the router's mutex */
    struct router router;
    _Alignas(CACHE_LINE_BYTES) struct shared_event *_Atomic unrouted; /* the newest first */
    _Atomic uint32_t last_step;
};

/* The id of the client whose requests this thread is running, or 0. */
extern _Thread_local uint64_t broker_author;

/* The options of EVENTS. */
struct event_filter {
    unsigned types;
    struct bytes pattern; /* a glob for keys, or NULL data for any key; a clear always passes */
    bool with_values;     /* on evict and expire */
};

void broker_init(struct broker *broker, struct clients *clients);
void broker_destroy(struct broker *broker);
void broker_set_limits(struct broker *broker, size_t max_client_buffers, size_t tracking_max_keys);

/* Takes the router's mutex. Never lock a shard while holding it. */
struct router *broker_lock(struct broker *broker);
void broker_unlock(struct broker *broker);

/* Functions that take a client are for that client's thread. After joining or leaving, call
 * broker_update_observer before the client is answered. Both joins are false when memory is short. */
bool broker_join(struct broker *broker, struct client *client, enum topic_kind kind, struct bytes name);
bool broker_join_stream(struct broker *broker, struct client *client, const struct event_filter *filter);

void broker_leave(struct broker *broker, struct client *client, enum topic_kind kind, struct bytes name);
void broker_leave_kind(struct broker *broker, struct client *client, enum topic_kind kind);

/* Starts or stops observing the store, as needed. Call it with no shard locked, or with all. */
void broker_update_observer(struct broker *broker, struct store_access *access);

/* Leaves every topic, stops tracking, drops what waits, and updates the observer. */
void broker_reset(struct broker *broker, struct store_access *access, struct client *client);

/* broker_reset, for a client that has left the register. Afterwards the broker never wakes the client. */
void broker_close(struct broker *broker, struct store_access *access, struct client *client);

/* Inside a transaction, pass its access as `step`, and the message goes out when the transaction ends.
 * Otherwise pass NULL. If max_client_buffers has no room for the message, its subscribers are closed.
 * False when the system's memory is short. */
bool broker_publish(struct broker *broker, struct store_access *step, struct bytes channel,
                    struct bytes message, size_t *receivers);

/* ---- Near caches ---- */

/* Has the key tracked for `reader`. Call it in the step that read the key, with the key locked. */
void near_cache_note_read(struct broker *broker, struct store_access *access, struct tracker *reader,
                          const struct store_key *key);

/* A scan of the store for items with a grace, whose deadlines BCAST clients must hear of; see tracking.h.
 * All zeros means that no walk is under way. */
struct grace_walk {
    struct broker *broker;
    struct store_access *access;
    struct store_scan scan;
    int64_t since_ms;
};

/* For the timer, with nothing locked: one slice of invalidating what has expired. Returns when the next
 * slice is due. */
int64_t near_caches_tend(struct broker *broker, struct store_access *access, struct grace_walk *walk);

/* BCAST learns of expiry from the sweep, so the sweep must then run even if the settings turn it off. */
static inline bool near_caches_need_sweep(const struct broker *broker) {
    return broker->router.topics.kinds[TOPIC_BROADCAST].count > 0;
}

struct near_cache_stats {
    uint64_t clients, keys, readings, prefixes;
};

struct near_cache_stats near_caches_get_stats(struct broker *broker);
