/* FORECAST and TOP, for the dashboard. */
#include "command/server/insight.h"

#include <stdlib.h>

#include "command/operation.h"
#include "http/encoding.h"
#include "http/routes.h"

struct key_sample_task {
    struct http_task task;
    struct store_key_sample *key_sample;
};

/* As in the list of items, "id" is the name percent-encoded, since it may not be text. */
static void write_name(struct reply *reply, const char *field, struct bytes name) {
    struct buffer json = {0};
    json_append_string(&json, name);
    reply_word(reply, field);
    reply_json(reply, buffer_contents(&json));
    buffer_clear(&json);
    percent_append(&json, name);
    reply_word(reply, "id");
    reply_string(reply, buffer_contents(&json));
    reply->out->failed |= json.failed;
    buffer_free(&json);
}

bool route_forecast(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    (void)url, (void)refusal;
    struct forecast_point points[FORECAST_POINTS];
    enum forecast_result result = store_forecast(connection->site->executor.access, points);
    struct buffer body = {0};
    struct reply reply = {.out = &body, .framing = FRAMING_LINE};
    reply_map(&reply, 1);
    reply_word(&reply, result == FORECAST_OK ? "forecast" : "why_none");
    if (result == FORECAST_OK) {
        insight_reply_forecast(&reply, points);
    } else {
        reply_word(&reply, insight_why_no_forecast(result));
    }
    respond_with(connection, TYPE_JSON, &body);
    return true;
}

static void step(struct http_connection *connection) {
    struct executor *executor = &connection->site->executor;
    executor_tick(executor);
    const struct key_sample_report *report = store_key_sample_advance(
        executor->access, CONTAINER_OF(connection->task, struct key_sample_task, task)->key_sample, SLICE_NS);
    if (!report) {
        http_connection_step_after(connection, 0);
        return;
    }
    struct buffer body = {0};
    struct reply reply = {.out = &body, .framing = FRAMING_LINE};
    struct name_writer names = {2, write_name};
    reply_map(&reply, 2);
    reply_word(&reply, "prefixes");
    insight_reply_prefixes(&reply, report, names);
    reply_word(&reply, "keys");
    insight_reply_keys(&reply, report, names);
    respond_with(connection, TYPE_JSON, &body);
}

static void end(struct http_connection *connection) {
    struct key_sample_task *task = CONTAINER_OF(connection->task, struct key_sample_task, task);
    free(task->key_sample);
    free(task);
}

bool route_top(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    struct executor *executor = &connection->site->executor;
    uint64_t rows = TOP_USUAL_ROWS;
    if (!url_number(url, "limit", 1, TOP_MOST_ROWS, &rows, refusal)) return false;
    if (!executor->options.insight)
        return refusal_set(refusal, STATUS_CONFLICT, "%s", insight_why_no_forecast(FORECAST_OFF));
    struct key_sample_task *task = malloc(sizeof *task);
    if (!task) return refusal_for_memory(refusal);
    *task = (struct key_sample_task){{step, end}, store_key_sample_create(executor->access, rows)};
    connection->task = &task->task;
    if (!task->key_sample) return refusal_for_memory(refusal);
    step(connection);
    return true;
}
