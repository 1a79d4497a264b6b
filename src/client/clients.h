/* The register of connected clients, and the budget that their buffers share. Thread-safe. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "base/address.h"
#include "base/buffer.h"
#include "base/counter.h"
#include "base/list.h"
#include "client/uploads.h"

enum { CLIENT_LABEL_MAX_BYTES = 256 };

enum client_label { LABEL_NAME, LABEL_LIBRARY, LABEL_LIBRARY_VERSION, LABEL_COUNT };

/* What any thread may know of a session. The session's own thread writes it. */
struct client {
    struct list link;
    uint64_t id;
    char peer[ADDRESS_TEXT_BYTES]; /* "host:port" */
    const char *listener;          /* the same, or a path; outlives the client */
    int64_t connected_ms;
    char *labels[LABEL_COUNT]; /* written under the register's mutex */
    /* Makes the session's thread call session_run soon. Any thread, with any lock held. */
    void (*wake)(struct client *client);

    struct subscriber *_Atomic subscriber; /* any thread may give it one; see subscriber_of */
    _Atomic bool has_mail;                 /* in the subscriber's queue */

    struct counter active_ms, held_bytes;
    struct counter pinned_bytes; /* of values that it keeps alive, the part that others are charged for */
    size_t written_off_bytes;    /* what it held when it was killed for memory; under the register's mutex */
    const char *_Atomic last_command;
    _Atomic unsigned queued, channels, patterns; /* commands since MULTI, and subscriptions */
    _Atomic uint32_t password_serial;            /* of the password that it gave; 0: none */
    _Atomic uint8_t database, resp_version;
    _Atomic bool in_transaction, subscribed, blocked;
    _Atomic bool lacks_password;
    _Atomic bool no_evict, no_touch, reads_only; /* CLIENT NO-EVICT, CLIENT NO-TOUCH and READONLY */
    _Atomic bool holds_values;                   /* see clients_set_holds_values */
    _Atomic bool killed, should_recount;         /* by any thread */
};

struct clients {
    pthread_mutex_t mutex;
    struct list all;
    uint64_t last_id;
    _Atomic size_t seats_taken;
    _Atomic size_t held_bytes, subscribers;
    _Atomic size_t queued_bytes;      /* in subscribers' queues, which share them; on top of the held ones */
    _Atomic size_t written_off_bytes; /* of the held ones: those who hold them are about to let go */
    _Atomic size_t value_holders, recounted_loose_bytes;
    _Atomic uint64_t closed_for_memory;
    struct uploads uploads;
};

struct clients_stats {
    uint64_t connected, subscribers, held_bytes, closed_for_memory;
};

void clients_init(struct clients *clients);
void clients_destroy(struct clients *clients);
struct clients_stats clients_get_stats(struct clients *clients);

/* A connection takes a seat when it is accepted, and joins once a worker has it. */
bool clients_take_seat(struct clients *clients, size_t max_clients);
void clients_leave_seat(struct clients *clients);

/* Gives the client its id. After clients_leave, no other thread wakes it by way of the register. */
void clients_join(struct clients *clients, struct client *client);
void clients_leave(struct clients *clients, struct client *client);

/* An empty label is none. False when memory is short. */
bool clients_set_label(struct clients *clients, struct client *client, enum client_label label,
                       struct bytes text);

/* Records the memory that a client holds. Past the budget, clients are killed and logged: those who have not
 * given the password, and then the largest holders. */
void clients_charge(struct clients *clients, struct client *client, size_t bytes, size_t budget);

/* Whether its unsent replies refer to values in the store. These cost nothing while their items last. */
void clients_set_holds_values(struct clients *clients, struct client *client, bool holds_values);

/* Nobody is told when such an item goes. So this wakes those clients with `should_recount` set: always, or
 * if store_loose_bytes has moved far since the last time. */
void clients_recount(struct clients *clients, size_t loose_bytes);
void clients_recount_if_due(struct clients *clients, size_t loose_bytes, size_t budget);

/* Calls `visit` for each client, with the mutex held. */
void clients_each(struct clients *clients, void (*visit)(void *context, struct client *client),
                  void *context);

/* The same in parts. The caller's `bookmark` is all zeros at first, and keeps the place in the register until
 * clients_drop_bookmark. False at the end. */
bool clients_each_next(struct clients *clients, struct client *bookmark, size_t count,
                       void (*visit)(void *context, struct client *client), void *context);
void clients_drop_bookmark(struct clients *clients, struct client *bookmark);

/* From within a visit. */
void client_kill(struct client *client);
