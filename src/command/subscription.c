#include "command/subscription.h"

#include <stdlib.h>

#include "command/handlers.h"

enum { EVENTS_PER_TURN = 4096 };

struct subscription *subscription_start(const struct call *call, const struct event_filter *filter,
                                        void (*deliver)(struct subscription *, struct reply *,
                                                        const struct event *)) {
    struct subscription *subscription = malloc(sizeof *subscription);
    struct event_stream *stream =
        subscription ? events_open(call->access, filter, session_wake, call->session) : NULL;
    if (!stream) {
        free(subscription);
        call_fail_memory(call);
        return NULL;
    }
    *subscription =
        (struct subscription){.stream = stream, .framing = call->reply->framing, .deliver = deliver};
    list_init(&subscription->channels);
    call->service->clients.subscribers++;
    call->session->client.subscribed = true;
    return call->session->subscription = subscription;
}

void subscription_end(struct session *session) {
    struct subscription *subscription = session->subscription;
    if (!subscription) return;
    events_close(session->executor->access, subscription->stream);
    channels_free(subscription);
    free(subscription);
    session->subscription = NULL;
    session->client.subscribed = false;
    session->client.channels = session->client.patterns = 0;
    session->executor->service->clients.subscribers--;
}

void subscription_deliver(struct session *session, struct session_turn *turn) {
    struct subscription *subscription = session->subscription;
    struct reply reply = {.out = turn->out, .framing = subscription->framing};
    if (reply.framing != FRAMING_LINE)
        reply.framing = session->client.resp_version == 3 ? FRAMING_RESP3 : FRAMING_RESP2;
    struct event event;
    for (int count = 0; !turn->congested && !session_must_pause(turn); count++) {
        if (count == EVENTS_PER_TURN) {
            session_wake(session);
            return;
        }
        if (!events_next(subscription->stream, &event)) return;
        executor_count(session->executor, SERVICE_EVENTS_LOST, event.lost);
        subscription->deliver(subscription, &reply, &event);
    }
}

bool subscription_outlives_input(struct session *session, struct session_turn *turn) {
    struct subscription *subscription = session->subscription;
    if (!subscription || subscription->framing != FRAMING_LINE) return false;
    /* Only bytes sent to the client can tell whether it has left, and JSON passes over a space. */
    if (!subscription->was_probed) buffer_append_text(turn->out, " ");
    subscription->was_probed = true;
    turn->wake_at_ms = STORE_NEVER;
    return true;
}

size_t subscription_held_bytes(const struct subscription *subscription) {
    return subscription->channel_bytes + events_held_bytes(subscription->stream);
}

static void reply_string_or_null(struct reply *reply, struct bytes string) {
    if (string.data) {
        reply_string(reply, string);
    } else {
        reply_null(reply);
    }
}

static void deliver_as_map(struct subscription *subscription, struct reply *reply,
                           const struct event *event) {
    (void)subscription;
    reply_map(reply, event->lost ? 3 : event->value.data ? 6 : 5);
    reply_word(reply, "type");
    reply_word(reply, event->lost ? "lost" : event_type_name(event->type));
    if (event->lost) {
        reply_word(reply, "count");
        reply_integer(reply, (int64_t)event->lost);
    } else {
        reply_word(reply, "database");
        if (event->database == STORE_ALL_DATABASES) {
            reply_null(reply);
        } else {
            reply_integer(reply, event->database);
        }
        reply_word(reply, "key");
        reply_string_or_null(reply, event->key);
        reply_word(reply, "size");
        reply_integer(reply, (int64_t)event->value_length);
    }
    reply_word(reply, "time");
    reply_integer(reply, event->unix_ms);
    if (event->value.data) {
        reply_word(reply, "value");
        reply_string(reply, event->value);
    }
}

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

void command_events(struct call *call) {
    struct event_filter filter = {.types = EVENT_ALL_TYPES};
    if (call->session->subscription) {
        reply_error(call->reply, "ERR this connection has subscriptions; RESET ends them");
    } else if (parse_filter(call, &filter) && subscription_start(call, &filter, deliver_as_map)) {
        reply_ok(call->reply);
    }
}
