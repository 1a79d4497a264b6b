/* /api/events: the store's changes as server-sent events. */
#include <inttypes.h>
#include <stdlib.h>

#include "base/clock.h"
#include "http/encoding.h"
#include "http/routes.h"

enum {
    MOST_STREAMS = 16,
    HIGHEST_RATE = 1000000,
    CHUNK_BYTES = 64 << 10,
    EVENTS_PER_SLICE = 65536,
    HEARTBEAT_MS = 15000,
    REST_MS = 100,
};

struct stream {
    struct http_task task;
    struct event_queue *queue;
    int database;
    int64_t last_sent_ms;

    uint64_t rate;    /* events a second; 0: all */
    double allowance; /* how many may be sent now */
    int64_t allowed_until_ms;
    bool is_flooded;
    uint64_t skipped; /* for the rate or for a full queue, and not told yet */
};

static struct stream *stream_of(struct http_connection *connection) {
    return CONTAINER_OF(connection->task, struct stream, task);
}

static void append_loss(struct buffer *out, uint64_t count) {
    if (count == 0) return;
    buffer_printf(out,
                  "event: lost\ndata: {\"type\":\"lost\",\"count\":%" PRIu64 ",\"time\":%" PRId64 "}\n\n",
                  count, clock_unix_ms());
}

static void append_event(struct buffer *out, const struct shared_event *event) {
    const char *type = event_type_name(event_type_of(event->cause));
    buffer_printf(out, "event: %s\ndata: {\"type\":\"%s\",", type, type);
    if (event->database == STORE_ALL_DATABASES) {
        buffer_append_text(out, "\"database\":null,");
    } else {
        buffer_printf(out, "\"database\":%d,", event->database);
    }
    if (event->cause == CAUSE_CLEAR) {
        buffer_append_text(out, "\"key\":null,\"id\":null");
    } else {
        json_append_key(out, event->key);
    }
    buffer_printf(out, ",\"size\":%" PRIu64 ",\"time\":%" PRId64 "}\n\n",
                  event->cause == CAUSE_CLEAR ? 0 : event->size, event->time_ms + clock_unix_offset_ms());
}

static void renew_allowance(struct stream *stream, int64_t now_ms) {
    double rate = (double)stream->rate;
    stream->allowance += rate * (double)(now_ms - stream->allowed_until_ms) / MS_PER_SECOND;
    if (stream->allowance > rate) stream->allowance = rate;
    stream->allowed_until_ms = now_ms;
}

static bool is_for(const struct stream *stream, const struct shared_event *event) {
    return stream->database == STORE_ALL_DATABASES || event->database == STORE_ALL_DATABASES ||
           event->database == stream->database;
}

static void take(struct executor *executor, struct stream *stream, const struct delivery *delivery,
                 struct buffer *out) {
    if (delivery->form == FORM_LOSS) {
        executor_count(executor, SERVICE_EVENTS_LOST, delivery->number);
        stream->skipped += delivery->number;
        return;
    }
    if (!is_for(stream, delivery->event)) return;
    if (stream->rate && stream->allowance < 1) {
        stream->skipped++;
        return;
    }
    stream->allowance--;
    append_loss(out, stream->skipped);
    stream->skipped = 0;
    append_event(out, delivery->event);
}

/* False if it has emptied the queue. */
static bool collect(struct executor *executor, struct stream *stream, struct buffer *out) {
    for (int count = 0; count < EVENTS_PER_SLICE && buffer_length(out) < CHUNK_BYTES; count++) {
        if (!event_queue_refill(stream->queue)) return false;
        const struct delivery *next = event_queue_peek(stream->queue, 0);
        if (next->is_undecided) {
            event_queue_decide(stream->queue);
            break;
        }
        take(executor, stream, next, out);
        event_queue_pop(stream->queue);
    }
    return true;
}

static void resume(struct http_connection *connection) {
    struct stream *stream = stream_of(connection);
    /* Until the socket has taken the last chunk, events wait in their bounded queue. */
    if (output_length(&connection->output) > 0) return;
    int64_t now_ms = executor_tick(&connection->site->executor);
    int64_t quiet_ms = now_ms - stream->last_sent_ms;
    /* While it is over its rate a stream rests between chunks, so that a flood costs this thread little. */
    if (stream->is_flooded && quiet_ms < REST_MS) {
        http_connection_resume_after(connection, REST_MS - quiet_ms);
        return;
    }
    struct buffer text = {0};
    renew_allowance(stream, now_ms);
    bool has_more = collect(&connection->site->executor, stream, &text);
    stream->is_flooded = stream->rate && stream->allowance < 1;
    append_loss(&text, stream->skipped);
    stream->skipped = 0;
    if (buffer_length(&text) == 0 && quiet_ms >= HEARTBEAT_MS) buffer_append_text(&text, ":\n\n");
    if (buffer_length(&text) > 0 || text.failed) {
        stream->last_sent_ms = now_ms;
        response_send_part(connection, &text);
    } else {
        http_connection_resume_after(connection, has_more ? 0 : HEARTBEAT_MS - quiet_ms);
    }
    buffer_free(&text);
}

static void end(struct http_connection *connection) {
    struct stream *stream = stream_of(connection);
    struct site *site = connection->site;
    broker_close(&site->executor.service->broker, site->executor.access, &connection->client);
    if (stream->queue) {
        site->stream_count--;
        site->executor.service->clients.subscribers--;
    }
    free(stream);
}

static bool read_types(const struct url *url, unsigned *types, struct refusal *refusal) {
    struct bytes list = url_text(url, "types");
    struct bytes unknown;
    if (!list.data || event_types_parse(list, types, &unknown)) return true;
    return refusal_set(refusal, STATUS_BAD_REQUEST,
                       "unknown event type '%.*s': types takes any of set,del,evict,expire,clear",
                       QUOTED(unknown));
}

static bool subscribe(struct http_connection *connection, const struct event_filter *filter,
                      struct refusal *refusal) {
    struct site *site = connection->site;
    if (site->stream_count == MOST_STREAMS)
        return refusal_set(refusal, STATUS_UNAVAILABLE, "%d event streams are open, which is the most",
                           MOST_STREAMS);
    struct broker *broker = &site->executor.service->broker;
    if (!broker_join_stream(broker, &connection->client, filter)) return refusal_for_memory(refusal);
    broker_update_observer(broker, site->executor.access);
    stream_of(connection)->queue = &connection->client.subscriber->queue;
    site->stream_count++;
    site->executor.service->clients.subscribers++;
    return true;
}

bool route_events(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    struct stream *stream = malloc(sizeof *stream);
    if (!stream) return refusal_for_memory(refusal);
    int64_t now_ms = store_now_ms(connection->site->executor.access);
    *stream = (struct stream){.task = {resume, end},
                              .database = STORE_ALL_DATABASES,
                              .last_sent_ms = now_ms,
                              .allowed_until_ms = now_ms - MS_PER_SECOND};
    connection->task = &stream->task;
    struct event_filter filter = {.types = EVENT_ALL_TYPES};
    struct pattern pattern;
    if (!url_database(url, &stream->database, refusal) || !url_pattern(url, &pattern, refusal) ||
        !url_number(url, "rate", 1, HIGHEST_RATE, &stream->rate, refusal) ||
        !read_types(url, &filter.types, refusal))
        return false;
    if (pattern.length) filter.pattern = (struct bytes){pattern.text, pattern.length};
    if (!connection->request.wants_no_body && !subscribe(connection, &filter, refusal)) return false;
    response_add_header(connection, "Content-Type", "text/event-stream");
    response_add_header(connection, "X-Accel-Buffering", "no"); /* for nginx */
    if (connection->request.wants_no_body) {
        respond_without_body(connection, STATUS_OK);
        return true;
    }
    response_start_stream(connection);
    struct buffer greeting = {0};
    buffer_append_text(&greeting, ": subscribed\n\n");
    response_send_part(connection, &greeting);
    buffer_free(&greeting);
    return true;
}
