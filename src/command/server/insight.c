/* Commands that describe the traffic: FORECAST, TOP and SLOWLOG. */
#include "command/server/insight.h"

#include <stdio.h>
#include <stdlib.h>

#include "command/operation.h"
#include "command/server/handlers.h"

static void reply_count(struct reply *reply, const char *field, uint64_t count) {
    reply_word(reply, field);
    reply_integer(reply, (int64_t)count);
}

static void reply_share(struct reply *reply, const char *field, double share) {
    enum { WHOLE = 10000 };
    char digits[NUMBER_MAX_DIGITS];
    int parts = (int)(double_min(share, 1) * WHOLE + 0.5);
    snprintf(digits, sizeof digits, "%d.%04d", parts / WHOLE, parts % WHOLE);
    reply_word(reply, field);
    reply_decimal(reply, bytes_of(digits));
}

/* ---- FORECAST ---- */

const char *insight_why_no_forecast(enum forecast_result result) {
    if (result == FORECAST_OFF) return "insight is off; CONFIG SET insight on starts it";
    if (result == FORECAST_NO_LIMIT)
        return "there is no limit to forecast for, since max_memory is unlimited";
    return "there has been too little traffic for a forecast; ask again after more reads";
}

void insight_reply_forecast(struct reply *reply, const struct forecast_point points[FORECAST_POINTS]) {
    reply_array(reply, FORECAST_POINTS);
    for (size_t i = 0; i < FORECAST_POINTS; i++) {
        reply_map(reply, 2);
        reply_count(reply, "max_memory", points[i].max_memory);
        reply_share(reply, "hit_ratio", points[i].hit_ratio);
    }
}

void command_forecast(struct call *call) {
    struct forecast_point points[FORECAST_POINTS];
    enum forecast_result result = store_forecast(call->access, points);
    if (call_require(call, result == FORECAST_OK, insight_why_no_forecast(result)))
        insight_reply_forecast(call->reply, points);
}

/* ---- TOP ---- */

void insight_reply_prefixes(struct reply *reply, const struct key_sample_report *report,
                            struct name_writer names) {
    static const char *const fields[] = {[PREFIX_ITEMS] = "items",
                                         [PREFIX_BYTES] = "bytes",
                                         [PREFIX_HITS] = "hits",
                                         [PREFIX_MISSES] = "misses",
                                         [PREFIX_EVICTIONS] = "evictions"};
    const struct top_prefixes *top = &report->prefixes;
    reply_array(reply, top->count);
    for (const struct prefix *row = top->rows; row < top->rows + top->count; row++) {
        const double *counts = row->counts.of;
        reply_map(reply, names.entries + COUNT_OF(fields) + 2);
        names.write(reply, "prefix", (struct bytes){row->name, row->length});
        reply_count(reply, "database", row->database);
        for (size_t i = 0; i < COUNT_OF(fields); i++)
            reply_count(reply, fields[i], (uint64_t)(counts[i] + 0.5));
        reply_share(reply, "without_deadline",
                    counts[PREFIX_WITHOUT_DEADLINE] / double_max(counts[PREFIX_ITEMS], 1));
    }
}

static void reply_top_keys(struct reply *reply, const struct top_keys *top, bool are_items,
                           struct name_writer names) {
    reply_array(reply, top->count);
    for (const struct top_key *row = top->rows; row < top->rows + top->count; row++) {
        bool is_cut = row->length > TOP_KEY_BYTES;
        reply_map(reply, names.entries + 2 + are_items + is_cut);
        names.write(reply, "key", top_key_name(row));
        if (is_cut) reply_count(reply, "key_length", row->length);
        reply_count(reply, "database", row->database);
        if (are_items) {
            reply_word(reply, "type");
            reply_word(reply, item_type_name(row->type));
        }
        reply_count(reply, are_items ? "bytes" : "requests", row->amount);
    }
}

void insight_reply_keys(struct reply *reply, const struct key_sample_report *report,
                        struct name_writer names) {
    reply_map(reply, 2);
    reply_word(reply, "hottest");
    reply_top_keys(reply, &report->hottest, false, names);
    reply_word(reply, "largest");
    reply_top_keys(reply, &report->largest, true, names);
}

struct top_task {
    struct task task;
    struct store_key_sample *key_sample;
    void (*finish)(struct reply *reply, const struct key_sample_report *report, struct name_writer names);
};

static void write_name(struct reply *reply, const char *field, struct bytes name) {
    reply_word(reply, field);
    reply_string(reply, name);
}

static enum session_status step_top(struct session *session, struct task *task, struct session_turn *turn) {
    (void)turn;
    struct top_task *top = CONTAINER_OF(task, struct top_task, task);
    const struct key_sample_report *report =
        store_key_sample_advance(session->executor->access, top->key_sample, SLICE_NS);
    if (report) top->finish(&task->reply, report, (struct name_writer){1, write_name});
    return report ? SESSION_IDLE : SESSION_BUSY;
}

static void end_top(struct session *session, struct task *task) {
    (void)session;
    struct top_task *top = CONTAINER_OF(task, struct top_task, task);
    free(top->key_sample);
    free(top);
}

static bool read_rows(const struct call *call, int64_t *rows) {
    if (call->count > 3) return call_fail_syntax(call, 3);
    if (call->count == 3 && !call_integer(call, 2, rows)) return false;
    if (*rows >= 1 && *rows <= TOP_MOST_ROWS) return true;
    reply_error(call->reply, "ERR the count must be from 1 to %d", TOP_MOST_ROWS);
    return false;
}

void command_top(struct call *call) {
    int64_t rows = TOP_USUAL_ROWS;
    if (!read_rows(call, &rows) ||
        !call_require(call, call->options->insight, insight_why_no_forecast(FORECAST_OFF)))
        return;
    struct top_task *top = malloc(sizeof *top);
    struct store_key_sample *key_sample = top ? store_key_sample_create(call->access, (size_t)rows) : NULL;
    if (!key_sample) {
        free(top);
        call_fail_memory(call);
        return;
    }
    *top = (struct top_task){
        .task = {.step = step_top, .end = end_top, .held_bytes = store_key_sample_bytes()},
        .key_sample = key_sample,
        .finish = call_has_word(call, 1, "keys") ? insight_reply_keys : insight_reply_prefixes};
    call_start_task(call, &top->task);
}

/* ---- SLOWLOG ---- */

enum { USUAL_ENTRIES_SHOWN = 10 };

void command_slowlog_get(struct call *call) {
    int64_t wanted = USUAL_ENTRIES_SHOWN;
    if (call->count > 3) {
        call_fail_syntax(call, 3);
        return;
    }
    if (call->count == 3 && (!number_parse(call->arguments[2], &wanted) || wanted < -1)) {
        reply_error(call->reply, "ERR count should be greater than or equal to -1");
        return;
    }
    slowlog_reply(&call->service->slowlog, call->reply, (size_t)wanted);
}

void command_slowlog_len(struct call *call) {
    reply_integer(call->reply, (int64_t)slowlog_count(&call->service->slowlog));
}

void command_slowlog_reset(struct call *call) {
    slowlog_clear(&call->service->slowlog);
    reply_ok(call->reply);
}
