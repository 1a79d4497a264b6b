#include "client/clients.h"

#include <stdlib.h>

void clients_init(struct clients *clients) {
    *clients = (struct clients){0};
    pthread_mutex_init(&clients->mutex, NULL);
    list_init(&clients->all);
    list_init(&clients->waiters);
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

/* With the mutex held. Visits at most `count` links, and returns the next one. */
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
