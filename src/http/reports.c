/* The routes that report on the cache: statistics as JSON and for Prometheus, FORECAST and TOP. */
#include <inttypes.h>
#include <stdlib.h>

#include "base/version.h"
#include "command/operation.h"
#include "command/server/insight.h"
#include "http/encoding.h"
#include "http/routes.h"
#include "service/stats.h"

/* ---- Statistics ---- */

bool route_stats(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    (void)url, (void)refusal;
    struct service_stats stats;
    struct statistic statistics[STATS_COUNT];
    struct buffer body = {0};
    service_get_stats(&connection->site->executor, &stats);
    stats_list(&stats, statistics);
    buffer_append_text(&body, "{");
    for (const struct statistic *statistic = statistics; statistic < statistics + STATS_COUNT; statistic++) {
        buffer_printf(&body, "\"%s\":", statistic->name);
        if (statistic->kind == STATISTIC_TEXT) {
            json_append_string(&body, bytes_of(statistic->text));
        } else {
            buffer_printf(&body, "%" PRIu64, statistic->number);
        }
        buffer_append_text(&body, ",");
    }
    buffer_append_text(&body, "\"database_items\":[");
    for (size_t i = 0; i < STORE_DATABASES; i++)
        buffer_printf(&body, "%s%" PRIu64, i ? "," : "", stats.store.database_items[i]);
    buffer_append_text(&body, "]}\n");
    respond_with(connection, TYPE_JSON, &body);
    return true;
}

bool route_history(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    (void)url, (void)refusal;
    struct buffer body = {0};
    history_append_json(&connection->site->history, &body);
    respond_with(connection, TYPE_JSON, &body);
    return true;
}

/* ---- Metrics ---- */

/* Prometheus wants the unit at the end of a name. */
static const char *metric_name(const struct statistic *statistic) {
    static const struct {
        const char *statistic, *metric;
    } renamed[] = {
        {"bytes", "memory_bytes"},
        {"max_memory", "max_memory_bytes"},
        {"last_save", "last_save_timestamp_seconds"},
        {"uptime", "uptime_seconds"},
        {"compression_cpu_microseconds", "compression_cpu_seconds"},
    };
    for (size_t i = 0; i < COUNT_OF(renamed); i++)
        if (strcmp(statistic->name, renamed[i].statistic) == 0) return renamed[i].metric;
    return statistic->name;
}

static void describe(struct buffer *out, const char *name, enum statistic_kind kind, const char *help) {
    const char *ending = kind == STATISTIC_COUNTER ? "_total" : "";
    buffer_printf(out, "# HELP mayfly_%s%s %s\n# TYPE mayfly_%s%s %s\n", name, ending, help, name, ending,
                  kind == STATISTIC_COUNTER ? "counter" : "gauge");
}

static void append_numbers(struct buffer *out, const struct service_stats *stats) {
    struct statistic statistics[STATS_COUNT];
    stats_list(stats, statistics);
    for (const struct statistic *statistic = statistics; statistic < statistics + STATS_COUNT; statistic++) {
        if (statistic->kind == STATISTIC_TEXT) continue;
        describe(out, metric_name(statistic), statistic->kind, statistic->help);
        buffer_printf(out, "mayfly_%s%s ", metric_name(statistic),
                      statistic->kind == STATISTIC_COUNTER ? "_total" : "");
        if (strstr(statistic->name, "_microseconds")) {
            buffer_printf(out, "%.6f\n", (double)statistic->number / 1e6);
        } else {
            buffer_printf(out, "%" PRIu64 "\n", statistic->number);
        }
    }
}

static void append_labelled(struct buffer *out, const struct service_stats *stats) {
    static const char *const states[] = {"off", "ok", "saving", "loading", "failing"};
    describe(out, "database_items", STATISTIC_GAUGE, "Items held in each database.");
    for (size_t i = 0; i < STORE_DATABASES; i++)
        buffer_printf(out, "mayfly_database_items{database=\"%zu\"} %" PRIu64 "\n", i,
                      stats->store.database_items[i]);
    describe(out, "persistence_state", STATISTIC_GAUGE, "1 for the state that persistence is in.");
    for (size_t i = 0; i < COUNT_OF(states); i++)
        buffer_printf(out, "mayfly_persistence_state{state=\"%s\"} %d\n", states[i],
                      strcmp(states[i], service_persistence_state(stats)) == 0);
    describe(out, "info", STATISTIC_GAUGE, "The version and the eviction policy, as labels.");
    buffer_printf(out, "mayfly_info{version=\"" MAYFLY_VERSION "\",eviction=\"%s\"} 1\n",
                  service_eviction_name(stats->limits.eviction));
}

static void append_commands(struct buffer *out, struct service *service) {
    static const char *const metrics[COMMAND_FIGURES][2] = {
        [COMMAND_CALLS] = {"command_calls", "Calls of each command."},
        [COMMAND_NS] = {"command_duration_seconds", "Time in each command; that of quick ones is sampled."},
        [COMMAND_REJECTED] = {"command_rejected_calls", "Requests that were refused before they ran."},
        [COMMAND_FAILED] = {"command_failed_calls", "Calls that ran and answered with an error."},
    };
    struct command_report report;
    command_stats_report(&service->command_stats, &report);
    for (size_t figure = 0; figure < COMMAND_FIGURES; figure++) {
        describe(out, metrics[figure][0], STATISTIC_COUNTER, metrics[figure][1]);
        for (size_t i = 0; i < report.command_count; i++) {
            uint64_t number = report.commands[i].figures[figure];
            buffer_printf(out, "mayfly_%s_total{command=\"%s\"} ", metrics[figure][0],
                          report.commands[i].name);
            if (figure == COMMAND_NS) {
                buffer_printf(out, "%.9f\n", (double)number / 1e9);
            } else {
                buffer_printf(out, "%" PRIu64 "\n", number);
            }
        }
    }
    describe(out, "errors", STATISTIC_COUNTER, "Errors replied, by their code.");
    for (size_t i = 0; i < report.error_count; i++)
        buffer_printf(out, "mayfly_errors_total{code=\"%s\"} %" PRIu64 "\n", report.errors[i].code,
                      report.errors[i].count);
    buffer_free(&report.memory);
}

bool route_metrics(struct http_connection *connection, const struct url *url, struct refusal *refusal) {
    (void)url, (void)refusal;
    struct service_stats stats;
    struct buffer body = {0};
    service_get_stats(&connection->site->executor, &stats);
    append_numbers(&body, &stats);
    append_labelled(&body, &stats);
    append_commands(&body, connection->site->executor.service);
    respond_with(connection, "text/plain; version=0.0.4; charset=utf-8", &body);
    return true;
}

/* ---- FORECAST and TOP ---- */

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

static void advance_key_sample(struct http_connection *connection) {
    struct executor *executor = &connection->site->executor;
    executor_tick(executor);
    const struct key_sample_report *report = store_key_sample_advance(
        executor->access, CONTAINER_OF(connection->task, struct key_sample_task, task)->key_sample, SLICE_NS);
    if (!report) {
        http_connection_resume_after(connection, 0);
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

static void end_key_sample(struct http_connection *connection) {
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
    if (!http_connection_claim(connection, store_key_sample_bytes())) {
        respond_when_there_is_room(connection);
        return true;
    }
    struct key_sample_task *task = malloc(sizeof *task);
    if (!task) return refusal_for_memory(refusal);
    *task = (struct key_sample_task){{advance_key_sample, end_key_sample},
                                     store_key_sample_create(executor->access, rows)};
    connection->task = &task->task;
    if (!task->key_sample) return refusal_for_memory(refusal);
    advance_key_sample(connection);
    return true;
}
