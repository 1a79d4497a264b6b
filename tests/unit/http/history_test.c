#include <criterion/criterion.h>

#include "http/history.h"

static void record(struct history *history, int64_t uptime_ms, uint64_t commands) {
    history_record(history,
                   &(struct service_stats){.uptime_ms = uptime_ms, .counters[SERVICE_COMMANDS] = commands});
}

static bool shows(const struct history *history, const char *part) {
    struct buffer out = {0};
    history_append_json(history, &out);
    bool found = memmem(buffer_contents(&out).data, buffer_length(&out), part, strlen(part));
    buffer_free(&out);
    return found;
}

Test(http_history, gives_rates_across_stalls_and_resets) {
    static struct history history;
    record(&history, 5000, 1000);
    cr_assert(shows(&history, "\"commands\":[]"));
    record(&history, 6000, 1010);
    record(&history, 9000, 1100);
    record(&history, 9000, 1100);
    record(&history, 10000, 7);
    cr_assert(shows(&history, "\"commands\":[10,30,30,30,7]"));
}

Test(http_history, keeps_the_latest) {
    static struct history history;
    uint64_t total = 0;
    for (uint64_t second = 0; second <= HISTORY_SAMPLES + 2; second++)
        record(&history, (int64_t)second * 1000, total += second);
    cr_assert(shows(&history, "\"commands\":[3,4,") && shows(&history, ",301,302]"));
}
