/* A client with CLIENT TRACKING on, and the way that its invalidations take to its near cache.
 *
 * On the client's own connection they cannot overtake a reply, for one thread writes both. With a redirect
 * they could. So a key's are held from a read of it until that reply is with the kernel, and then the
 * client's thread sends them on. A place in the client's output is the number of bytes before it. */
#pragma once

#include "pubsub/subscriber.h"

struct tracking_mode {
    bool broadcast, opt_in, opt_out, no_loop;
    int64_t redirect_id; /* 0: none */
};

enum { TRACKER_SLOTS = 1024 };

/* The end of a reply that a transaction or a script is still writing. */
#define REPLY_UNFINISHED INT64_MAX

/* Its client's thread changes it, with the router's mutex held. */
struct tracker {
    struct list link;
    _Atomic size_t references; /* its client's, and one for each key that it has read */
    struct subscriber *own;    /* NULL once tracking is off */
    struct subscriber *target; /* of the redirect, if any */
    struct tracking_mode mode;
    struct event_queue held; /* the `number` of each is the place that it waits for */
    int64_t sent, first_release;
    /* Where the last reply ends that read any key, and one of each slot. They need no mutex. */
    _Atomic int64_t last_reply_end;
    _Atomic int64_t *reply_ends; /* TRACKER_SLOTS of them, from the first redirect on */
    _Atomic bool has_held, is_broken;
    /* Only its thread's: */
    int64_t written;        /* between turns; during one, less what the turn's buffer holds */
    bool caching_was_given; /* CLIENT CACHING applies to the next command */
};

/* With the router's mutex held, both. `key` is NULL for all keys, and `prefix` is the one that took it in, if
 * any. */
void tracker_invalidate(struct tracker *tracker, struct shared_event *key, struct topic *prefix);

/* For its own thread, with the mutex held: the output before this place has been sent. */
void tracker_note_sent(struct tracker *tracker, int64_t sent);

/* For its own thread, with the key locked: it is read by a reply that ends there. Only with a redirect. */
void tracker_note_read(struct tracker *tracker, struct bytes key, int64_t reply_end);

/* For its own thread: this is where the reply ends that was REPLY_UNFINISHED. */
void tracker_finish_reply(struct tracker *tracker, int64_t reply_end);

void tracker_release(struct tracker *tracker);
