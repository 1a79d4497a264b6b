/* Gathers the daemon's statistics from its parts. stats_list gives them mayfly's own names, which STATS and
 * the HTTP routes share. */
#pragma once

#include "pubsub/near_caches.h"
#include "service/service.h"

struct service_stats {
    struct store_stats store;
    struct store_limits limits;
    struct clients_stats clients;
    struct near_cache_stats near_caches;
    uint64_t channels, patterns;
    uint64_t counters[SERVICE_COUNTER_COUNT];
    int64_t uptime_ms;
    uint64_t resident_bytes, commands_per_second;
    uint64_t old_password_clients, old_password_logins;
    uint64_t log_lines_dropped, log_lines_suppressed;
    bool persists;
    struct persist_status persist; /* all zeros unless `persists` */
};

void service_get_stats(struct executor *executor, struct service_stats *stats);
void service_reset_stats(struct service *service);

enum { RATE_SAMPLES = 16, RATE_INTERVAL_MS = 100 };

/* The latest readings of the number of commands. All zeros is a fresh one. */
struct rate_meter {
    struct rate_sample {
        int64_t at_ms;
        uint64_t commands;
    } samples[RATE_SAMPLES];
    size_t count;
};

/* Renews `commands_per_second`, over the last RATE_SAMPLES intervals. For one thread, about every interval.
 */
void service_measure_rate(struct service *service, struct rate_meter *meter, int64_t now_ms);

/* The policy's name, as the `eviction` setting spells it. */
const char *service_eviction_name(enum eviction eviction);

/* Explains a STORE_FULL, in words that complete an error message. */
const char *service_why_full(struct service *service);

/* "off", "loading", "failing", "saving" or "ok". */
const char *service_persistence_state(const struct service_stats *stats);

uint64_t service_compression_cpu_us(const struct service_stats *stats);

enum statistic_kind { STATISTIC_GAUGE, STATISTIC_COUNTER, STATISTIC_TEXT };

struct statistic {
    const char *name, *help;
    enum statistic_kind kind;
    uint64_t number;
    const char *text; /* for STATISTIC_TEXT; may point into the service_stats that were listed */
};

enum { STATS_COUNT = 45 };

void stats_list(const struct service_stats *stats, struct statistic statistics[STATS_COUNT]);
