/* Client-side caching: which clients must be told when a key changes. Every function needs the router's
 * mutex, unless its comment says otherwise.
 *
 * Memory. The table of tracked keys has a budget of its own, a quarter the size of max_client_buffers, which
 * covers its slots too. Over that budget, or over tracking_max_keys, the least recently read key is
 * invalidated.
 *
 * Expiry. An item counts as missing from its deadline on, but the store reports the expiry only when it
 * frees the item, which may be much later. So the table of tracked keys keeps the deadline of each key
 * that was read. BCAST also covers keys that nobody has read, and relies on the sweep for those. The sweep
 * leaves an item alone during its grace, so the table keeps the deadlines of items with a grace too. When
 * the table lacks some, the grace walk scans the store for them.
 *
 * Order. An invalidation must not arrive before the reply that it concerns, or the client would cache a
 * stale value for good. On the client's own connection it cannot, because one thread writes both. With a
 * redirect it could, so the invalidation is held until the reply has been handed to the kernel. Replies
 * are identified by position: the number of bytes that the connection has written up to their end. */
#pragma once

#include "pubsub/subscriber.h"
#include "pubsub/tracking_table.h"

struct tracking_mode {
    bool broadcast, opt_in, opt_out, no_loop;
    int64_t redirect_id; /* 0: none */
};

enum { TRACKER_SLOTS = 1024 };

/* The position of a reply that a transaction is still writing. */
#define REPLY_UNFINISHED INT64_MAX

/* A client with CLIENT TRACKING on. The client's thread changes it, with the router's mutex held. */
struct tracker {
    struct list link;
    _Atomic size_t references; /* its client's, and one for each key that it has read */
    struct subscriber *own;    /* NULL once tracking is off */
    struct subscriber *target; /* of the redirect, if any */
    struct tracking_mode mode;
    struct event_queue held; /* each delivery's `number` is the position that it waits for */
    int64_t sent;            /* the position up to which the kernel has the output */
    int64_t first_release;   /* no held invalidation waits for an earlier position */
    /* The position of the last reply that read any key, and of the last that read a key of each hash slot.
     * These need no mutex. */
    _Atomic int64_t last_reply_end;
    _Atomic int64_t *reply_ends; /* TRACKER_SLOTS positions; NULL until the first redirect */
    _Atomic bool has_held, is_broken;
    /* Only the client's thread uses these: */
    int64_t written;        /* the output's position; during a turn, that of the start of the turn's buffer */
    bool caching_was_given; /* CLIENT CACHING applies to the next command */
};

/* For the client's thread. The output has been sent up to this position, so the invalidations that waited
 * for it go out. */
void tracker_note_sent(struct tracker *tracker, int64_t sent);

/* For the client's thread, with the key locked and no mutex, and only with a redirect. Records the
 * position of the reply that reads the key. */
void tracker_note_read(struct tracker *tracker, struct bytes key, int64_t reply_end);

/* For the client's thread, with no mutex. Replaces REPLY_UNFINISHED with the reply's real position. */
void tracker_finish_reply(struct tracker *tracker, int64_t reply_end);

struct tracking {
    struct queue_budget *queues;
    const struct topics *topics;
    struct tracking_table *_Atomic table; /* NULL until a client turns tracking on */
    struct list trackers;
    _Atomic size_t tracker_count;
    size_t stopped_trackers;  /* kept alive by tracked keys; they count against the table's budget */
    _Atomic size_t most_keys; /* 0: any number */
    int64_t walk_due_ms;      /* the earliest deadline to broadcast that the table may lack */
};

void tracking_init(struct tracking *tracking, struct queue_budget *queues, const struct topics *topics);
void tracking_destroy(struct tracking *tracking);

/* Needs no mutex. The number of slots that suits the table's limits. */
size_t tracking_wanted_slots(const struct tracking *tracking);

/* Turns tracking on, or changes its mode. On success it takes over a reference to `target`. False when
 * memory is short. */
bool tracking_start(struct tracking *tracking, struct subscriber *own, struct tracking_mode mode,
                    struct subscriber *target);
void tracking_stop(struct tracking *tracking, struct subscriber *own);

/* The target of a redirect was closed with invalidations unsent. Tells the trackers that redirect to it. */
void tracking_lose_target(struct tracking *tracking, const struct subscriber *target);

/* These take a KIND_CHANGE that has a key, a KIND_READ and a KIND_GRACE. */
void tracking_route_change(struct tracking *tracking, struct shared_event *change);
void tracking_route_read(struct tracking *tracking, struct shared_event *read);
void tracking_route_grace(struct tracking *tracking, struct shared_event *item);

void tracking_invalidate_all(struct tracking *tracking, int64_t now_ms);

/* One slice of upkeep: invalidates keys that have expired or are over the limit, and frees cleared ones.
 * Returns when the next slice is due. */
int64_t tracking_tend(struct tracking *tracking, int64_t now_ms);
