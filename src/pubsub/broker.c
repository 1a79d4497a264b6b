#include "pubsub/broker.h"

#include <stdlib.h>

#include "base/clock.h"
#include "store/collections.h"
#include "store/compression.h"

enum { MOST_NOTED_BYTES = 4 << 20 };

_Thread_local uint64_t broker_author;

/* What this thread's step has noted so far. */
static _Thread_local struct notes {
    struct store_deferred deferred;
    struct broker *broker;
    struct shared_event *newest, *oldest;
    size_t bytes;
    uint32_t step;
} notes;

struct router *broker_lock(struct broker *broker) {
    pthread_mutex_lock(&broker->router.queues.mutex);
    return &broker->router;
}

void broker_unlock(struct broker *broker) {
    pthread_mutex_unlock(&broker->router.queues.mutex);
}

/* ---- From a step to the router ---- */

static void hand_in(struct store_deferred *deferred) {
    (void)deferred;
    if (!notes.newest) return;
    struct shared_event *earlier = notes.broker->unrouted;
    do notes.oldest->next = earlier;
    while (!atomic_compare_exchange_weak(&notes.broker->unrouted, &earlier, notes.newest));
    notes.newest = notes.oldest = NULL;
    notes.bytes = 0;
}

static void route_all(struct store_deferred *deferred) {
    (void)deferred;
    struct broker *broker = notes.broker;
    struct router *router = broker_lock(broker);
    struct shared_event *oldest = NULL, *next = NULL;
    for (struct shared_event *event = atomic_exchange(&broker->unrouted, NULL); event; event = next) {
        next = event->next;
        event->next = oldest;
        oldest = event;
    }
    for (struct shared_event *event = oldest; event; event = next) {
        next = event->next;
        router_route(router, event);
    }
    if (UNLIKELY(broker->unnoted)) {
        router_report_loss(router, UINT64_MAX, atomic_exchange(&broker->unnoted, 0));
        tracking_invalidate_all(&router->tracking, clock_monotonic_ms());
    }
    broker_unlock(broker);
}

void broker_note(struct broker *broker, struct store_access *access, struct shared_event *event) {
    notes.broker = broker;
    notes.deferred.before_unlock = hand_in;
    notes.deferred.run = route_all;
    store_defer(access, &notes.deferred);
    /* A transaction or a script may change any number of keys, and its notes must not pile up. */
    if (UNLIKELY(notes.bytes > MOST_NOTED_BYTES)) {
        hand_in(NULL);
        route_all(NULL);
    }
    if (UNLIKELY(!event)) {
        broker->unnoted++;
        return;
    }
    if (!notes.newest) notes.oldest = event, notes.step = ++broker->last_step;
    event->step = notes.step;
    event->next = notes.newest;
    notes.newest = event;
    notes.bytes += event_bytes(event) - (event->blob ? event->value.length : 0);
}

static struct shared_event *describe(enum event_kind kind, const struct store_change *change) {
    const struct store_item *item = change->item;
    struct store_item whole;
    if (kind == KIND_VALUE) {
        whole = *item;
        item = &whole;
        if (!store_decompress(change->access, &whole)) return NULL;
    }
    struct bytes none = {0};
    struct shared_event *event = kind == KIND_VALUE && item->type == ITEM_STRING
                                     ? event_create(kind, item->key, item->value, item->blob)
                                     : event_create(kind, item ? item->key : none, none, NULL);
    if (!event) return NULL;
    event->cause = (uint8_t)change->cause;
    event->database = (int16_t)change->database;
    event->time_ms = clock_monotonic_ms();
    event->size = item ? store_item_bytes(item) : change->loaded_items;
    if (item) event->deadline_ms = item->metadata.deadline_ms;
    event->has_grace = item && item->metadata.grace_ms && event->deadline_ms != STORE_NEVER;
    if (change->cause != CAUSE_EVICT && change->cause != CAUSE_EXPIRE) event->author = broker_author;
    return event;
}

static bool is_of_interest(const struct broker *broker, unsigned signal, const struct store_item *item) {
    const struct interests *interests = broker->router.topics.interests;
    return interests && interests_cover(interests, signal, item->database, item->key);
}

static bool may_be_cached(const struct broker *broker, struct bytes key) {
    const struct tracking *tracking = &broker->router.tracking;
    return tracking->tracker_count && tracking->table->marks[tracking_table_slot(tracking->table, key)];
}

static void on_change(struct store_observer *observer, const struct store_change *change) {
    struct broker *broker = CONTAINER_OF(observer, struct broker, observer);
    if (!change->item || is_of_interest(broker, change->cause, change->item) ||
        may_be_cached(broker, change->item->key))
        broker_note(broker, change->access, describe(KIND_CHANGE, change));
    if (!change->item || (change->cause != CAUSE_EVICT && change->cause != CAUSE_EXPIRE)) return;
    if (is_of_interest(broker, change->cause == CAUSE_EVICT ? SIGNAL_EVICTED_VALUE : SIGNAL_EXPIRED_VALUE,
                       change->item))
        broker_note(broker, change->access, describe(KIND_VALUE, change));
}

bool broker_publish(struct broker *broker, struct store_access *step, struct bytes channel,
                    struct bytes message, size_t *receivers) {
    struct shared_event *event = event_create(KIND_MESSAGE, channel, message, NULL);
    if (!event) return false;
    struct router *router = broker_lock(broker);
    *receivers = step ? router_count_receivers(router, channel) : router_route(router, event);
    broker_unlock(broker);
    if (step) broker_note(broker, step, event);
    return true;
}

/* ---- Listeners ---- */

void broker_init(struct broker *broker, struct clients *clients) {
    *broker = (struct broker){.observer.changed = on_change, .router.queues.clients = clients};
    pthread_mutex_init(&broker->router.queues.mutex, NULL);
    topics_init(&broker->router.topics);
    tracking_init(&broker->router.tracking, &broker->router.queues, &broker->router.topics);
}

void broker_destroy(struct broker *broker) {
    tracking_destroy(&broker->router.tracking);
    free(broker->router.topics.interests);
    free(broker->router.channel_name);
    pthread_mutex_destroy(&broker->router.queues.mutex);
}

void broker_set_limits(struct broker *broker, size_t max_client_buffers, size_t tracking_max_keys) {
    broker->router.queues.max_client_buffers = max_client_buffers;
    broker->router.tracking.most_keys = tracking_max_keys;
}

static bool observer_is_outdated(const struct broker *broker) {
    return broker->is_observing !=
           (broker->router.topics.hearing_changes > 0 || broker->router.tracking.tracker_count > 0);
}

void broker_update_observer(struct broker *broker, struct store_access *access) {
    broker_lock(broker);
    bool is_due = observer_is_outdated(broker);
    broker_unlock(broker);
    if (!is_due) return;
    store_lock_all(access);
    broker_lock(broker);
    if (observer_is_outdated(broker)) {
        broker->is_observing = !broker->is_observing;
        (broker->is_observing ? store_observe : store_unobserve)(access, &broker->observer);
    }
    broker_unlock(broker);
    store_unlock(access);
}

bool broker_join(struct broker *broker, struct client *client, enum topic_kind kind, struct bytes name) {
    struct subscriber *subscriber = subscriber_of(client, &broker->router.queues);
    if (!subscriber) return false;
    struct reach reach = topics_reach(kind, name);
    bool has_joined = topics_join(&broker_lock(broker)->topics, &subscriber->memberships, kind, name, reach);
    broker_unlock(broker);
    return has_joined;
}

bool broker_join_stream(struct broker *broker, struct client *client, const struct event_filter *filter) {
    for (unsigned type = 0; type < EVENT_TYPE_COUNT; type++) {
        enum topic_kind kind = TOPIC_STREAM + type;
        if (filter->with_values && type == EVENT_EVICT) kind = TOPIC_EVICTED_VALUES;
        if (filter->with_values && type == EVENT_EXPIRE) kind = TOPIC_EXPIRED_VALUES;
        struct bytes pattern = filter->pattern.data && type != EVENT_CLEAR ? filter->pattern : bytes_of("*");
        if (!(filter->types & 1U << type) || broker_join(broker, client, kind, pattern)) continue;
        for (kind = TOPIC_STREAM; kind < TOPIC_KIND_COUNT; kind++) broker_leave_kind(broker, client, kind);
        return false;
    }
    return true;
}

void broker_leave(struct broker *broker, struct client *client, enum topic_kind kind, struct bytes name) {
    struct subscriber *subscriber = client->subscriber;
    if (!subscriber) return;
    struct topics *topics = &broker_lock(broker)->topics;
    struct membership *membership =
        memberships_find(&subscriber->memberships, topics_find(topics, kind, name));
    if (membership) topics_leave(topics, membership);
    broker_unlock(broker);
}

void broker_leave_kind(struct broker *broker, struct client *client, enum topic_kind kind) {
    struct subscriber *subscriber = client->subscriber;
    if (!subscriber) return;
    LIST_EACH(link, &subscriber->memberships.all[kind]) {
        topics_leave(&broker_lock(broker)->topics, CONTAINER_OF(link, struct membership, link));
        broker_unlock(broker);
    }
}

void broker_reset(struct broker *broker, struct store_access *access, struct client *client) {
    struct subscriber *subscriber = client->subscriber;
    if (!subscriber) return;
    for (unsigned kind = 0; kind < TOPIC_KIND_COUNT; kind++) broker_leave_kind(broker, client, kind);
    tracking_stop(&broker_lock(broker)->tracking, subscriber);
    event_queue_clear(&subscriber->queue);
    broker_unlock(broker);
    broker_update_observer(broker, access);
}

void broker_close(struct broker *broker, struct store_access *access, struct client *client) {
    struct subscriber *subscriber = client->subscriber;
    if (!subscriber) return;
    struct tracking *tracking = &broker_lock(broker)->tracking;
    subscriber->is_closed = true;
    if (subscriber->references > 1 && (client->killed || event_queue_swap(&subscriber->queue)))
        tracking_lose_target(tracking, subscriber);
    broker_unlock(broker);
    broker_reset(broker, access, client);
    subscriber_release(subscriber);
    client->subscriber = NULL;
}
