#include "client/clients.h"

#include <inttypes.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/log.h"

enum { RECOUNTS_PER_BUDGET = 32 };

void clients_init(struct clients *clients) {
    *clients = (struct clients){0};
    pthread_mutex_init(&clients->mutex, NULL);
    list_init(&clients->all);
    uploads_init(&clients->uploads);
}

void clients_destroy(struct clients *clients) {
    uploads_destroy(&clients->uploads);
    pthread_mutex_destroy(&clients->mutex);
}

struct clients_stats clients_get_stats(struct clients *clients) {
    return (struct clients_stats){clients->seats_taken, clients->subscribers,
                                  clients->held_bytes + clients->queued_bytes, clients->closed_for_memory};
}

bool clients_take_seat(struct clients *clients, size_t max_clients) {
    if (clients->seats_taken++ < max_clients) return true;
    clients->seats_taken--;
    return false;
}

void clients_leave_seat(struct clients *clients) {
    clients->seats_taken--;
}

void clients_join(struct clients *clients, struct client *client) {
    pthread_mutex_lock(&clients->mutex);
    client->id = ++clients->last_id;
    list_append(&clients->all, &client->link);
    pthread_mutex_unlock(&clients->mutex);
}

void clients_leave(struct clients *clients, struct client *client) {
    pthread_mutex_lock(&clients->mutex);
    list_remove(&client->link);
    clients->held_bytes -= counter_read(&client->held_bytes);
    clients->written_off_bytes -= client->written_off_bytes;
    client->written_off_bytes = 0;
    pthread_mutex_unlock(&clients->mutex);
    clients_set_holds_values(clients, client, false);
    for (size_t i = 0; i < LABEL_COUNT; i++) free(client->labels[i]);
}

bool clients_set_label(struct clients *clients, struct client *client, enum client_label label,
                       struct bytes text) {
    char *copy = text.length ? strndup(text.data, text.length) : NULL;
    if (text.length && !copy) return false;
    pthread_mutex_lock(&clients->mutex);
    free(client->labels[label]);
    client->labels[label] = copy;
    pthread_mutex_unlock(&clients->mutex);
    return true;
}

static bool is_bookmark(const struct client *client) {
    return client->id == 0;
}

/* With the mutex held. Returns where it stopped. */
static struct list *visit_from(struct clients *clients, struct list *link, size_t count,
                               void (*visit)(void *context, struct client *client), void *context) {
    for (; link != &clients->all && count > 0; link = link->next, count--) {
        struct client *client = CONTAINER_OF(link, struct client, link);
        if (!is_bookmark(client)) visit(context, client);
    }
    return link;
}

void clients_each(struct clients *clients, void (*visit)(void *context, struct client *client),
                  void *context) {
    pthread_mutex_lock(&clients->mutex);
    visit_from(clients, clients->all.next, SIZE_MAX, visit, context);
    pthread_mutex_unlock(&clients->mutex);
}

bool clients_each_next(struct clients *clients, struct client *bookmark, size_t count,
                       void (*visit)(void *context, struct client *client), void *context) {
    pthread_mutex_lock(&clients->mutex);
    struct list *first = bookmark->link.next ? bookmark->link.next : clients->all.next;
    if (bookmark->link.next) list_remove(&bookmark->link);
    struct list *next = visit_from(clients, first, count, visit, context);
    list_append(next, &bookmark->link);
    pthread_mutex_unlock(&clients->mutex);
    return next != &clients->all;
}

void clients_drop_bookmark(struct clients *clients, struct client *bookmark) {
    pthread_mutex_lock(&clients->mutex);
    if (bookmark->link.next) list_remove(&bookmark->link);
    pthread_mutex_unlock(&clients->mutex);
}

void client_kill(struct client *client) {
    client->killed = true;
    client->wake(client);
}

/* ---- The budget ---- */

struct cull {
    struct clients *clients;
    size_t budget;
    struct client *first;
    uint64_t first_rank;
};

static bool is_over(const struct clients *clients, size_t budget) {
    return size_excess(clients->held_bytes, clients->written_off_bytes) + clients->queued_bytes > budget;
}

static uint64_t weight_of(const struct client *client) {
    return counter_read(&client->held_bytes) + counter_read(&client->pinned_bytes);
}

/* The highest goes first. 0 if closing it would free nothing more. */
static uint64_t rank_of(const struct client *client) {
    if (client->written_off_bytes || counter_read(&client->held_bytes) == 0) return 0;
    if (client->killed) return UINT64_MAX;
    return client->lacks_password ? UINT64_MAX / 2 : client->no_evict ? 1 : weight_of(client);
}

static void find_first(void *context, struct client *client) {
    struct cull *cull = context;
    uint64_t rank = rank_of(client);
    if (rank <= cull->first_rank) return;
    cull->first = client;
    cull->first_rank = rank;
}

static void write_off(const struct cull *cull, struct client *client) {
    client->written_off_bytes = counter_read(&client->held_bytes);
    cull->clients->written_off_bytes += client->written_off_bytes;
    if (client->killed) return;
    log_warning("closing client %s: it %s (%" PRIu64
                " bytes), and all clients together are over max_client_buffers (%zu bytes)",
                client->peer, client->lacks_password ? "holds memory without the password" : "holds the most",
                weight_of(client), cull->budget);
    cull->clients->closed_for_memory++;
    client_kill(client);
}

/* Those that are nearly as large go in the same walk, so that closing many takes few walks. */
static void write_off_if_like_first(void *context, struct client *client) {
    const struct cull *cull = context;
    if (rank_of(client) >= cull->first_rank - cull->first_rank / 8 && is_over(cull->clients, cull->budget))
        write_off(cull, client);
}

OUT_OF_LINE static void come_within(struct clients *clients, size_t budget) {
    pthread_mutex_lock(&clients->mutex);
    while (is_over(clients, budget)) {
        struct cull cull = {.clients = clients, .budget = budget};
        visit_from(clients, clients->all.next, SIZE_MAX, find_first, &cull);
        if (!cull.first) break;
        write_off(&cull, cull.first);
        visit_from(clients, clients->all.next, SIZE_MAX, write_off_if_like_first, &cull);
    }
    pthread_mutex_unlock(&clients->mutex);
}

void clients_charge(struct clients *clients, struct client *client, size_t bytes, size_t budget) {
    size_t before = counter_read(&client->held_bytes);
    if (LIKELY(bytes == before) || client->killed) return;
    counter_set(&client->held_bytes, bytes);
    clients->held_bytes += bytes - before;
    if (bytes > before && is_over(clients, budget)) come_within(clients, budget);
}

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
