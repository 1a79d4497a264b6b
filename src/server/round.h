/* A round serves the ready connections with short messages together, at the end of an iteration of the
 * worker's event loop: it reads them all, prefetches their keys, runs their requests, and answers them all.
 * So they share their system calls, their cache misses overlap, and a client thread with several connections
 * is woken once.
 *
 * This file holds a round's members and replies, and round_play.c serves them. */
#pragma once

#include "protocol/output.h"
#include "server/ring.h"

struct connection;

enum { ROUND_SHORT_BYTES = 4 << 10, ROUND_SLOT_BYTES = 2 * ROUND_SHORT_BYTES };

/* A member's replies that refer to blobs, and so are sent with sendmsg instead of being copied to a slot. */
struct shared_replies {
    struct output output;
    struct iovec parts[8];
    struct msghdr message;
};

/* An empty round is all zeros, except for `ring` and `slots`. */
struct round {
    struct ring *ring;
    char *slots; /* one for each member: its requests, then its replies */
    size_t member_count;
    struct connection *members[RING_MOST_TRANSFERS];

    bool is_serving;
    size_t reply_count;
    struct connection *answered[RING_MOST_TRANSFERS];
    struct transfer replies[RING_MOST_TRANSFERS];
    struct shared_replies shared[RING_MOST_TRANSFERS]; /* for the replies whose transfer has a `message` */
};

static inline char *round_slot(const struct round *round, size_t number) {
    return round->slots + number * ROUND_SLOT_BYTES;
}

/* Removes a connection from the round, with its reply if it has one here. Its unread input stays in the
 * socket. */
void round_leave(struct round *round, struct connection *connection);

/* Takes over the final replies of the member being served, to send them with the others. False, with nothing
 * taken, outside a round or if their text is empty or long. */
bool round_take_replies(struct round *round, struct connection *connection, int socket,
                        struct output *replies);

/* After the send: moves the unsent part of reply `number` to `output`, which is empty. False if all of it was
 * sent. */
bool round_return_unsent(struct round *round, size_t number, size_t sent_bytes, struct output *output);

void round_free(struct round *round);
