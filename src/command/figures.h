/* The statistics under mayfly's own names, defined once for STATS and for HTTP. */
#pragma once

#include "command/service.h"
#include "protocol/reply.h"

enum figure_kind { FIGURE_GAUGE, FIGURE_COUNTER, FIGURE_TEXT };

struct figure {
    const char *name, *help;
    enum figure_kind kind;
    uint64_t number;
    const char *text; /* with FIGURE_TEXT; lives as long as the statistics */
};

enum { FIGURES_COUNT = 34 };

void figures_list(const struct service_stats *stats, struct figure figures[FIGURES_COUNT]);

/* All of them as one map. In line framing that is a JSON object. */
void figures_reply(struct reply *reply, const struct service_stats *stats);
