#include "command/server/subscription.h"

#include <stdlib.h>

#include "base/clock.h"

enum { PUSHES_PER_TURN = 16384, TURN_BYTES_WHEN_TIGHT = 4 << 10, MOST_KEYS_IN_A_PUSH = 1024 };

/* A decision is one call of event_queue_decide, which matches a slow glob for a while. */
enum { PUSHES_PER_DECISION = 1024, DECISIONS_PER_FLUSH = 1024 };

/* A client's first few subscriptions do not fail just because other clients fill the budget for a moment. */
enum { ALWAYS_GRANTED_BYTES = 16 << 10 };

/* ---- Starting and ending ---- */

/* The claim lasts until the end of the turn, when session_charge counts what was really joined. */
bool subscription_claim(const struct call *call, const struct bytes *names, size_t count) {
    struct client *client = &call->session->client;
    size_t bytes = 0, held = client->subscriber ? client->subscriber->memberships.held_bytes : 0;
    for (size_t i = 0; i < count; i++) bytes += membership_bytes(names[i]);
    /* Subscriptions last, so they leave room for requests, beyond the eighth that those must leave free. */
    size_t reserve = call->options->max_client_buffers / 4;
    if (held + bytes > ALWAYS_GRANTED_BYTES &&
        !queue_budget_has_room(&call->service->broker.router.queues, bytes + reserve))
        return call_fail(call, "OOM these subscriptions do not fit in max_client_buffers");
    clients_charge(&call->service->clients, client, counter_read(&client->held_bytes) + bytes,
                   call->options->max_client_buffers);
    return true;
}

bool subscription_start(const struct call *call, bool is_stream) {
    struct session *session = call->session;
    if (session->subscription) return true;
    if (!(session->subscription = malloc(sizeof *session->subscription))) return call_fail_memory(call);
    *session->subscription = (struct subscription){.framing = call->reply->framing, .is_stream = is_stream};
    call->service->clients.subscribers++;
    session->client.subscribed = true;
    return true;
}

void subscription_end(struct session *session) {
    if (!session->subscription) return;
    free(session->subscription);
    session->subscription = NULL;
    session->client.subscribed = false;
    session->client.channels = session->client.patterns = 0;
    session->executor->service->clients.subscribers--;
}

void subscription_reset(struct session *session) {
    broker_reset(&session->executor->service->broker, session->executor->access, &session->client);
    session->tracker = NULL;
    subscription_end(session);
}

bool subscription_outlives_input(struct session *session, struct session_turn *turn) {
    struct subscription *subscription = session->subscription;
    if (!subscription || subscription->framing != FRAMING_LINE) return false;
    /* Only sending shows whether the client has closed both directions. JSON parsers skip the space. */
    if (!subscription->was_probed) buffer_append_text(turn->out, " ");
    subscription->was_probed = true;
    turn->wake_at_ms = STORE_NEVER;
    return true;
}

/* ---- Writing events ---- */

static void write_event(struct reply *reply, const struct shared_event *event) {
    reply_map(reply, event->value.data ? 6 : 5);
    reply_word(reply, "type");
    reply_word(reply, event_type_name(event_type_of(event->cause)));
    reply_word(reply, "database");
    if (event->database == STORE_ALL_DATABASES) {
        reply_null(reply);
    } else {
        reply_integer(reply, event->database);
    }
    reply_word(reply, "key");
    if (event->key.data) {
        reply_string(reply, event->key);
    } else {
        reply_null(reply);
    }
    reply_word(reply, "size");
    reply_integer(reply, event->key.data ? (int64_t)event->size : 0);
    reply_word(reply, "time");
    reply_integer(reply, event->time_ms + clock_unix_offset_ms());
    if (event->value.data) {
        reply_word(reply, "value");
        reply_string(reply, event->value);
    }
}

static void write_loss_of_events(struct reply *reply, uint64_t count) {
    reply_map(reply, 3);
    reply_word(reply, "type");
    reply_word(reply, "lost");
    reply_word(reply, "count");
    reply_integer(reply, (int64_t)count);
    reply_word(reply, "time");
    reply_integer(reply, clock_unix_ms());
}

/* ---- Writing messages ---- */

/* Writes all of a message but its payload, which the caller adds. */
static void begin_message(struct reply *reply, const struct topic *pattern, struct bytes channel) {
    reply_push(reply, pattern ? 4 : 3);
    reply_word(reply, pattern ? "pmessage" : "message");
    if (pattern) reply_string(reply, pattern->name);
    reply_string(reply, channel);
}

static void write_notification(struct reply *reply, const struct delivery *delivery) {
    char space[CHANNEL_NAME_BYTES];
    struct notification notification = delivery_notification(space, delivery);
    begin_message(reply, delivery->topic, notification.channel);
    reply_string(reply, notification.message);
}

/* Client libraries drop a message that fits none of their subscriptions. So the loss is reported through a
 * subscription that matches its channel, or failing that, through the client's first one. */
static void write_loss_of_notifications(struct reply *reply, struct memberships *memberships,
                                        uint64_t count) {
    struct bytes channel = bytes_of("__mayfly__:lost");
    const struct topic *listener = NULL;
    for (enum topic_kind kind = TOPIC_CHANNEL; kind <= TOPIC_PATTERN; kind++) {
        LIST_EACH(link, &memberships->all[kind]) {
            const struct topic *topic = topic_of_membership(link);
            bool has_asked = kind == TOPIC_PATTERN ? glob_glance(topic->name, channel) == GLOB_MATCHES
                                                   : bytes_equal(topic->name, channel);
            if (!listener || has_asked) listener = topic;
        }
    }
    char digits[NUMBER_MAX_DIGITS];
    begin_message(reply, listener && listener->kind == TOPIC_PATTERN ? listener : NULL, channel);
    reply_string(reply, (struct bytes){digits, number_format_unsigned(digits, count)});
}

/* ---- Writing invalidations ---- */

/* The keys that one step changed under one prefix go out together. */
static size_t count_keys(const struct event_queue *queue, const struct delivery *first) {
    size_t count = 1;
    for (; first->topic && first->event && first->event->step && count < MOST_KEYS_IN_A_PUSH; count++) {
        const struct delivery *next = event_queue_peek(queue, count);
        if (!next || next->topic != first->topic || !next->event || next->event->step != first->event->step)
            break;
    }
    return count;
}

/* Pops all the deliveries that it writes except the last, which the caller pops. */
static void write_invalidation(struct reply *reply, struct event_queue *queue) {
    const struct delivery *first = event_queue_peek(queue, 0);
    if (reply->framing == FRAMING_RESP3) {
        reply_push(reply, 2);
        reply_word(reply, "invalidate");
    } else {
        begin_message(reply, NULL, bytes_of("__redis__:invalidate"));
    }
    if (!first->event) {
        reply_null(reply);
        return;
    }
    size_t count = count_keys(queue, first);
    reply_array(reply, count);
    for (size_t i = 0; i < count; i++) {
        if (i > 0) event_queue_pop(queue);
        reply_string(reply, event_queue_peek(queue, 0)->event->key);
    }
}

/* Outside RESP3, an invalidation is a message, which only a client with a subscription expects. */
static bool takes_invalidations(const struct session *session, const struct reply *reply) {
    if (subscription_is_stream(session)) return false;
    return reply->framing == FRAMING_RESP3 || session->subscription;
}

/* ---- Draining the queue ---- */

static void write_loss(struct session *session, struct reply *reply, uint64_t count) {
    executor_count(session->executor, SERVICE_EVENTS_LOST, count);
    if (subscription_is_stream(session)) {
        write_loss_of_events(reply, count);
    } else {
        write_loss_of_notifications(reply, &session->client.subscriber->memberships, count);
    }
}

static void write_next(struct session *session, struct reply *reply) {
    struct subscriber *subscriber = session->client.subscriber;
    const struct delivery *delivery = event_queue_peek(&subscriber->queue, 0);
    switch (delivery->form) {
    case FORM_EVENT:
        write_event(reply, delivery->event);
        break;
    case FORM_KEYSPACE:
    case FORM_KEYEVENT:
        write_notification(reply, delivery);
        break;
    case FORM_LOSS:
        write_loss(session, reply, delivery->number);
        break;
    case FORM_MESSAGE:
        begin_message(reply, delivery->topic, delivery->event->key);
        reply_string(reply, delivery->event->value);
        break;
    case FORM_INVALIDATION:
        if (takes_invalidations(session, reply)) write_invalidation(reply, &subscriber->queue);
        break;
    case FORM_BROKEN_REDIRECT:
        if (reply->framing != FRAMING_RESP3) break;
        reply_push(reply, 2);
        reply_word(reply, "tracking-redir-broken");
        reply_integer(reply, (int64_t)delivery->number);
        break;
    }
    event_queue_pop(&subscriber->queue);
}

static struct reply reply_for(const struct session *session, struct buffer *out) {
    if (session->subscription && session->subscription->framing == FRAMING_LINE)
        return (struct reply){.out = out, .framing = FRAMING_LINE};
    return (struct reply){.out = out,
                          .framing = session->client.resp_version == 3 ? FRAMING_RESP3 : FRAMING_RESP2};
}

/* A push in the queue is shared with other subscribers. Once written, it is a private copy that counts
 * against the client and could get it closed. So little is written ahead for a client that is not reading,
 * or while the clients' memory is tight. */
static size_t bytes_to_stop_at(const struct session *session, const struct session_turn *turn) {
    if (turn->congested) return 0;
    if (turn->input.bytes.length > 0) return turn->pause_at_bytes;
    if (turn->has_unsent) return 0;
    const struct executor *executor = session->executor;
    bool is_tight = executor->service->clients.held_bytes > executor->options.max_client_buffers / 8;
    return is_tight ? output_written_bytes(turn->out) + TURN_BYTES_WHEN_TIGHT : turn->pause_at_bytes;
}

void pushes_deliver(struct session *session, struct session_turn *turn) {
    struct reply reply = reply_for(session, turn->out);
    size_t stop_at_bytes = bytes_to_stop_at(session, turn);
    struct event_queue *queue = &session->client.subscriber->queue;
    for (int count = 0; event_queue_refill(queue); count++) {
        if (count >= PUSHES_PER_TURN || output_written_bytes(turn->out) >= stop_at_bytes ||
            turn->out->failed) {
            if (!turn->has_unsent) session_wake(session);
            return;
        }
        if (event_queue_peek(queue, 0)->is_undecided) {
            event_queue_decide(queue);
            count += PUSHES_PER_DECISION;
        } else {
            write_next(session, &reply);
        }
    }
}

void pushes_flush(struct session *session, struct buffer *out) {
    session_claim(session)->reply_is_final = true; /* what leaves the queue cannot be put back */
    struct reply reply = reply_for(session, out);
    uint64_t decisions = 0, lost = 0;
    for (int half = 0; half < 2 && session->client.has_mail; half++) {
        struct event_queue *queue = &session->client.subscriber->queue;
        event_queue_refill(queue);
        for (const struct delivery *next; (next = event_queue_peek(queue, 0));) {
            if (!next->is_undecided) {
                write_next(session, &reply);
            } else if (decisions++ < DECISIONS_PER_FLUSH) {
                event_queue_decide(queue);
            } else {
                event_queue_pop(queue);
                lost++;
            }
        }
    }
    if (lost) write_loss(session, &reply, lost);
}
