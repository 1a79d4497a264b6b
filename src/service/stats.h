/* Gathers the daemon's statistics from its parts. stats_list gives them mayfly's own names, which STATS and
 * the HTTP routes share. */
#pragma once

#include "pubsub/broker.h"
#include "service/service.h"

struct service_stats {
    struct store_stats store;
    struct store_limits limits;
    struct clients_stats clients;
    struct near_cache_stats near_caches;
    uint64_t channels, patterns;
    uint64_t counters[SERVICE_COUNTER_COUNT];
    int64_t uptime_ms;
    uint64_t resident_bytes;
    uint64_t per_second[RATE_COUNT];
    uint64_t old_password_clients, old_password_logins;
    uint64_t log_lines_dropped, log_lines_suppressed;
    bool persists;
    struct persist_status persist; /* all zeros unless `persists` */
};

/* Call once, before any client is served. Gives the run its id, and measures the process's own memory. */
void service_note_start(struct service *service);

void service_get_stats(struct executor *executor, struct service_stats *stats);
void service_reset_stats(struct service *service);

enum { RATE_SAMPLES = 16, RATE_INTERVAL_MS = 100 };

/* A ring of the latest readings of the counters that have a rate. All zeros is an empty one. */
struct rate_meter {
    struct rate_sample {
        int64_t at_ms;
        uint64_t totals[RATE_COUNT];
    } samples[RATE_SAMPLES];
    size_t count;
    int64_t peaks_retire_at_ms;
};

/* Updates the runtime's rates, which are averages over the last RATE_SAMPLES readings, and lets its recent
 * peaks age. One thread calls this about every RATE_INTERVAL_MS. */
void service_measure_rate(struct service *service, struct rate_meter *meter, int64_t now_ms);

/* The policy's name, as the `eviction` setting spells it. */
const char *service_eviction_name(enum eviction eviction);

/* Explains a STORE_FULL, in words that complete an error message. */
const char *service_why_full(struct service *service);

/* "off", "loading", "failing", "saving" or "ok". */
const char *service_persistence_state(const struct service_stats *stats);

/* The changes since the last snapshot, or since the start if there is none. */
uint64_t service_unsaved_changes(const struct service_stats *stats);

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
