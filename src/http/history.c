#include "http/history.h"

#include <inttypes.h>

#include "base/arithmetic.h"
#include "base/clock.h"

static uint64_t rate(uint64_t before, uint64_t now, uint64_t elapsed_ms) {
    uint64_t growth = now >= before ? now - before : now; /* the counters may have been reset */
    return (growth * MS_PER_SECOND + elapsed_ms / 2) / elapsed_ms;
}

void history_record(struct history *history, const struct service_stats *stats) {
    const uint64_t readings[SERIES_COUNT] = {
        [SERIES_COMMANDS] = stats->counters[SERVICE_COMMANDS],
        [SERIES_HITS] = stats->store.counters[COUNTER_HITS],
        [SERIES_MISSES] = stats->store.counters[COUNTER_MISSES],
        [SERIES_EVICTIONS] = stats->store.counters[COUNTER_EVICTIONS],
        [SERIES_EXPIRATIONS] = stats->store.counters[COUNTER_EXPIRATIONS],
        [SERIES_BYTES] = stats->store.bytes,
    };
    uint64_t elapsed_ms = (uint64_t)(stats->uptime_ms - history->last_uptime_ms);
    size_t intervals =
        size_min((elapsed_ms + HISTORY_INTERVAL_MS / 2) / HISTORY_INTERVAL_MS, HISTORY_SAMPLES);
    if (history->has_begun && intervals == 0) return;
    for (size_t i = 0; history->has_begun && i < intervals; i++) {
        uint64_t *sample = history->samples[history->sample_count++ % HISTORY_SAMPLES];
        for (size_t series = 0; series < SERIES_BYTES; series++)
            sample[series] = rate(history->last_readings[series], readings[series], elapsed_ms);
        sample[SERIES_BYTES] = readings[SERIES_BYTES];
    }
    memcpy(history->last_readings, readings, sizeof readings);
    history->last_uptime_ms = stats->uptime_ms;
    history->has_begun = true;
}

void history_append_json(const struct history *history, struct buffer *out) {
    static const char *const names[SERIES_COUNT] = {"commands",  "hits",        "misses",
                                                    "evictions", "expirations", "bytes"};
    uint64_t first = size_excess(history->sample_count, HISTORY_SAMPLES);
    buffer_printf(out, "{\"interval_ms\":%d,\"capacity\":%d", HISTORY_INTERVAL_MS, HISTORY_SAMPLES);
    for (size_t series = 0; series < SERIES_COUNT; series++) {
        buffer_printf(out, ",\"%s\":[", names[series]);
        for (uint64_t i = first; i < history->sample_count; i++)
            buffer_printf(out, "%s%" PRIu64, i > first ? "," : "",
                          history->samples[i % HISTORY_SAMPLES][series]);
        buffer_append_text(out, "]");
    }
    buffer_append_text(out, "}\n");
}
