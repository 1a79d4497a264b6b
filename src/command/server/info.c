/* STATS, INFO and TIME. INFO gives the statistics under Redis's names, where they mean the same. */
#include <inttypes.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/version.h"
#include "command/server/handlers.h"
#include "command/server/scripts.h"
#include "service/stats.h"

struct report {
    struct buffer text;
    struct service_stats stats;
    struct scripts_stats scripts;
    struct command_report commands;
    const struct service_options *options;
    const struct session *session;
};

static void put_number(struct report *report, const char *name, uint64_t number) {
    buffer_printf(&report->text, "%s:%" PRIu64 "\r\n", name, number);
}

static void put_word(struct report *report, const char *name, const char *word) {
    buffer_printf(&report->text, "%s:%s\r\n", name, word);
}

static void put_size(struct report *report, const char *name, uint64_t bytes) {
    put_number(report, name, bytes);
    unsigned power = bytes ? floor_log2(bytes) / 10 : 0;
    buffer_printf(&report->text, "%s_human:%.*f%c\r\n", name, power ? 2 : 0,
                  (double)bytes / (double)((uint64_t)1 << 10 * power), "BKMGTPE"[power]);
}

static void report_server(struct report *report) {
    uint64_t uptime_seconds = (uint64_t)report->stats.uptime_ms / MS_PER_SECOND;
    bool mimics_redis = report->session->mimics_redis;
    put_word(report, "redis_version", mimics_redis ? MAYFLY_REDIS_PORT_VERSION : MAYFLY_REDIS_VERSION);
    put_word(report, "mayfly_version", MAYFLY_VERSION);
    put_word(report, "redis_mode", "standalone");
    put_number(report, "arch_bits", 8 * sizeof(void *));
    put_number(report, "process_id", (uint64_t)getpid());
    put_number(report, "tcp_port", mimics_redis ? report->options->redis_port : report->options->port);
    put_number(report, "threads", report->options->threads);
    put_number(report, "uptime_in_seconds", uptime_seconds);
    put_number(report, "uptime_in_days", uptime_seconds / (24 * 3600));
}

static void report_clients(struct report *report) {
    put_number(report, "connected_clients", report->stats.clients.connected);
    put_number(report, "maxclients", report->options->max_clients);
    put_number(report, "old_password_clients", report->stats.old_password_clients);
    put_number(report, "blocked_clients", report->stats.store.waiters);
    put_number(report, "pubsub_clients", report->stats.clients.subscribers);
    put_number(report, "tracking_clients", report->stats.near_caches.clients);
}

static void report_memory(struct report *report) {
    static const char *const policies[] = {[EVICTION_ADAPTIVE] = "allkeys-lfu",
                                           [EVICTION_LRU] = "allkeys-lru",
                                           [EVICTION_NONE] = "noeviction",
                                           [EVICTION_VOLATILE_ADAPTIVE] = "volatile-lfu",
                                           [EVICTION_VOLATILE_LRU] = "volatile-lru"};
    put_size(report, "used_memory", report->stats.store.bytes);
    put_size(report, "used_memory_rss", report->stats.resident_bytes);
    put_size(report, "used_memory_peak", report->stats.store.peak_bytes);
    put_size(report, "maxmemory", report->stats.limits.max_memory);
    put_word(report, "maxmemory_policy", policies[report->stats.limits.eviction]);
    put_number(report, "compressed_items", report->stats.store.compressed_items);
    put_number(report, "compression_saved_bytes", report->stats.store.saved_bytes);
    put_number(report, "compression_dictionaries", report->stats.store.dictionaries);
    put_number(report, "compression_cpu_microseconds", service_compression_cpu_us(&report->stats));
    put_size(report, "used_memory_lua", report->scripts.lua_bytes);
    put_number(report, "number_of_cached_scripts", report->scripts.cached);
    put_number(report, "mem_clients_normal", report->stats.clients.held_bytes);
}

static void report_persistence(struct report *report) {
    const struct persist_status *disk = &report->stats.persist;
    bool journals = report->stats.persists && disk->sync == SYNC_IMMEDIATE;
    put_number(report, "loading", disk->loading);
    put_word(report, "persistence", service_persistence_state(&report->stats));
    if (disk->failing) put_word(report, "persistence_error", disk->last_error.text);
    put_number(report, "rdb_changes_since_last_save",
               report->stats.store.counters[COUNTER_CHANGES] - disk->changes_at_last_save);
    put_number(report, "rdb_bgsave_in_progress", disk->saving);
    put_number(report, "rdb_last_save_time", (uint64_t)disk->last_save_unix_ms / MS_PER_SECOND);
    put_word(report, "rdb_last_bgsave_status", disk->failing ? "err" : "ok");
    put_number(report, "rdb_last_bgsave_time_sec", (uint64_t)disk->last_save_took_ms / MS_PER_SECOND);
    put_number(report, "rdb_saves", disk->saves);
    put_number(report, "aof_enabled", journals);
    put_word(report, "aof_last_write_status", journals && disk->failing ? "err" : "ok");
    if (journals) put_number(report, "journal_abandoned", disk->journal_abandoned);
    if (journals) put_number(report, "aof_current_size", disk->journal_bytes);
}

static void report_stats(struct report *report) {
    const struct service_stats *stats = &report->stats;
    put_number(report, "total_connections_received", stats->counters[SERVICE_CONNECTIONS]);
    put_number(report, "total_commands_processed", stats->counters[SERVICE_COMMANDS]);
    put_number(report, "instantaneous_ops_per_sec", stats->commands_per_second);
    put_number(report, "unknown_commands", stats->counters[SERVICE_UNKNOWN_COMMANDS]);
    put_number(report, "total_net_input_bytes", stats->counters[SERVICE_BYTES_IN]);
    put_number(report, "total_net_output_bytes", stats->counters[SERVICE_BYTES_OUT]);
    put_number(report, "rejected_connections", stats->counters[SERVICE_REJECTED_CONNECTIONS]);
    put_number(report, "old_password_logins", stats->old_password_logins);
    put_number(report, "log_lines_dropped", stats->log_lines_dropped);
    put_number(report, "log_lines_suppressed", stats->log_lines_suppressed);
    put_number(report, "expired_keys", stats->store.counters[COUNTER_EXPIRATIONS]);
    put_number(report, "evicted_keys", stats->store.counters[COUNTER_EVICTIONS]);
    put_number(report, "evicted_clients", stats->clients.closed_for_memory);
    put_number(report, "evicted_scripts", report->scripts.evicted);
    put_number(report, "keyspace_hits", stats->store.counters[COUNTER_HITS]);
    put_number(report, "keyspace_misses", stats->store.counters[COUNTER_MISSES]);
    put_number(report, "pubsub_channels", stats->channels);
    put_number(report, "pubsub_patterns", stats->patterns);
    put_number(report, "tracking_total_keys", stats->near_caches.keys);
    put_number(report, "tracking_total_items", stats->near_caches.readings);
    put_number(report, "tracking_total_prefixes", stats->near_caches.prefixes);
    uint64_t errors = 0;
    for (size_t i = 0; i < report->commands.error_count; i++) errors += report->commands.errors[i].count;
    put_number(report, "total_error_replies", errors);
    put_number(report, "stampedes_avoided", stats->store.counters[COUNTER_STAMPEDES_AVOIDED]);
}

static void report_replication(struct report *report) {
    put_word(report, "role", "master");
    put_number(report, "connected_slaves", 0);
}

static void report_cpu(struct report *report) {
    struct rusage usage = {0};
    getrusage(RUSAGE_SELF, &usage);
    buffer_printf(&report->text, "used_cpu_sys:%ld.%06ld\r\nused_cpu_user:%ld.%06ld\r\n",
                  usage.ru_stime.tv_sec, usage.ru_stime.tv_usec, usage.ru_utime.tv_sec,
                  usage.ru_utime.tv_usec);
}

static void report_commands(struct report *report) {
    for (size_t i = 0; i < report->commands.command_count; i++) {
        const struct command_total *command = &report->commands.commands[i];
        uint64_t calls = command->figures[COMMAND_CALLS], ns = command->figures[COMMAND_NS];
        buffer_printf(&report->text,
                      "cmdstat_%s:calls=%" PRIu64 ",usec=%" PRIu64
                      ",usec_per_call=%.2f,rejected_calls=%" PRIu64 ",failed_calls=%" PRIu64 "\r\n",
                      command->name, calls, ns / 1000, calls ? (double)ns / 1000 / (double)calls : 0,
                      command->figures[COMMAND_REJECTED], command->figures[COMMAND_FAILED]);
    }
}

static void report_errors(struct report *report) {
    for (size_t i = 0; i < report->commands.error_count; i++)
        buffer_printf(&report->text, "errorstat_%s:count=%" PRIu64 "\r\n", report->commands.errors[i].code,
                      report->commands.errors[i].count);
}

static void report_cluster(struct report *report) {
    put_number(report, "cluster_enabled", 0);
}

static void report_keyspace(struct report *report) {
    const struct store_stats *store = &report->stats.store;
    for (int i = 0; i < STORE_DATABASES; i++)
        if (store->database_items[i])
            buffer_printf(&report->text, "db%d:keys=%" PRIu64 ",expires=%" PRIu64 ",avg_ttl=0\r\n", i,
                          store->database_items[i], store->database_deadlines[i]);
}

static bool is_asked_for(const struct call *call, const char *section, bool is_default) {
    for (size_t i = 1; i < call->count; i++)
        if (call_has_word(call, i, section) || call_has_word(call, i, "all") ||
            (is_default && call_has_word(call, i, "default")) || call_has_word(call, i, "everything"))
            return true;
    return is_default && call->count == 1;
}

void command_info(struct call *call) {
    static const struct {
        const char *title;
        void (*write)(struct report *report);
    } sections[] = {
        {"Server", report_server},     {"Clients", report_clients},
        {"Memory", report_memory},     {"Persistence", report_persistence},
        {"Stats", report_stats},       {"Replication", report_replication},
        {"CPU", report_cpu},           {"Commandstats", report_commands},
        {"Errorstats", report_errors}, {"Cluster", report_cluster},
        {"Keyspace", report_keyspace},
    };
    struct report report = {.options = call->options, .session = call->session};
    report.scripts = scripts_get_stats(call->service);
    service_get_stats(call->session->executor, &report.stats);
    command_stats_report(&call->service->command_stats, &report.commands);
    for (size_t i = 0; i < COUNT_OF(sections); i++) {
        if (!is_asked_for(call, sections[i].title, sections[i].write != report_commands)) continue;
        buffer_printf(&report.text, "%s# %s\r\n", buffer_length(&report.text) ? "\r\n" : "",
                      sections[i].title);
        sections[i].write(&report);
    }
    buffer_free(&report.commands.memory);
    call_reply_text(call, &report.text);
}

void command_time(struct call *call) {
    struct timespec now = call->script_time ? *call->script_time : (struct timespec){0};
    if (now.tv_sec == 0) clock_gettime(CLOCK_REALTIME, &now);
    if (call->script_time) *call->script_time = now;
    char digits[NUMBER_MAX_DIGITS];
    reply_array(call->reply, 2);
    reply_string(call->reply, (struct bytes){digits, number_format(digits, now.tv_sec)});
    reply_string(call->reply, (struct bytes){digits, number_format(digits, now.tv_nsec / 1000)});
}

void command_stats(struct call *call) {
    struct service_stats stats;
    struct statistic statistics[STATS_COUNT];
    service_get_stats(call->session->executor, &stats);
    stats_list(&stats, statistics);
    reply_map(call->reply, STATS_COUNT);
    for (const struct statistic *each = statistics; each < statistics + STATS_COUNT; each++) {
        reply_word(call->reply, each->name);
        if (each->kind == STATISTIC_TEXT) {
            reply_word(call->reply, each->text);
        } else {
            reply_integer(call->reply, (int64_t)each->number);
        }
    }
}
