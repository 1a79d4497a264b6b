#include "pubsub/subscriber.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/log.h"

enum {
    HALF_BYTES_FOR_CHANGES = 2 << 20,
    HALF_BYTES_FOR_MESSAGES = 32 << 20,
    BEHIND_BYTES = 16 << 10,
    FIRST_CAPACITY = 4,
    GLOB_EFFORT = 16 << 10,
};

/* ---- The budget ---- */

void queue_budget_init(struct queue_budget *budget, struct clients *clients) {
    *budget = (struct queue_budget){.clients = clients};
    pthread_mutex_init(&budget->mutex, NULL);
    list_init(&budget->behind);
}

/* What may be lost leaves the last eighth of the budget to what may not. */
static size_t most_queued_bytes(const struct queue_budget *budget, bool may_lose) {
    size_t limit = budget->max_client_buffers;
    return size_excess(may_lose ? limit / 8 * 7 : limit, budget->clients->held_bytes);
}

bool queue_budget_has_room(const struct queue_budget *budget, size_t bytes) {
    return budget->clients->queued_bytes + bytes <= most_queued_bytes(budget, false);
}

static bool claim(struct queue_budget *budget, size_t bytes, size_t most_queued) {
    size_t queued = budget->clients->queued_bytes;
    while (queued + bytes <= most_queued)
        if (bytes == 0 ||
            atomic_compare_exchange_weak(&budget->clients->queued_bytes, &queued, queued + bytes))
            return true;
    return false;
}

struct shared_event *queue_budget_copy(struct queue_budget *budget, const struct shared_event *draft) {
    size_t bytes = event_bytes(draft);
    if (!claim(budget, bytes, most_queued_bytes(budget, draft->kind == KIND_VALUE))) return NULL;
    struct shared_event *event = event_copy(draft);
    if (!event) budget->clients->queued_bytes -= bytes;
    return event;
}

/* ---- Queues ---- */

static bool may_be_lost(const struct delivery *delivery) {
    return delivery->form <= FORM_LOSS;
}

static size_t backlog_bytes(const struct event_queue *queue) {
    return queue->filling.bytes + queue->swapped_bytes;
}

static void close_for_backlog(struct event_queue *queue) {
    log_warning("closing client %s: there is no room for more messages or invalidations, and %zu bytes "
                "wait for it",
                queue->client->peer, backlog_bytes(queue));
    queue->budget->clients->closed_for_memory++;
    client_kill(queue->client);
}

/* Closes a client that is over twice as far behind as this queue, unless one is being closed already. False
 * if there is no such client. */
static bool close_one_further_behind(const struct event_queue *queue) {
    struct event_queue *furthest = NULL;
    LIST_EACH(link, &queue->budget->behind) {
        struct event_queue *other = CONTAINER_OF(link, struct event_queue, in_behind);
        if (backlog_bytes(other) <= 2 * backlog_bytes(queue)) continue;
        if (other->client->killed) return true;
        if (!furthest || backlog_bytes(other) > backlog_bytes(furthest)) furthest = other;
    }
    if (furthest) close_for_backlog(furthest);
    return furthest != NULL;
}

/* What all queues together may hold, if a queue that is behind is to take one more delivery. A burst puts
 * even a prompt client behind for a moment, and that client should not pay for one that has stopped reading.
 * So the stalled client is closed instead, and the limit is higher until its thread has freed its queue. */
static size_t limit_when_behind(const struct event_queue *queue, const struct delivery *delivery,
                                size_t added_bytes) {
    size_t quarter = queue->budget->max_client_buffers / 4;
    if (may_be_lost(delivery)) return quarter;
    bool is_over_half = queue->budget->clients->queued_bytes + added_bytes > 2 * quarter;
    return is_over_half && !close_one_further_behind(queue) ? 2 * quarter : 3 * quarter;
}

/* Claims the delivery's place in the queue; its event was claimed when it was copied. A queue that is behind
 * may only use a part of the budget, which leaves room for clients that keep up. */
static bool make_room(struct event_queue *queue, const struct delivery *delivery) {
    struct queue_budget *budget = queue->budget;
    struct queue_half *half = &queue->filling;
    size_t most_queued = most_queued_bytes(budget, may_be_lost(delivery));
    size_t added = half->end == half->capacity ? size_max(half->capacity / 2, FIRST_CAPACITY) : 0;
    if (half->bytes > BEHIND_BYTES)
        most_queued = size_min(most_queued, limit_when_behind(queue, delivery, added * sizeof *delivery));
    if (!claim(budget, added * sizeof *delivery, most_queued)) return false;
    if (added == 0) return true;
    struct delivery *grown = realloc(half->deliveries, (half->capacity + added) * sizeof *grown);
    if (!grown) {
        budget->clients->queued_bytes -= added * sizeof *delivery;
        return false;
    }
    half->deliveries = grown;
    half->capacity += added;
    return true;
}

static bool append(struct event_queue *queue, const struct delivery *delivery) {
    struct queue_half *half = &queue->filling;
    struct shared_event *event = delivery->event;
    size_t bytes = sizeof *delivery + (event ? event_bytes(event) : 0);
    /* An empty half takes an event of any size. A change that was queued for one of a client's channels is
     * queued for the others too, so that it never counts as both heard and lost. */
    bool is_full = may_be_lost(delivery) ? half->bytes + bytes > HALF_BYTES_FOR_CHANGES &&
                                               queue->taken_serial != queue->budget->serial
                                         : half->bytes + bytes > HALF_BYTES_FOR_MESSAGES;
    if ((is_full && half->end > 0) || (event && event_is_draft(event)) || !make_room(queue, delivery))
        return false;
    if (event) event->references++;
    if (delivery->topic) delivery->topic->references++;
    half->deliveries[half->end++] = *delivery;
    half->bytes += bytes;
    queue->taken_serial = queue->budget->serial;
    if (half->bytes > BEHIND_BYTES && !may_be_lost(delivery) && !queue->in_behind.next)
        list_append(&queue->budget->behind, &queue->in_behind);
    return true;
}

static void count_loss(struct event_queue *queue, const struct delivery *delivery) {
    struct delivery *loss = &queue->filling.loss;
    loss->form = FORM_LOSS;
    loss->number +=
        delivery->form == FORM_LOSS ? delivery->number : queue->lost_serial != queue->budget->serial;
    queue->lost_serial = queue->budget->serial;
}

void event_queue_push(struct event_queue *queue, const struct delivery *delivery) {
    struct client *client = queue->client;
    if (client->killed) return;
    if (may_be_lost(delivery)) {
        /* After one loss, changes are dropped until the halves are swapped, so the gap is in one place. */
        if (queue->filling.loss.number || !append(queue, delivery)) count_loss(queue, delivery);
    } else if (!append(queue, delivery)) {
        close_for_backlog(queue);
    }
    if (!*queue->has_mail && !atomic_exchange(queue->has_mail, true)) client->wake(client);
}

const struct delivery *event_queue_peek(const struct event_queue *queue, size_t ahead) {
    const struct queue_half *half = &queue->draining;
    if (half->start + ahead < half->end) return &half->deliveries[half->start + ahead];
    return half->start + ahead == half->end && half->loss.number ? &half->loss : NULL;
}

void event_queue_pop(struct event_queue *queue) {
    struct queue_half *half = &queue->draining;
    _Atomic size_t *queued_bytes = &queue->budget->clients->queued_bytes;
    if (half->start == half->end) {
        half->loss.number = 0;
        return;
    }
    const struct delivery *delivery = &half->deliveries[half->start++];
    if (delivery->is_undecided) queue->progress = (struct glob_progress){0};
    if (delivery->event) event_release(delivery->event, queued_bytes);
    if (delivery->topic) topic_release(delivery->topic);
    if (half->start < half->end) return;
    *queued_bytes -= half->capacity * sizeof *delivery;
    free(half->deliveries);
    *half = (struct queue_half){.loss = half->loss};
}

void event_queue_decide(struct event_queue *queue) {
    struct delivery *delivery = &queue->draining.deliveries[queue->draining.start];
    char space[CHANNEL_NAME_BYTES];
    struct bytes text = delivery->form == FORM_KEYSPACE || delivery->form == FORM_KEYEVENT
                            ? delivery_notification(space, delivery).channel
                            : delivery->event->key;
    enum glob_result result = glob_advance(&queue->progress, delivery->topic->name, text, GLOB_EFFORT);
    if (result == GLOB_DIFFERS) event_queue_pop(queue);
    if (result != GLOB_MATCHES) return;
    delivery->is_undecided = false;
    queue->progress = (struct glob_progress){0};
}

bool event_queue_swap(struct event_queue *queue) {
    if (event_queue_peek(queue, 0)) return true;
    queue->draining = queue->filling;
    queue->filling = (struct queue_half){0};
    queue->swapped_bytes = queue->draining.bytes;
    if (queue->in_behind.next && queue->swapped_bytes <= BEHIND_BYTES) {
        list_remove(&queue->in_behind);
        queue->in_behind = (struct list){0};
    }
    bool has_mail = event_queue_peek(queue, 0) != NULL;
    *queue->has_mail = has_mail;
    return has_mail;
}

bool event_queue_refill(struct event_queue *queue) {
    if (event_queue_peek(queue, 0)) return true;
    pthread_mutex_lock(&queue->budget->mutex);
    bool has_more = event_queue_swap(queue);
    pthread_mutex_unlock(&queue->budget->mutex);
    return has_more;
}

void event_queue_clear(struct event_queue *queue) {
    while (event_queue_swap(queue)) event_queue_pop(queue);
}

/* ---- Subscribers ---- */

struct subscriber *subscriber_of(struct client *client, struct queue_budget *budget) {
    struct subscriber *present = client->subscriber;
    struct subscriber *subscriber = present ? NULL : malloc(sizeof *subscriber);
    if (!subscriber) return present;
    *subscriber = (struct subscriber){
        .queue = {.budget = budget, .client = client, .has_mail = &client->has_mail}, .references = 1};
    memberships_init(&subscriber->memberships);
    if (atomic_compare_exchange_strong(&client->subscriber, &present, subscriber)) return subscriber;
    free(subscriber);
    return present;
}

void subscriber_release(struct subscriber *subscriber) {
    if (subscriber && --subscriber->references == 0) free(subscriber);
}
