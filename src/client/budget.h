/* Keeps the memory of all clients together within max_client_buffers, "the budget". Thread-safe.
 *
 * A request claims memory before it allocates any (service/claim.h does that for it). At the end of its turn,
 * clients_charge records what the client still holds, and the claim is released.
 *
 * A claim never blocks, because the claimant may have shards locked. A client whose claim is denied takes its
 * request back and joins a queue. While anyone waits there, large claims are granted only to the client at
 * the front, so every waiter's turn comes as replies drain. Three things keep the queue moving:
 *
 *   - A client that holds buffers and makes no progress is closed after a few seconds.
 *   - When the memory is held by other waiters, the first one lets them go ahead.
 *   - When no more room is to be expected, the first waiter gets a last try, and an error if that fails.
 *
 * Some memory cannot wait: a short reply to a write, or the first bytes of a request. Claims leave an eighth
 * of the budget free for that. If it passes the budget all the same, clients_charge closes the largest
 * holders. */
#pragma once

#include "client/clients.h"

enum budget_priority {
    BUDGET_AHEAD,   /* the client has unsent replies, and can just as well wait until those are out */
    BUDGET_IN_TURN, /* the usual one */
    BUDGET_URGENT,  /* it cannot wait: it passes the queue, and may use the free eighth */
    BUDGET_FORCED,  /* it cannot even fail */
};

struct budget_claim {
    size_t bytes;
    size_t earlier_bytes; /* what the client has claimed already in this turn */
    /* How much of the client's memory is sure to be freed when the turn ends. That much of it, within a
     * bound, may lie beyond the budget, so that the largest value has room both as a request and as a reply.
     */
    size_t fleeting_bytes;
    enum budget_priority priority;
};

/* False if the claim is denied. */
bool budget_claim(struct clients *clients, const struct client *client, struct budget_claim claim,
                  size_t budget);

/* Whether the claim could be granted if no other client held anything. */
bool budget_could_ever_grant(const struct client *client, struct budget_claim claim, size_t budget);

void budget_release(struct clients *clients, size_t claimed_bytes);

/* Whether clients should take care to hold little: most of the budget is in use, or someone waits for it. */
static inline bool budget_is_crowded(const struct clients *clients, size_t budget) {
    return UNLIKELY(clients->held_bytes > budget / 4 * 3 || clients->first_waiter);
}

/* ---- The queue ---- */

enum {
    BUDGET_POLL_MS = 250,
    BUDGET_PROGRESS_BYTES = 64 << 10, /* a client whose `progress_bytes` rise by this much has not stalled */
};

enum budget_turn {
    BUDGET_WAIT,     /* ask again when woken, or after BUDGET_POLL_MS */
    BUDGET_GO,       /* `claim->bytes` are claimed */
    BUDGET_LAST_TRY, /* nothing is claimed, and waiting longer is of no use */
};

/* Joins the queue if need be. `claim->bytes` is the least that the client is known to need. It is raised if
 * the client gets more, because a request that fell short usually needs more than it had asked for by then.
 * The client stays at the front until it leaves the queue. */
enum budget_turn budget_wait(struct clients *clients, struct client *client, struct budget_claim *claim,
                             size_t budget, int64_t now_ms);

/* Also before clients_leave. Does nothing if the client is not in the queue. */
void budget_leave_queue(struct clients *clients, struct client *client);

/* After memory was freed. */
void budget_wake_first(struct clients *clients);
