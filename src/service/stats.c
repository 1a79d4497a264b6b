#include "service/stats.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/kernel_file.h"
#include "base/log.h"
#include "base/log_queue.h"
#include "base/version.h"

/* The process's resident set size, or 0 if /proc is not there. */
static uint64_t read_resident_bytes(void) {
    struct kernel_file sizes = kernel_file_read("/proc/self/statm");
    const char *second_field = strchr(sizes.text, ' ');
    return second_field ? strtoull(second_field, NULL, 10) * (uint64_t)sysconf(_SC_PAGESIZE) : 0;
}

void service_note_start(struct service *service) {
    struct runtime *runtime = &service->runtime;
    /* The store has had its secret from getrandom, so the call works here, and does not wait. */
    uint8_t random[RUN_ID_DIGITS / 2] = {0};
    if (getrandom(random, sizeof random, 0) < 0)
        log_warning("run_id is not random: the kernel gave no bytes");
    for (size_t i = 0; i < sizeof random; i++) snprintf(&runtime->run_id[2 * i], 3, "%02x", random[i]);

    struct store_stats store = {0};
    struct store_access *access = store_attach(service->store);
    if (access) {
        store_get_stats(access, &store);
        store_detach(access);
    }
    runtime->own_resident_bytes = size_excess(read_resident_bytes(), store.bytes);
}

void service_get_stats(struct executor *executor, struct service_stats *stats) {
    struct service *service = executor->service;
    *stats = (struct service_stats){
        .limits = store_get_limits(service->store),
        .clients = clients_get_stats(&service->clients),
        .near_caches = near_caches_get_stats(&service->broker),
        .channels = service->broker.router.topics.kinds[TOPIC_CHANNEL].count,
        .patterns = service->broker.router.topics.kinds[TOPIC_PATTERN].count,
        .uptime_ms = clock_monotonic_ms() - service->started_ms,
        .resident_bytes = read_resident_bytes(),
        .log_lines_dropped = log_queue_dropped_lines(),
        .log_lines_suppressed = log_suppressed_lines(),
        .old_password_clients = password_count_old_clients(&service->password, &service->clients),
        .old_password_logins = service->password.old_logins,
        .persists = service->persist != NULL,
    };
    for (size_t i = 0; i < RATE_COUNT; i++) stats->per_second[i] = service->runtime.per_second[i];
    if (service->persist) persist_get_status(service->persist, &stats->persist);
    store_get_stats(executor->access, &stats->store);
    counter_group_sum(&service->counters, stats->counters);
}

void service_reset_stats(struct service *service) {
    store_reset_counters(service->store);
    command_stats_reset(&service->command_stats);
    service->clients.closed_for_memory = 0;
    service->password.old_logins = service->password.wrong_guesses = 0;
    service->runtime.accept_pauses = service->runtime.accept_paused_us = 0;
    slowlog_reset_totals(&service->slowlog);
    counter_group_reset(&service->counters, SERVICE_COUNTER_COUNT);
}

/* A peak is forgotten after two to four seconds. */
static void retire_peaks(struct runtime *runtime, struct rate_meter *meter, int64_t now_ms) {
    enum { PEAK_WINDOW_MS = 2000 };
    if (now_ms < meter->peaks_retire_at_ms) return;
    meter->peaks_retire_at_ms = now_ms + PEAK_WINDOW_MS;
    runtime->input_bytes.previous = atomic_exchange(&runtime->input_bytes.current, 0);
    runtime->output_bytes.previous = atomic_exchange(&runtime->output_bytes.current, 0);
}

void service_measure_rate(struct service *service, struct rate_meter *meter, int64_t now_ms) {
    static const enum service_counter sources[RATE_COUNT] = {[RATE_COMMANDS] = SERVICE_COMMANDS,
                                                             [RATE_BYTES_IN] = SERVICE_BYTES_IN,
                                                             [RATE_BYTES_OUT] = SERVICE_BYTES_OUT};
    const struct rate_sample *latest = &meter->samples[(meter->count + RATE_SAMPLES - 1) % RATE_SAMPLES];
    if (meter->count && now_ms - latest->at_ms < RATE_INTERVAL_MS / 2) return;
    retire_peaks(&service->runtime, meter, now_ms);
    uint64_t counters[SERVICE_COUNTER_COUNT];
    counter_group_sum(&service->counters, counters);
    struct rate_sample sample = {.at_ms = now_ms};
    for (size_t i = 0; i < RATE_COUNT; i++) {
        sample.totals[i] = counters[sources[i]];
        if (sample.totals[i] < latest->totals[i]) meter->count = 0; /* the counters were reset */
    }
    struct rate_sample oldest = meter->samples[meter->count < RATE_SAMPLES ? 0 : meter->count % RATE_SAMPLES];
    for (size_t i = 0; i < RATE_COUNT; i++)
        service->runtime.per_second[i] = meter->count ? (sample.totals[i] - oldest.totals[i]) *
                                                            MS_PER_SECOND / (uint64_t)(now_ms - oldest.at_ms)
                                                      : 0;
    meter->samples[meter->count++ % RATE_SAMPLES] = sample;
}

const char *service_eviction_name(enum eviction eviction) {
    static const char *const names[] = {[EVICTION_ADAPTIVE] = "adaptive",
                                        [EVICTION_LRU] = "lru",
                                        [EVICTION_NONE] = "none",
                                        [EVICTION_VOLATILE_ADAPTIVE] = "volatile-adaptive",
                                        [EVICTION_VOLATILE_LRU] = "volatile-lru"};
    return names[eviction];
}

const char *service_why_full(struct service *service) {
    return store_get_limits(service->store).eviction == EVICTION_NONE
               ? "the cache is at max_memory or max_items, and eviction is none"
               : "the cache is at max_memory or max_items, and eviction keeps the items that have no "
                 "deadline";
}

const char *service_persistence_state(const struct service_stats *stats) {
    if (!stats->persists) return "off";
    if (stats->persist.loading) return "loading";
    if (stats->persist.failing) return "failing";
    return stats->persist.saving ? "saving" : "ok";
}

uint64_t service_unsaved_changes(const struct service_stats *stats) {
    return stats->store.counters[COUNTER_CHANGES] - stats->persist.changes_at_last_save;
}

uint64_t service_compression_cpu_us(const struct service_stats *stats) {
    const uint64_t *counters = stats->store.counters;
    return (counters[COUNTER_COMPRESSION_NS] + counters[COUNTER_DECOMPRESSION_NS]) / 1000;
}

static struct statistic gauge(const char *name, uint64_t number, const char *help) {
    return (struct statistic){name, help, STATISTIC_GAUGE, number, NULL};
}

static struct statistic counter(const char *name, uint64_t number, const char *help) {
    return (struct statistic){name, help, STATISTIC_COUNTER, number, NULL};
}

static struct statistic text(const char *name, const char *words, const char *help) {
    return (struct statistic){name, help, STATISTIC_TEXT, 0, words};
}

void stats_list(const struct service_stats *stats, struct statistic statistics[STATS_COUNT]) {
    const uint64_t *counters = stats->store.counters;
    const struct persist_status *disk = &stats->persist;
    const struct statistic list[] = {
        gauge("items", stats->store.items, "Items held, expired or not."),
        counter("hits", counters[COUNTER_HITS], "Reads that found a value."),
        counter("misses", counters[COUNTER_MISSES], "Reads that found none."),
        counter("evictions", counters[COUNTER_EVICTIONS], "Live items removed to stay within a limit."),
        counter("expirations", counters[COUNTER_EXPIRATIONS], "Expired items freed."),
        counter("writes", counters[COUNTER_WRITES], "Values stored."),
        gauge("bytes", stats->store.bytes, "Memory that counts against max_memory: items, index and slack."),
        gauge("max_memory", stats->limits.max_memory, "The memory limit in bytes; 0 is unlimited."),
        gauge("max_items", stats->limits.max_items, "The item limit; 0 is unlimited."),
        text("eviction", service_eviction_name(stats->limits.eviction), "The eviction policy."),
        gauge("compressed_items", stats->store.compressed_items, "Items whose value is compressed."),
        gauge("compression_saved_bytes", stats->store.saved_bytes, "How much longer those values are raw."),
        gauge("compression_dictionaries", stats->store.dictionaries, "Dictionaries held for them."),
        counter("compressions", counters[COUNTER_COMPRESSIONS], "Values compressed."),
        counter("decompressions", counters[COUNTER_DECOMPRESSIONS], "Values decompressed, as for a read."),
        counter("compression_cpu_microseconds", service_compression_cpu_us(stats),
                "CPU time spent on compressing, learning dictionaries and decompressing."),
        gauge("resident_bytes", stats->resident_bytes, "Memory that the whole process holds."),
        gauge("clients", stats->clients.connected, "Open connections."),
        gauge("client_bytes", stats->clients.held_bytes, "Memory that counts against max_client_buffers."),
        counter("connections", stats->counters[SERVICE_CONNECTIONS], "Connections accepted."),
        counter("rejected_connections", stats->counters[SERVICE_REJECTED_CONNECTIONS],
                "Connections turned away."),
        counter("clients_closed_for_memory", stats->clients.closed_for_memory,
                "Clients closed to stay within max_client_buffers."),
        counter("commands", stats->counters[SERVICE_COMMANDS], "Commands run."),
        counter("unknown_commands", stats->counters[SERVICE_UNKNOWN_COMMANDS],
                "Requests for commands that mayfly lacks; the log names them."),
        counter("received_bytes", stats->counters[SERVICE_BYTES_IN], "Bytes read from clients."),
        counter("sent_bytes", stats->counters[SERVICE_BYTES_OUT], "Bytes written to clients."),
        gauge("leases", stats->store.leases, "Leases that are out."),
        gauge("waiters", stats->store.waiters, "Callers waiting for a leased key."),
        counter("leases_granted", counters[COUNTER_LEASES_GRANTED], "Leases granted."),
        counter("stampedes_avoided", counters[COUNTER_STAMPEDES_AVOIDED],
                "Callers who got a value that another was computing."),
        gauge("subscribers", stats->clients.subscribers, "Connections that receive events."),
        counter("events_lost", stats->counters[SERVICE_EVENTS_LOST],
                "Events that slow subscribers were told they lost."),
        text("persistence", service_persistence_state(stats), "off, ok, saving, loading or failing."),
        text("persistence_error", disk->failing ? disk->last_error.text : "",
             "Why the last write to disk failed."),
        gauge("journal_abandoned", disk->journal_abandoned,
              "1 while changes are not being journaled at all."),
        gauge("last_save", (uint64_t)disk->last_save_unix_ms / MS_PER_SECOND,
              "Unix time of the snapshot on disk; 0 if there is none."),
        counter("saves", disk->saves, "Snapshots written."),
        counter("save_failures", disk->failures, "Writes to disk that failed."),
        gauge("disk_bytes", disk->snapshot_bytes + disk->journal_bytes,
              "The size of the snapshot and the journal."),
        gauge("old_password_clients", stats->old_password_clients,
              "Open connections that gave another password than the current one."),
        counter("old_password_logins", stats->old_password_logins,
                "Logins and HTTP requests with the second password of password_file."),
        counter("log_lines_dropped", stats->log_lines_dropped, "Lines that the log did not take."),
        counter("log_lines_suppressed", stats->log_lines_suppressed,
                "Lines left out of the log because many like them came."),
        gauge("uptime", (uint64_t)stats->uptime_ms / MS_PER_SECOND, "Seconds since the start."),
        text("version", MAYFLY_VERSION, "mayfly's version."),
    };
    _Static_assert(COUNT_OF(list) == STATS_COUNT, "STATS_COUNT is the length of this list");
    memcpy(statistics, list, sizeof list);
}
