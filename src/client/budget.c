#include "client/budget.h"

#include <inttypes.h>

#include "base/arithmetic.h"
#include "base/log.h"

enum {
    HEADROOM_SHARE = 8,
    /* A modest claim passes the queue and may use half of the headroom, so that it does not wait for huge
       ones. */
    MODEST_SHARE = 128,
    LEAST_MODEST_BYTES = 32 << 10,
    OVERDRAFT_SHARE = 32,
    LEAST_OVERDRAFT_BYTES = 512 << 10,
    RECOUNTS_PER_BUDGET = 32,

    /* A client that holds at least HOLDER_BYTES has stalled if it makes no progress for STALL_MS. After one
     * has been closed the others get less time, since a whole queue of them may follow. */
    HOLDER_BYTES = 16 << 10,
    STALL_MS = 5000,
    REPEATED_STALL_MS = 2000,
    PATIENCE_MS = 1000,
    SURVEYED_CLIENTS_PER_MS = 512,
    /* Less than this share of the budget is not worth waiting for, nor closing a client for. */
    WORTHWHILE_SHARE = 16,
    MOST_WAIT_AT_FRONT_MS = 60000,
};

/* ---- Claims ---- */

static size_t own_bytes(const struct client *client, struct budget_claim claim) {
    return counter_read(&client->held_bytes) + claim.earlier_bytes + claim.bytes;
}

/* Only a client that needs over half of the budget may overdraw it, so only one does at a time. */
static size_t ceiling_for(const struct client *client, struct budget_claim claim, size_t budget) {
    if (claim.priority == BUDGET_AHEAD || own_bytes(client, claim) <= budget / 2) return budget;
    return budget + size_min(claim.fleeting_bytes, budget / OVERDRAFT_SHARE + LEAST_OVERDRAFT_BYTES);
}

bool budget_could_ever_grant(const struct client *client, struct budget_claim claim, size_t budget) {
    return own_bytes(client, claim) <= ceiling_for(client, claim, budget);
}

static bool fits(const struct clients *clients, const struct client *client, struct budget_claim claim,
                 size_t used_bytes, size_t budget) {
    if (claim.priority == BUDGET_FORCED) return true;
    size_t total = used_bytes + claim.bytes, headroom = 0;
    if (claim.priority != BUDGET_URGENT) {
        bool is_modest =
            claim.earlier_bytes + claim.bytes <= size_max(budget / MODEST_SHARE, LEAST_MODEST_BYTES);
        const struct client *first = clients->first_waiter;
        if (first && first != client && !is_modest) return false;
        headroom = budget / HEADROOM_SHARE / (is_modest ? 2 : 1);
        /* Where others hold next to nothing, one request may have all of the budget. */
        if (claim.priority == BUDGET_IN_TURN)
            headroom = size_min(headroom, size_excess(total, own_bytes(client, claim)));
    }
    return total + headroom <= ceiling_for(client, claim, budget);
}

bool budget_claim(struct clients *clients, const struct client *client, struct budget_claim claim,
                  size_t budget) {
    size_t claimed = clients->claimed_bytes;
    do {
        if (!fits(clients, client, claim, clients->held_bytes + clients->queued_bytes + claimed, budget))
            return false;
    } while (!atomic_compare_exchange_weak(&clients->claimed_bytes, &claimed, claimed + claim.bytes));
    return true;
}

void budget_release(struct clients *clients, size_t claimed_bytes) {
    clients->claimed_bytes -= claimed_bytes;
    budget_wake_first(clients);
}

/* ---- Closing clients ---- */

static uint64_t weight_of(const struct client *client) {
    return counter_read(&client->held_bytes) + counter_read(&client->pinned_bytes);
}

/* The client with the highest rank is closed first. 0 if closing it would free nothing more. */
static uint64_t rank_of(const struct client *client) {
    if (client->written_off_bytes || counter_read(&client->held_bytes) == 0) return 0;
    if (client->killed) return UINT64_MAX;
    return client->lacks_password ? UINT64_MAX / 2 : client->no_evict ? 1 : weight_of(client);
}

/* With the mutex held. The client's memory no longer counts when choosing whom else to close. */
static void write_off(struct clients *clients, struct client *client, const char *fault, const char *need,
                      size_t budget) {
    client->written_off_bytes = counter_read(&client->held_bytes);
    clients->written_off_bytes += client->written_off_bytes;
    if (client->killed) return;
    log_warning("closing client %s: it %s (%" PRIu64 " bytes), and %s max_client_buffers (%zu bytes)",
                client->peer, fault, weight_of(client), need, budget);
    clients->closed_for_memory++;
    client_kill(client);
}

static bool is_over(const struct clients *clients, size_t budget) {
    return size_excess(clients->held_bytes, clients->written_off_bytes) + clients->queued_bytes > budget;
}

static struct client *highest_ranked(const struct clients *clients, uint64_t *rank) {
    struct client *highest = NULL;
    *rank = 0;
    LIST_EACH(link, &clients->all) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        uint64_t own_rank = rank_of(client);
        if (own_rank <= *rank) continue;
        highest = client;
        *rank = own_rank;
    }
    return highest;
}

static void write_off_for_excess(struct clients *clients, struct client *client, size_t budget) {
    write_off(clients, client,
              client->lacks_password ? "holds memory without the password" : "holds the most",
              "all clients together are over", budget);
}

OUT_OF_LINE static void come_within(struct clients *clients, size_t budget) {
    pthread_mutex_lock(&clients->mutex);
    uint64_t rank = 0;
    for (struct client *highest; is_over(clients, budget) && (highest = highest_ranked(clients, &rank));) {
        write_off_for_excess(clients, highest, budget);
        /* Clients that are nearly as large go in the same walk, so that closing many takes few walks. */
        LIST_EACH(link, &clients->all) {
            struct client *client = CONTAINER_OF(link, struct client, link);
            if (rank_of(client) >= rank - rank / 8 && is_over(clients, budget))
                write_off_for_excess(clients, client, budget);
        }
    }
    pthread_mutex_unlock(&clients->mutex);
}

void clients_charge(struct clients *clients, struct client *client, size_t bytes, size_t budget) {
    size_t before = counter_read(&client->held_bytes);
    if (LIKELY(bytes == before) || client->killed) return;
    counter_set(&client->held_bytes, bytes);
    clients->held_bytes += bytes - before;
    if (bytes < before) {
        budget_wake_first(clients);
        return;
    }
    counter_add(&client->progress_bytes, before < HOLDER_BYTES ? BUDGET_PROGRESS_BYTES : bytes - before);
    if (is_over(clients, budget)) come_within(clients, budget);
}

/* ---- The queue ---- */

/* With the mutex held. */
static void announce_first(struct clients *clients) {
    bool is_empty = list_is_empty(&clients->waiters);
    struct client *first = is_empty ? NULL : CONTAINER_OF(clients->waiters.next, struct client, waiter.link);
    if (atomic_exchange(&clients->first_waiter, first) != first && first) first->wake(first);
    if (is_empty) clients->has_met_stall = false;
}

void budget_wake_first(struct clients *clients) {
    if (LIKELY(!clients->first_waiter)) return;
    pthread_mutex_lock(&clients->mutex);
    struct client *first = clients->first_waiter;
    if (first) first->wake(first);
    pthread_mutex_unlock(&clients->mutex);
}

void budget_leave_queue(struct clients *clients, struct client *client) {
    if (!client->waiter.is_queued) return;
    pthread_mutex_lock(&clients->mutex);
    list_remove(&client->waiter.link);
    client->waiter = (struct budget_waiter){0};
    clients->departures++;
    announce_first(clients);
    pthread_mutex_unlock(&clients->mutex);
}

/* Who holds the memory that the first waiter lacks. */
struct holders {
    size_t moving_bytes;  /* will be freed in time */
    size_t stalled_bytes; /* can be freed by closing clients */
    size_t waiting_bytes; /* will be freed once their holders have had their turn */
    size_t idle_bytes;    /* of quiet clients that hold only a transaction, watches or subscriptions */
    size_t spared_bytes;  /* of clients that sent CLIENT NO-EVICT, and are not closed although they have
                             stalled */
    struct client *worst_stalled, *worst_idle;
};

static bool has_stalled(const struct clients *clients, struct client *client, int64_t now_ms) {
    struct budget_sighting *last = &client->sighting;
    uint64_t progress_bytes = counter_read(&client->progress_bytes);
    if (!last->at_ms || progress_bytes - last->progress_bytes >= BUDGET_PROGRESS_BYTES ||
        client->waits_for_server)
        *last = (struct budget_sighting){progress_bytes, now_ms};
    /* The kernel tells of room in a socket only once there is much of it. So a slow reader has to be tried.
     */
    if (now_ms - last->at_ms >= PATIENCE_MS && counter_read(&client->held_bytes) >= BUDGET_PROGRESS_BYTES)
        client->wake(client);
    return !client->killed && now_ms - last->at_ms >= (clients->has_met_stall ? REPEATED_STALL_MS : STALL_MS);
}

static struct client *higher_ranked(struct client *one, struct client *other) {
    return one && rank_of(one) >= rank_of(other) ? one : other;
}

static void count_active(struct holders *holders, struct client *client, size_t bytes, bool is_stalled,
                         size_t budget) {
    if (!is_stalled) {
        holders->moving_bytes += bytes;
    } else if (client->no_evict && holders->spared_bytes + bytes <= budget / 2) {
        holders->spared_bytes += bytes;
    } else {
        holders->stalled_bytes += bytes;
        holders->worst_stalled = higher_ranked(holders->worst_stalled, client);
    }
}

/* An idle client does nothing wrong. It is in the way only where clients_charge would close it: if the budget
 * cannot hold both it and the waiter, and it is the larger. */
static void count_idle_in_the_way(const struct clients *clients, struct holders *holders,
                                  struct budget_claim claim, size_t budget, int64_t now_ms) {
    struct client *idle = holders->worst_idle;
    size_t passing_bytes = holders->moving_bytes + holders->stalled_bytes + holders->waiting_bytes;
    if (!idle || size_excess(clients_used_bytes(clients), passing_bytes) + claim.bytes <= budget ||
        counter_read(&idle->held_bytes) <= own_bytes(clients->first_waiter, claim))
        return;
    count_active(holders, idle, holders->idle_bytes, has_stalled(clients, idle, now_ms), budget);
}

static struct holders survey_holders(const struct clients *clients, struct budget_claim claim, size_t budget,
                                     int64_t now_ms) {
    struct holders holders = {.moving_bytes = size_excess(clients->claimed_bytes, claim.earlier_bytes)};
    size_t queued_bytes = clients->queued_bytes;
    LIST_EACH(link, &clients->all) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        size_t bytes = counter_read(&client->held_bytes);
        if (bytes < HOLDER_BYTES || client == clients->first_waiter) continue;
        bool has_buffers = size_excess(bytes, counter_read(&client->state_bytes)) >= HOLDER_BYTES;
        /* Events pile up behind subscribers with unsent output. Only their sum matters here. */
        if (client->subscriber && has_buffers) {
            bytes += queued_bytes;
            queued_bytes = 0;
        }
        if (client->waiter.is_queued || client->waits_to_upload) {
            client->sighting.at_ms = 0;
            holders.waiting_bytes += bytes;
            continue;
        }
        bool is_stalled = has_stalled(clients, client, now_ms);
        if (has_buffers || client->killed || now_ms - client->sighting.at_ms < PATIENCE_MS) {
            count_active(&holders, client, bytes, is_stalled, budget);
        } else {
            holders.idle_bytes += bytes;
            holders.worst_idle = higher_ranked(holders.worst_idle, client);
        }
    }
    count_idle_in_the_way(clients, &holders, claim, budget, now_ms);
    return holders;
}

/* False if the client has gone to the back before, and nobody has been served since. */
static bool go_to_back(struct clients *clients, struct budget_waiter *waiter) {
    if (waiter->yielded_at == clients->departures + 1) return false;
    waiter->yielded_at = clients->departures + 1;
    waiter->surveyed_ms = 0;
    list_remove(&waiter->link);
    list_append(&clients->waiters, &waiter->link);
    clients->first_waiter = NULL; /* so that it is woken even if it is the only one */
    announce_first(clients);
    return true;
}

/* Gives the waiter all that idle clients leave, the headroom too. Unlike after a last try, a request that
 * falls short of that waits again, and then it is known that the budget cannot hold both. */
static bool claim_the_rest(struct clients *clients, const struct client *client, struct budget_claim *claim,
                           size_t budget) {
    struct budget_claim rest = *claim;
    rest.bytes = size_excess(budget, clients_used_bytes(clients));
    rest.priority = BUDGET_URGENT;
    if (rest.bytes < claim->bytes || !budget_claim(clients, client, rest, budget)) return false;
    claim->bytes = rest.bytes;
    return true;
}

static enum budget_turn wait_at_front(struct clients *clients, struct client *client,
                                      struct budget_claim *claim, size_t budget, int64_t now_ms) {
    struct budget_waiter *waiter = &client->waiter;
    if (!waiter->first_since_ms) waiter->first_since_ms = now_ms;
    struct budget_claim generous = *claim;
    generous.bytes += size_min(claim->bytes, budget / HEADROOM_SHARE);
    if (budget_claim(clients, client, generous, budget)) {
        *claim = generous;
        return BUDGET_GO;
    }
    if (now_ms - waiter->first_since_ms >= MOST_WAIT_AT_FRONT_MS) return BUDGET_LAST_TRY;
    /* Every release wakes the first waiter, and a survey visits all clients. So with very many, not every
     * wake gets one. */
    size_t worthwhile_bytes = budget / WORTHWHILE_SHARE;
    size_t others_bytes = size_excess(clients_used_bytes(clients), counter_read(&client->held_bytes));
    if (now_ms - waiter->surveyed_ms < (int64_t)(clients->seats_taken / SURVEYED_CLIENTS_PER_MS) &&
        others_bytes >= worthwhile_bytes)
        return BUDGET_WAIT;
    waiter->surveyed_ms = now_ms;

    struct holders holders = survey_holders(clients, *claim, budget, now_ms);
    bool may_close = holders.worst_stalled && holders.stalled_bytes >= worthwhile_bytes;
    if (!may_close && holders.moving_bytes >= worthwhile_bytes) return BUDGET_WAIT;
    /* Before anyone is closed or refused, see whether the least will do. */
    if (budget_claim(clients, client, *claim, budget)) return BUDGET_GO;
    if (!may_close && holders.idle_bytes && claim_the_rest(clients, client, claim, budget)) return BUDGET_GO;
    if (!may_close)
        return holders.waiting_bytes && go_to_back(clients, waiter) ? BUDGET_WAIT : BUDGET_LAST_TRY;
    /* As long as the queue moves, those who have stalled are in nobody's way. */
    if (!clients->has_met_stall && now_ms - waiter->first_since_ms < PATIENCE_MS) return BUDGET_WAIT;
    if (clients->written_off_bytes == 0) {
        write_off(clients, holders.worst_stalled, "has stalled while it holds memory", "others wait for",
                  budget);
        clients->has_met_stall = true;
    }
    return BUDGET_WAIT;
}

enum budget_turn budget_wait(struct clients *clients, struct client *client, struct budget_claim *claim,
                             size_t budget, int64_t now_ms) {
    pthread_mutex_lock(&clients->mutex);
    if (!client->waiter.is_queued) {
        client->waiter.is_queued = true;
        list_append(&clients->waiters, &client->waiter.link);
        if (!clients->first_waiter) clients->first_waiter = client;
    }
    enum budget_turn turn =
        clients->first_waiter == client ? wait_at_front(clients, client, claim, budget, now_ms) : BUDGET_WAIT;
    pthread_mutex_unlock(&clients->mutex);
    return turn;
}

/* ---- Values that outlive their items ---- */

void clients_set_holds_values(struct clients *clients, struct client *client, bool holds_values) {
    if (client->holds_values == holds_values) return;
    client->holds_values = holds_values;
    clients->value_holders += holds_values ? 1 : (size_t)-1;
}

static void ask_to_recount(void *context, struct client *client) {
    (void)context;
    if (client->holds_values && !atomic_exchange(&client->should_recount, true)) client->wake(client);
}

void clients_recount(struct clients *clients, size_t loose_bytes) {
    clients->recounted_loose_bytes = loose_bytes;
    if (clients->value_holders) clients_each(clients, ask_to_recount, NULL);
}

void clients_recount_if_due(struct clients *clients, size_t loose_bytes, size_t budget) {
    size_t before = clients->recounted_loose_bytes;
    if (size_max(before, loose_bytes) - size_min(before, loose_bytes) > budget / RECOUNTS_PER_BUDGET)
        clients_recount(clients, loose_bytes);
}
