/* EVENTS, SUBSCRIBE and its family, PUBLISH and PUBSUB. */
#include <stdlib.h>

#include "command/filter.h"
#include "command/reply_guess.h"
#include "command/server/handlers.h"
#include "command/server/subscription.h"

enum { MOST_CHANNELS = 4096 };

/* ---- EVENTS ---- */

static bool parse_filter(const struct call *call, struct event_filter *filter) {
    for (size_t i = 1; i < call->count; i++) {
        struct bytes unknown;
        if (call_has_word(call, i, "values")) {
            filter->with_values = true;
        } else if (call_has_word(call, i, "match") && i + 1 < call->count) {
            filter->pattern = call->arguments[++i];
        } else if (!call_has_word(call, i, "types") || i + 1 == call->count) {
            return call_fail_syntax(call, i);
        } else if (!event_types_parse(call->arguments[++i], &filter->types, &unknown)) {
            reply_error(call->reply,
                        "ERR unknown event type '%.*s': TYPES takes any of set,del,evict,expire,clear",
                        SHOWN(unknown));
            return false;
        }
    }
    return true;
}

/* A stream joins one topic for each type of event. */
static bool claim_stream(const struct call *call, const struct event_filter *filter) {
    struct bytes names[EVENT_TYPE_COUNT];
    size_t count = 0;
    for (unsigned type = 0; type < EVENT_TYPE_COUNT; type++)
        if (filter->types & 1U << type)
            names[count++] = type == EVENT_CLEAR ? bytes_of("*") : filter->pattern;
    return subscription_claim(call, names, count);
}

void command_events(struct call *call) {
    struct event_filter filter = {.types = EVENT_ALL_TYPES};
    struct broker *broker = &call->service->broker;
    if (call->session->subscription) {
        reply_error(call->reply, "ERR this connection has subscriptions; RESET ends them");
        return;
    }
    if (!parse_filter(call, &filter) || !claim_stream(call, &filter) || !subscription_start(call, true))
        return;
    if (broker_join_stream(broker, &call->session->client, &filter)) {
        reply_ok(call->reply);
    } else {
        pushes_flush(call->session, call->reply->out);
        subscription_end(call->session);
        call_fail_memory(call);
    }
    broker_update_observer(broker, call->access);
}

/* ---- Channels ---- */

static unsigned count_of_kind(const struct call *call, enum topic_kind kind) {
    const struct subscriber *subscriber = call->session->client.subscriber;
    return subscriber ? subscriber->memberships.counts[kind] : 0;
}

static size_t count_channels(const struct call *call) {
    return count_of_kind(call, TOPIC_CHANNEL) + count_of_kind(call, TOPIC_PATTERN);
}

static void confirm(const struct call *call, const struct bytes *name) {
    reply_push(call->reply, 3);
    reply_word(call->reply, call->command->name);
    if (name) {
        reply_string(call->reply, *name);
    } else {
        reply_null(call->reply);
    }
    reply_integer(call->reply, (int64_t)count_channels(call));
}

static void after_channels_changed(const struct call *call) {
    call->session->client.channels = count_of_kind(call, TOPIC_CHANNEL);
    call->session->client.patterns = count_of_kind(call, TOPIC_PATTERN);
    if (count_channels(call) == 0) subscription_end(call->session);
    broker_update_observer(&call->service->broker, call->access);
}

static void subscribe(const struct call *call, enum topic_kind kind) {
    if (count_channels(call) + call->count - 1 > MOST_CHANNELS) {
        reply_error(call->reply, "ERR a connection may have at most %d subscriptions", MOST_CHANNELS);
        return;
    }
    if (!subscription_claim(call, call->arguments + 1, call->count - 1) || !subscription_start(call, false))
        return;
    for (size_t i = 1; i < call->count; i++) {
        if (broker_join(&call->service->broker, &call->session->client, kind, call->arguments[i])) {
            confirm(call, &call->arguments[i]);
        } else {
            call_fail_memory(call);
        }
    }
    after_channels_changed(call);
}

/* Messages that wait in the queue are written first, so that none follows the confirmation. */
static void leave(const struct call *call, enum topic_kind kind, struct bytes name) {
    broker_leave(&call->service->broker, &call->session->client, kind, name);
    pushes_flush(call->session, call->reply->out);
    confirm(call, &name);
}

static void unsubscribe(const struct call *call, enum topic_kind kind) {
    if (call->count == 1 && count_of_kind(call, kind) == 0) confirm(call, NULL);
    while (call->count == 1 && count_of_kind(call, kind) > 0) {
        struct topic *topic =
            topic_of_membership(call->session->client.subscriber->memberships.all[kind].next);
        topic->references++;
        leave(call, kind, topic->name);
        topic_release(topic);
    }
    for (size_t i = 1; i < call->count; i++) leave(call, kind, call->arguments[i]);
    after_channels_changed(call);
}

void command_subscribe(struct call *call) {
    subscribe(call, TOPIC_CHANNEL);
}

void command_psubscribe(struct call *call) {
    subscribe(call, TOPIC_PATTERN);
}

void command_unsubscribe(struct call *call) {
    unsubscribe(call, TOPIC_CHANNEL);
}

void command_punsubscribe(struct call *call) {
    unsubscribe(call, TOPIC_PATTERN);
}

void command_publish(struct call *call) {
    size_t receivers = 0;
    if (!call_require(call, call->arguments[1].length <= MAX_KEY_BYTES,
                      "the channel's name is too long: the limit is 64 KiB"))
        return;
    /* A message with no room would close its subscribers. So it waits while other clients hold that room. */
    size_t bytes = call->arguments[1].length + call->arguments[2].length;
    if (!call->is_nested && !queue_budget_has_room(&call->service->broker.router.queues, bytes) &&
        !reply_guess_claim(call, bytes))
        return;
    if (broker_publish(&call->service->broker, call->is_nested ? call->access : NULL, call->arguments[1],
                       call->arguments[2], &receivers)) {
        reply_integer(call->reply, (int64_t)receivers);
    } else {
        call_fail_memory(call);
    }
}

/* The glob may be slow, so the channels are collected under the router's mutex and matched after it. */
void command_pubsub_channels(struct call *call) {
    if (call->count > 3) {
        reply_error(call->reply,
                    "ERR unknown subcommand or wrong number of arguments for '%.*s'. Try HELP pubsub.",
                    SHOWN(call->arguments[1]));
        return;
    }
    struct topic_index *channels = &broker_lock(&call->service->broker)->topics.kinds[TOPIC_CHANNEL];
    struct topic **found = (struct topic **)malloc((channels->count + 1) * sizeof(struct topic *));
    size_t count = 0, matches = 0;
    for (struct list *link = channels->all.next; found && link != &channels->all; link = link->next)
        (found[count++] = CONTAINER_OF(link, struct topic, link))->references++;
    broker_unlock(&call->service->broker);
    if (!found) {
        call_fail_memory(call);
        return;
    }
    struct filter filter = filter_of(call->count == 3 ? call->arguments[2] : (struct bytes){0});
    for (size_t i = 0; i < count; i++) {
        if (filter_takes(&filter, found[i]->name)) {
            found[matches++] = found[i];
        } else {
            topic_release(found[i]);
        }
    }
    if (filter_check(call, &filter)) reply_array(call->reply, matches);
    for (size_t i = 0; i < matches; i++) {
        if (!filter.gave_up) reply_string(call->reply, found[i]->name);
        topic_release(found[i]);
    }
    free((void *)found);
}

void command_pubsub_numsub(struct call *call) {
    struct broker *broker = &call->service->broker;
    reply_array(call->reply, 2 * (call->count - 2));
    for (size_t i = 2; i < call->count; i++) {
        const struct topic *topic =
            topics_find(&broker_lock(broker)->topics, TOPIC_CHANNEL, call->arguments[i]);
        size_t count = topic ? topic->member_count : 0;
        broker_unlock(broker);
        reply_string(call->reply, call->arguments[i]);
        reply_integer(call->reply, (int64_t)count);
    }
}

void command_pubsub_numpat(struct call *call) {
    reply_integer(call->reply, (int64_t)call->service->broker.router.topics.kinds[TOPIC_PATTERN].count);
}
