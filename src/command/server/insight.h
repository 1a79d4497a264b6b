/* The replies of FORECAST and TOP, which the dashboard gets too. */
#pragma once

#include "protocol/reply.h"
#include "store/insight.h"

enum { TOP_USUAL_ROWS = 20 };

/* For any result but FORECAST_OK. */
const char *insight_why_no_forecast(enum forecast_result result);

void insight_reply_forecast(struct reply *reply, const struct forecast_point points[FORECAST_POINTS]);

/* Writes the map's entries that name a key or a prefix. */
struct name_writer {
    size_t entries;
    void (*write)(struct reply *reply, const char *field, struct bytes name);
};

void insight_reply_prefixes(struct reply *reply, const struct key_sample_report *report,
                            struct name_writer names);
void insight_reply_keys(struct reply *reply, const struct key_sample_report *report,
                        struct name_writer names);
