/* The register of connected clients, and the record of the memory that each one holds. budget.h explains how
 * that memory is kept within max_client_buffers. Thread-safe. */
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

/* A client's position in the queue for room. Written under the register's mutex, by the client's own thread.
 */
struct budget_waiter {
    bool is_queued;
    struct list link;
    int64_t first_since_ms; /* when it first came to the front; 0: not yet */
    int64_t surveyed_ms;    /* when it last looked at who holds the memory */
    uint64_t yielded_at;    /* `departures`, plus one, when it last went to the back; 0: never */
};

/* What those who wait for room last saw of a client that holds memory. Guarded by the register's mutex. */
struct budget_sighting {
    uint64_t progress_bytes;
    int64_t at_ms;
};

/* The part of a session that any thread may read. The session's own thread writes it. */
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
    struct counter state_bytes; /* the part of `held_bytes` for its transaction, watches and subscriptions */
    /* Values that its replies keep alive are charged in equal shares to all who hold them. This is the part
     * of those values that other clients are charged for. */
    struct counter pinned_bytes;
    size_t written_off_bytes; /* what it held when it was killed for memory; under the register's mutex */
    struct counter progress_bytes; /* rises as it sends a large request, or reads replies that had to wait */
    struct budget_sighting sighting;
    struct budget_waiter waiter;
    _Atomic bool waits_to_upload;  /* see uploads.h */
    _Atomic bool waits_for_server; /* such as for the disk, which is no stall */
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
    _Atomic size_t subscribers;
    /* The memory in use is the sum of these three; see clients_used_bytes. */
    _Atomic size_t held_bytes;           /* by clients between their turns */
    _Atomic size_t queued_bytes;         /* by events in subscribers' queues */
    _Atomic size_t claimed_bytes;        /* by the requests that are running */
    struct client *_Atomic first_waiter; /* for room; written under the mutex */
    struct list waiters;
    uint64_t departures;              /* from that queue */
    bool has_met_stall;               /* a stalled client was closed since the queue was last empty */
    _Atomic size_t written_off_bytes; /* the part of `held_bytes` that killed clients are about to free */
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

static inline size_t clients_used_bytes(const struct clients *clients) {
    return clients->held_bytes + clients->queued_bytes + clients->claimed_bytes;
}

/* Records the memory that a client holds. If all clients together then hold more than the budget, some are
 * killed and logged: first those who have not given the password, and then the largest holders. */
void clients_charge(struct clients *clients, struct client *client, size_t bytes, size_t budget);

/* Records whether the client's unsent replies refer to values in the store. Such a value costs the client
 * nothing while its item lasts. */
void clients_set_holds_values(struct clients *clients, struct client *client, bool holds_values);

/* When an item goes, nobody tells the clients that still hold its value. So these wake all clients that hold
 * values, with `should_recount` set. The second does so only if `loose_bytes`, from store_loose_bytes, has
 * moved far since the last recount. */
void clients_recount(struct clients *clients, size_t loose_bytes);
void clients_recount_if_due(struct clients *clients, size_t loose_bytes, size_t budget);

/* Calls `visit` for each client, with the mutex held. */
void clients_each(struct clients *clients, void (*visit)(void *context, struct client *client),
                  void *context);

/* Like clients_each, for the next `count` clients. The caller's `bookmark` is all zeros at first. It is
 * linked into the register to mark the position, until clients_drop_bookmark. False at the end. */
bool clients_each_next(struct clients *clients, struct client *bookmark, size_t count,
                       void (*visit)(void *context, struct client *client), void *context);
void clients_drop_bookmark(struct clients *clients, struct client *bookmark);

/* Has the client's own thread close it. Call it from within a visit. */
void client_kill(struct client *client);
