/* Events as Redis's keyspace notifications. Any channel may be subscribed to, but only these ever speak:
 *
 *   __keyspace@<db>__:<key>    the event's name
 *   __keyevent@<db>__:<event>  the key
 *   __mayfly__:lost            how many events a slow subscriber lost; sent without being asked for
 */
#include <stdio.h>
#include <stdlib.h>

#include "base/glob.h"
#include "command/handlers.h"
#include "command/subscription.h"

enum { MOST_CHANNELS = 4096 };

struct channel {
    struct list link;
    bool is_pattern;
    unsigned types; /* of the events that it could hear */
    struct bytes name;
    char name_bytes[];
};

static const struct {
    const char *name;
    enum event_type type;
} notifications[] = {
    [CAUSE_SET] = {"set", EVENT_SET},
    [CAUSE_APPEND] = {"append", EVENT_SET},
    [CAUSE_SETRANGE] = {"setrange", EVENT_SET},
    [CAUSE_INCREMENT] = {"incrby", EVENT_SET},
    [CAUSE_INCREMENT_FLOAT] = {"incrbyfloat", EVENT_SET},
    [CAUSE_RENAME_TO] = {"rename_to", EVENT_SET},
    [CAUSE_DEADLINE] = {"expire", EVENT_SET},
    [CAUSE_PERSIST] = {"persist", EVENT_SET},
    [CAUSE_DELETE] = {"del", EVENT_DEL},
    [CAUSE_RENAME_FROM] = {"rename_from", EVENT_DEL},
    [CAUSE_EVICT] = {"evicted", EVENT_EVICT},
    [CAUSE_EXPIRE] = {"expired", EVENT_EXPIRE},
};

static bool hears(const struct channel *channel, struct bytes name) {
    return channel->is_pattern ? glob_matches(channel->name, name) : bytes_equal(channel->name, name);
}

static void send_message(struct reply *reply, const struct channel *channel, struct bytes name,
                         struct bytes message) {
    reply_push(reply, channel->is_pattern ? 4 : 3);
    reply_word(reply, channel->is_pattern ? "pmessage" : "message");
    if (channel->is_pattern) reply_string(reply, channel->name);
    reply_string(reply, name);
    reply_string(reply, message);
}

static void publish(struct subscription *subscription, struct reply *reply, const char *space, int database,
                    struct bytes subject, struct bytes message) {
    struct buffer name = {0};
    buffer_printf(&name, "__%s@%d__:", space, database);
    buffer_append_bytes(&name, subject);
    reply->out->failed |= name.failed;
    LIST_EACH(link, &subscription->channels) {
        const struct channel *channel = CONTAINER_OF(link, struct channel, link);
        if (hears(channel, buffer_contents(&name)))
            send_message(reply, channel, buffer_contents(&name), message);
    }
    buffer_free(&name);
}

static void notify(struct subscription *subscription, struct reply *reply, const struct event *event,
                   enum store_cause cause) {
    struct bytes name = bytes_of(notifications[cause].name);
    publish(subscription, reply, "keyspace", event->database, event->key, name);
    publish(subscription, reply, "keyevent", event->database, name, event->key);
}

static void tell_of_loss(struct subscription *subscription, struct reply *reply, uint64_t lost) {
    struct bytes name = bytes_of("__mayfly__:lost");
    const struct channel *listener = CONTAINER_OF(subscription->channels.next, struct channel, link);
    LIST_EACH(link, &subscription->channels) {
        const struct channel *channel = CONTAINER_OF(link, struct channel, link);
        if (hears(channel, name)) listener = channel;
    }
    char count[NUMBER_MAX_DIGITS];
    send_message(reply, listener, name, (struct bytes){count, number_format_unsigned(count, lost)});
}

static void deliver_on_channels(struct subscription *subscription, struct reply *reply,
                                const struct event *event) {
    if (event->lost) {
        tell_of_loss(subscription, reply, event->lost);
        return;
    }
    notify(subscription, reply, event, event->cause);
    if (event->cause == CAUSE_SET && event->has_deadline) notify(subscription, reply, event, CAUSE_DEADLINE);
}

/* Knowing this keeps a flood of writes out of the queue of one who only wants to hear of expiry. */
static unsigned types_heard_by(const struct channel *channel) {
    struct bytes keyspace = bytes_of("__keyspace@");
    struct bytes literal = {channel->name.data, 0};
    while (literal.length < size_min(channel->name.length, keyspace.length) &&
           !(channel->is_pattern && strchr("*?[\\", literal.data[literal.length])))
        literal.length++;
    bool may_hear_keys =
        channel->is_pattern ? bytes_start_with(keyspace, literal) : bytes_equal(keyspace, literal);
    unsigned types = 0;
    for (size_t cause = 0; cause < COUNT_OF(notifications); cause++) {
        for (int database = 0; database < STORE_DATABASES; database++) {
            char name[48];
            snprintf(name, sizeof name, "__keyevent@%d__:%s", database, notifications[cause].name);
            if (may_hear_keys || hears(channel, bytes_of(name))) types |= 1U << notifications[cause].type;
        }
    }
    return types;
}

static struct channel *find_channel(struct subscription *subscription, bool is_pattern, struct bytes name) {
    if (!subscription) return NULL;
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it does not see that list_remove changes the ring's head */
    LIST_EACH(link, &subscription->channels) {
        struct channel *channel = CONTAINER_OF(link, struct channel, link);
        if (channel->is_pattern == is_pattern && bytes_equal(channel->name, name)) return channel;
    }
    return NULL;
}

static bool add_channel(struct subscription *subscription, bool is_pattern, struct bytes name) {
    struct channel *channel = malloc(sizeof *channel + name.length);
    if (!channel) return false;
    *channel = (struct channel){.is_pattern = is_pattern, .name = {channel->name_bytes, name.length}};
    bytes_copy(channel->name_bytes, name);
    channel->types = types_heard_by(channel);
    list_append(&subscription->channels, &channel->link);
    subscription->channel_count++;
    subscription->channel_bytes += sizeof *channel + name.length;
    return true;
}

static void remove_channel(struct subscription *subscription, struct channel *channel) {
    list_remove(&channel->link);
    subscription->channel_count--;
    subscription->channel_bytes -= sizeof *channel + channel->name.length;
    free(channel);
}

void channels_free(struct subscription *subscription) {
    LIST_EACH(link, &subscription->channels) {
        remove_channel(subscription, CONTAINER_OF(link, struct channel, link));
    }
}

static size_t count_channels(const struct call *call) {
    return call->session->subscription ? call->session->subscription->channel_count : 0;
}

static void confirm(const struct call *call, const struct bytes *name, size_t count) {
    reply_push(call->reply, 3);
    reply_word(call->reply, call->command->name);
    if (name) {
        reply_string(call->reply, *name);
    } else {
        reply_null(call->reply);
    }
    reply_integer(call->reply, (int64_t)count);
}

/* After the channels have changed. */
static void retune(const struct call *call) {
    struct subscription *subscription = call->session->subscription;
    if (count_channels(call) == 0) {
        subscription_end(call->session);
        return;
    }
    unsigned types = 0;
    unsigned patterns = 0;
    LIST_EACH(link, &subscription->channels) {
        const struct channel *channel = CONTAINER_OF(link, struct channel, link);
        types |= channel->types;
        patterns += channel->is_pattern;
    }
    call->session->client.channels = (unsigned)subscription->channel_count - patterns;
    call->session->client.patterns = patterns;
    events_set_types(call->access, subscription->stream, types);
}

static void subscribe(const struct call *call, bool is_pattern) {
    if (count_channels(call) + call->count - 1 > MOST_CHANNELS) {
        reply_error(call->reply, "ERR a connection may have at most %d subscriptions", MOST_CHANNELS);
        return;
    }
    struct subscription *subscription = call->session->subscription;
    if (!subscription)
        subscription =
            subscription_start(call, &(struct event_filter){.with_deadlines = true}, deliver_on_channels);
    if (!subscription) return;
    for (size_t i = 1; i < call->count; i++) {
        if (find_channel(subscription, is_pattern, call->arguments[i]) ||
            add_channel(subscription, is_pattern, call->arguments[i])) {
            confirm(call, &call->arguments[i], count_channels(call));
        } else {
            call_fail_memory(call);
        }
    }
    retune(call);
}

static void unsubscribe_from_all(const struct call *call, bool is_pattern) {
    struct subscription *subscription = call->session->subscription;
    size_t before = count_channels(call);
    if (subscription) {
        LIST_EACH(link, &subscription->channels) {
            struct channel *channel = CONTAINER_OF(link, struct channel, link);
            if (channel->is_pattern != is_pattern) continue;
            confirm(call, &channel->name, count_channels(call) - 1);
            remove_channel(subscription, channel);
        }
    }
    if (count_channels(call) == before) confirm(call, NULL, before);
}

static void unsubscribe(const struct call *call, bool is_pattern) {
    if (call->count == 1) unsubscribe_from_all(call, is_pattern);
    for (size_t i = 1; i < call->count; i++) {
        struct channel *channel = find_channel(call->session->subscription, is_pattern, call->arguments[i]);
        if (channel) remove_channel(call->session->subscription, channel);
        confirm(call, &call->arguments[i], count_channels(call));
    }
    retune(call);
}

void command_subscribe(struct call *call) {
    subscribe(call, false);
}

void command_psubscribe(struct call *call) {
    subscribe(call, true);
}

void command_unsubscribe(struct call *call) {
    unsubscribe(call, false);
}

void command_punsubscribe(struct call *call) {
    unsubscribe(call, true);
}
