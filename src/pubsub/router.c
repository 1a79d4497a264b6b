#include "pubsub/router.h"

#include <stdlib.h>

#include "pubsub/channels.h"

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

size_t router_count_receivers(struct router *router, struct bytes channel) {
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

void router_report_loss(struct router *router, uint64_t signals, uint64_t count) {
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
        router_report_loss(router, (uint64_t)1 << event->cause, 1);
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
    if (event->size) router_report_loss(router, 1U << CAUSE_SET, event->size);
}

size_t router_route(struct router *router, struct shared_event *event) {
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
    event_release(event, &router->queues.clients->queued_bytes);
    return receivers;
}
