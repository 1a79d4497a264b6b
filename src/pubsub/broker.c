#include "pubsub/broker.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "store/collections.h"
#include "store/compression.h"

enum { MOST_NOTED_BYTES = 4 << 20, NOTES_SHARE_OF_BUDGET = 16 };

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

/* ---- From the router to the queues, with the router's mutex held ---- */

struct fan_out {
    struct delivery delivery;
    size_t receivers;
};

static void deliver_to_members(void *context, struct topic *topic, bool is_undecided) {
    struct fan_out *fan_out = context;
    fan_out->delivery.topic = topic->kind == TOPIC_PATTERN || is_undecided ? topic : NULL;
    fan_out->delivery.is_undecided = is_undecided;
    fan_out->receivers += topic->member_count;
    LIST_EACH(link, &topic->members) {
        event_queue_push(&subscriber_of_member(link)->queue, &fan_out->delivery);
    }
}

static size_t send_on_channel(struct router *router, struct bytes channel, struct delivery delivery) {
    struct fan_out fan_out = {.delivery = delivery};
    topics_match(&router->topics, TOPIC_CHANNEL, channel, deliver_to_members, &fan_out);
    topics_match(&router->topics, TOPIC_PATTERN, channel, deliver_to_members, &fan_out);
    return fan_out.receivers;
}

static void count_members(void *count, struct topic *topic, bool is_undecided) {
    (void)is_undecided;
    *(size_t *)count += topic->member_count;
}

static size_t count_receivers(struct router *router, struct bytes channel) {
    size_t count = 0;
    topics_match(&router->topics, TOPIC_CHANNEL, channel, count_members, &count);
    topics_match(&router->topics, TOPIC_PATTERN, channel, count_members, &count);
    return count;
}

static void warn_members(struct topic *topic, uint64_t serial, uint64_t count) {
    LIST_EACH(link, &topic->members) {
        struct subscriber *subscriber = subscriber_of_member(link);
        if (subscriber->warned_serial == serial) continue;
        subscriber->warned_serial = serial;
        event_queue_push(&subscriber->queue, &(struct delivery){.form = FORM_LOSS, .number = count});
    }
}

/* Tells every subscriber that could have heard one of these signals that `count` changes went unreported. */
static void report_loss(struct router *router, uint64_t signals, uint64_t count) {
    uint64_t serial = ++router->queues.serial;
    for (size_t kind = 0; kind < TOPIC_KIND_COUNT; kind++) {
        if (kind == TOPIC_BROADCAST) continue;
        LIST_EACH(link, &router->topics.kinds[kind].all) {
            struct topic *topic = CONTAINER_OF(link, struct topic, link);
            if (reach_signals(&topic->reach) & signals) warn_members(topic, serial, count);
        }
    }
}

static void notify_of(struct router *router, struct shared_event *event, enum store_cause cause) {
    for (enum keyspace_channel each = CHANNEL_OF_KEY; each <= CHANNEL_OF_EVENT; each++)
        send_on_channel(
            router,
            channels_notification(router->channel_name, each, cause, event->database, event->key).channel,
            (struct delivery){.event = event, .number = cause, .form = FORM_KEYSPACE + each});
}

static void notify(struct router *router, struct shared_event *event) {
    if (!router->topics.kinds[TOPIC_CHANNEL].count && !router->topics.kinds[TOPIC_PATTERN].count) return;
    if (!router->channel_name && !(router->channel_name = malloc(CHANNEL_NAME_BYTES))) {
        report_loss(router, (uint64_t)1 << event->cause, 1);
        return;
    }
    notify_of(router, event, event->cause);
    if (event->cause == CAUSE_SET && event->deadline_ms != STORE_NEVER)
        notify_of(router, event, CAUSE_DEADLINE);
}

static void send_to_streams(struct router *router, enum topic_kind kind, struct shared_event *event) {
    struct fan_out fan_out = {.delivery = {.event = event, .form = FORM_EVENT}};
    topics_match(&router->topics, kind, event->key, deliver_to_members, &fan_out);
}

static void route_change(struct router *router, struct shared_event *event) {
    if (store_cause_writes_value(event->cause) || store_cause_removes(event->cause))
        send_to_streams(router, TOPIC_STREAM + event_type_of(event->cause), event);
    if (event->cause != CAUSE_CLEAR) {
        notify(router, event);
        tracking_route_change(&router->tracking, event);
        return;
    }
    tracking_invalidate_all(&router->tracking, event->time_ms);
    if (event->size) report_loss(router, 1U << CAUSE_SET, event->size);
}

/* Takes over the reference to the event, if it has one. Returns how many subscriptions a message went to. */
static size_t route(struct router *router, struct shared_event *event) {
    size_t receivers = 0;
    router->queues.serial++;
    if (event->kind == KIND_CHANGE) route_change(router, event);
    if (event->kind == KIND_READ) tracking_route_read(&router->tracking, event);
    if (event->kind == KIND_GRACE) tracking_route_grace(&router->tracking, event);
    if (event->kind == KIND_VALUE)
        send_to_streams(router, event->cause == CAUSE_EVICT ? TOPIC_EVICTED_VALUES : TOPIC_EXPIRED_VALUES,
                        event);
    if (event->kind == KIND_MESSAGE)
        receivers =
            send_on_channel(router, event->key, (struct delivery){.event = event, .form = FORM_MESSAGE});
    if (!event_is_draft(event)) event_release(event, &router->queues.clients->queued_bytes);
    return receivers;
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

/* With the router's mutex held. */
static void route_handed_in(struct broker *broker) {
    struct shared_event *oldest = NULL, *next = NULL;
    for (struct shared_event *event = atomic_exchange(&broker->unrouted, NULL); event; event = next) {
        next = event->next;
        event->next = oldest;
        oldest = event;
    }
    for (struct shared_event *event = oldest; event; event = next) {
        next = event->next;
        route(&broker->router, event);
    }
}

static void route_after_step(struct store_deferred *deferred) {
    (void)deferred;
    broker_lock(notes.broker);
    route_handed_in(notes.broker);
    broker_unlock(notes.broker);
}

/* Routes this step's notes so far, and then the draft if there is one, without waiting for the step's end. */
static void route_early(struct broker *broker, struct shared_event *draft) {
    hand_in(NULL);
    struct router *router = broker_lock(broker);
    route_handed_in(broker);
    if (draft) route(router, draft);
    broker_unlock(broker);
}

/* Locked. Copies the draft into this step's notes. False if there is no room or no memory for it.
 *
 * A transaction may change any number of keys, so its notes are routed early when they pile up or are in the
 * way. That frees those that nobody hears, and puts the rest under the limits of the queues. */
static bool try_to_note(struct broker *broker, struct store_access *access,
                        const struct shared_event *draft) {
    struct queue_budget *budget = &broker->router.queues;
    if (UNLIKELY(notes.bytes >
                 size_min(MOST_NOTED_BYTES, budget->max_client_buffers / NOTES_SHARE_OF_BUDGET)))
        route_early(broker, NULL);
    struct shared_event *event = queue_budget_copy(budget, draft);
    if (UNLIKELY(!event && notes.newest)) {
        route_early(broker, NULL);
        event = queue_budget_copy(budget, draft);
    }
    if (UNLIKELY(!event)) return false;
    notes.broker = broker;
    notes.deferred.before_unlock = hand_in;
    notes.deferred.run = route_after_step;
    store_defer(access, &notes.deferred);
    if (!notes.newest) notes.oldest = event, notes.step = ++broker->last_step;
    event->step = notes.step;
    event->next = notes.newest;
    notes.newest = event;
    notes.bytes += event_bytes(event);
    return true;
}

/* Locked. An event that cannot be noted is routed as a draft, so exactly those who would have heard it learn
 * that they missed it. */
static void note(struct broker *broker, struct store_access *access, struct shared_event *draft) {
    if (UNLIKELY(!try_to_note(broker, access, draft))) route_early(broker, draft);
}

static void note_change(struct broker *broker, enum event_kind kind, const struct store_change *change) {
    const struct store_item *item = change->item;
    struct shared_event draft = event_draft(kind, item ? item->key : (struct bytes){0}, (struct bytes){0});
    draft.cause = (uint8_t)change->cause;
    draft.database = (int16_t)change->database;
    draft.time_ms = clock_monotonic_ms();
    draft.size = item ? store_item_bytes(item) : change->loaded_items;
    if (item) draft.deadline_ms = item->metadata.deadline_ms;
    draft.has_grace = item && item->metadata.grace_ms && draft.deadline_ms != STORE_NEVER;
    if (change->cause != CAUSE_EVICT && change->cause != CAUSE_EXPIRE) draft.author = broker_author;
    if (kind == KIND_VALUE && item->type == ITEM_STRING) {
        struct store_item whole = *item;
        if (!store_decompress(change->access, &whole)) {
            route_early(broker, &draft);
            return;
        }
        draft.value = whole.value;
        if (whole.value.length >= BLOB_WORTH_HOLDING_BYTES) draft.blob = whole.blob;
    }
    note(broker, change->access, &draft);
}

static bool is_of_interest(const struct broker *broker, unsigned signal, const struct store_item *item) {
    const struct interests *interests = broker->router.topics.interests;
    return interests && interests_cover(interests, signal, item->database, item->key);
}

static bool may_be_cached(const struct broker *broker, struct bytes key) {
    const struct tracking *tracking = &broker->router.tracking;
    return tracking->tracker_count && *tracking_table_mark(tracking->table, key);
}

static void on_change(struct store_observer *observer, const struct store_change *change) {
    struct broker *broker = CONTAINER_OF(observer, struct broker, observer);
    if (!change->item || is_of_interest(broker, change->cause, change->item) ||
        may_be_cached(broker, change->item->key))
        note_change(broker, KIND_CHANGE, change);
    if (!change->item || (change->cause != CAUSE_EVICT && change->cause != CAUSE_EXPIRE)) return;
    if (is_of_interest(broker, change->cause == CAUSE_EVICT ? SIGNAL_EVICTED_VALUE : SIGNAL_EXPIRED_VALUE,
                       change->item))
        note_change(broker, KIND_VALUE, change);
}

bool broker_publish(struct broker *broker, struct store_access *step, struct bytes channel,
                    struct bytes message, size_t *receivers) {
    struct queue_budget *budget = &broker->router.queues;
    struct shared_event draft = event_draft(KIND_MESSAGE, channel, message);
    struct shared_event *event = step ? NULL : queue_budget_copy(budget, &draft);
    bool is_copied = step ? try_to_note(broker, step, &draft) : event != NULL;
    /* If the budget has room, then malloc failed, which is no reason to close the subscribers. */
    if (!is_copied && queue_budget_has_room(budget, event_bytes(&draft))) return false;
    struct router *router = broker_lock(broker);
    route_handed_in(broker); /* the events of steps that have ended come first */
    *receivers = step && is_copied ? count_receivers(router, channel) : route(router, event ? event : &draft);
    broker_unlock(broker);
    return true;
}

/* ---- Listeners ---- */

void broker_init(struct broker *broker, struct clients *clients) {
    *broker = (struct broker){.observer.changed = on_change};
    queue_budget_init(&broker->router.queues, clients);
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

/* ---- Near caches ---- */

enum { WALK_EFFORT = 2048, WALK_BREAK_MS = 1 };

static void describe_item(struct shared_event *draft, struct store_access *access,
                          const struct store_item *item) {
    draft->time_ms = store_now_ms(access);
    if (item) draft->database = item->database, draft->deadline_ms = item->metadata.deadline_ms;
}

void near_cache_note_read(struct broker *broker, struct store_access *access, struct tracker *reader,
                          const struct store_key *key) {
    struct store_item item;
    struct shared_event read = event_draft(KIND_READ, key->name, (struct bytes){0});
    describe_item(&read, access, store_find(access, key, STORE_PEEK, &item) ? &item : NULL);
    ++*tracking_table_mark(broker->router.tracking.table, key->name);
    reader->references++;
    read.reader = reader;
    note(broker, access, &read);
}

static enum store_visit note_if_in_need(void *context, const struct store_item *item) {
    const struct grace_walk *walk = context;
    if (!item->metadata.grace_ms || item->metadata.deadline_ms < walk->since_ms ||
        !interests_cover(walk->broker->router.topics.interests, CAUSE_EXPIRE, item->database, item->key))
        return STORE_KEEP;
    struct shared_event found = event_draft(KIND_GRACE, item->key, (struct bytes){0});
    describe_item(&found, walk->access, item);
    note(walk->broker, walk->access, &found);
    return STORE_KEEP;
}

/* Follows a change of the limits. Writers use the table's marks with only their shard locked, so this takes
 * all shards, and first routes the reads that have a mark but no key in the table yet. */
static void resize_table_if_due(struct broker *broker, struct store_access *access) {
    struct tracking *tracking = &broker->router.tracking;
    size_t slot_count = tracking_wanted_slots(tracking);
    if (slot_count == tracking->table->slot_count) return;
    store_lock_all(access);
    broker_lock(broker);
    route_handed_in(broker);
    tracking_table_resize(tracking->table, slot_count);
    broker_unlock(broker);
    store_unlock(access);
}

int64_t near_caches_tend(struct broker *broker, struct store_access *access, struct grace_walk *walk) {
    if (!broker->router.tracking.table) return STORE_NEVER;
    resize_table_if_due(broker, access);
    int64_t now_ms = store_now_ms(access);
    struct tracking *tracking = &broker_lock(broker)->tracking;
    int64_t next_ms = tracking_tend(tracking, now_ms);
    if (!near_caches_need_sweep(broker)) {
        walk->broker = NULL;
        tracking->walk_due_ms = STORE_NEVER;
    } else if (!walk->broker && tracking->walk_due_ms <= now_ms) {
        struct store_scan scan = {.end = STORE_SCAN_END,
                                  .database = STORE_ALL_DATABASES,
                                  .with_grace = true,
                                  .visit = note_if_in_need,
                                  .context = walk};
        *walk = (struct grace_walk){broker, access, scan, tracking->walk_due_ms};
        tracking->walk_due_ms = STORE_NEVER;
    }
    broker_unlock(broker);
    if (walk->broker && !store_scan(access, &walk->scan, WALK_EFFORT)) walk->broker = NULL;
    return walk->broker ? time_min(next_ms, now_ms + WALK_BREAK_MS) : next_ms;
}

struct near_cache_stats near_caches_get_stats(struct broker *broker) {
    const struct tracking_table *table = broker->router.tracking.table;
    if (!table) return (struct near_cache_stats){0};
    const struct router *router = broker_lock(broker);
    struct near_cache_stats stats = {router->tracking.tracker_count, table->keys, table->readings,
                                     router->topics.kinds[TOPIC_BROADCAST].count};
    broker_unlock(broker);
    return stats;
}
