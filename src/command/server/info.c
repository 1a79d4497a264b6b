/* The commands that describe the daemon: STATS in mayfly's own words, INFO and MEMORY STATS in Redis's, and
 * TIME.
 *
 * Monitors raise an alarm when a field is missing. So INFO has each of Redis's fields that can be given a
 * true value, including the counts of things that never happen here, such as forks. It leaves out only what
 * mayfly does not measure. */
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/utsname.h>
#include <time.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/version.h"
#include "command/server/handlers.h"
#include "command/server/scripts.h"
#include "service/stats.h"

enum { USUAL_INFO_BYTES = 8192 };

struct report {
    struct buffer text;
    struct service_stats stats;
    struct scripts_stats scripts;
    struct command_report commands;
    const struct service_options *options;
    const struct session *session;
    struct service *service;
};

static void put_field(struct report *report, const char *name, struct bytes value) {
    buffer_append_text(&report->text, name);
    buffer_append_text(&report->text, ":");
    buffer_append_bytes(&report->text, value);
    buffer_append_text(&report->text, "\r\n");
}

static void put_word(struct report *report, const char *name, const char *word) {
    put_field(report, name, bytes_of(word));
}

static void put_number(struct report *report, const char *name, uint64_t number) {
    char digits[NUMBER_MAX_DIGITS];
    put_field(report, name, (struct bytes){digits, number_format_unsigned(digits, number)});
}

static void put_signed(struct report *report, const char *name, int64_t number) {
    char digits[NUMBER_MAX_DIGITS];
    put_field(report, name, (struct bytes){digits, number_format(digits, number)});
}

static void append_number(struct report *report, uint64_t number) {
    char digits[NUMBER_MAX_DIGITS];
    buffer_append(&report->text, digits, number_format_unsigned(digits, number));
}

/* With two decimals. printf's %f would take a third of INFO's time. */
static void put_decimal(struct report *report, const char *name, double number, const char *unit) {
    uint64_t hundredths = (uint64_t)(100 * number + 0.5);
    char fraction[] = {'.', (char)('0' + hundredths / 10 % 10), (char)('0' + hundredths % 10)};
    buffer_append_text(&report->text, name);
    buffer_append_text(&report->text, ":");
    append_number(report, hundredths / 100);
    buffer_append(&report->text, fraction, sizeof fraction);
    buffer_append_text(&report->text, unit);
    buffer_append_text(&report->text, "\r\n");
}

/* `names` has a blank after each name. */
static void put_zeros(struct report *report, const char *names) {
    for (const char *end; (end = strchr(names, ' ')); names = end + 1) {
        buffer_append(&report->text, names, (size_t)(end - names));
        buffer_append_text(&report->text, ":0\r\n");
    }
}

static void put_size(struct report *report, const char *name, uint64_t bytes) {
    put_number(report, name, bytes);
    unsigned power = bytes ? floor_log2(bytes) / 10 : 0;
    buffer_append_text(&report->text, name);
    if (power) {
        put_decimal(report, "_human", (double)bytes / (double)((uint64_t)1 << 10 * power),
                    (char[]){"BKMGTPE"[power], '\0'});
    } else {
        buffer_append_text(&report->text, "_human:");
        append_number(report, bytes);
        buffer_append_text(&report->text, "B\r\n");
    }
}

static double ratio(uint64_t part, uint64_t whole) {
    return whole ? (double)part / (double)whole : 0;
}

static void report_build(struct report *report) {
    struct utsname system = {0};
    uname(&system);
    put_word(report, "server_name", "mayfly");
    put_word(report, "redis_git_sha1", "00000000");
    put_zeros(report, "redis_git_dirty ");
    buffer_printf(&report->text, "os:%s %s %s\r\n", system.sysname, system.release, system.machine);
    put_number(report, "arch_bits", 8 * sizeof(void *));
    put_word(report, "monotonic_clock", "POSIX clock_gettime");
    put_word(report, "multiplexing_api", "epoll");
    put_word(report, "atomicvar_api", "c11-builtin");
    buffer_printf(&report->text, "gcc_version:%d.%d.%d\r\n", __GNUC__, __GNUC_MINOR__, __GNUC_PATCHLEVEL__);
}

static void report_process(struct report *report) {
    const struct runtime *runtime = &report->service->runtime;
    char path[PATH_MAX];
    ssize_t length = readlink("/proc/self/exe", path, sizeof path);
    put_number(report, "process_id", (uint64_t)getpid());
    put_word(report, "process_supervised", runtime->is_supervised ? "systemd" : "no");
    put_word(report, "run_id", runtime->run_id);
    put_field(report, "executable", (struct bytes){path, length > 0 ? (size_t)length : 0});
    put_word(report, "config_file", runtime->config_path ? runtime->config_path : "");
}

static void report_server(struct report *report) {
    uint64_t uptime_seconds = (uint64_t)report->stats.uptime_ms / MS_PER_SECOND;
    bool mimics_redis = report->session->mimics_redis;
    put_word(report, "redis_version", mimics_redis ? MAYFLY_REDIS_PORT_VERSION : MAYFLY_REDIS_VERSION);
    put_word(report, "mayfly_version", MAYFLY_VERSION);
    put_word(report, "redis_mode", "standalone");
    put_word(report, "server_mode", "standalone");
    report_build(report);
    report_process(report);
    put_number(report, "tcp_port", mimics_redis ? report->options->redis_port : report->options->port);
    put_number(report, "threads", report->options->threads);
    put_number(report, "io_threads_active", report->options->threads > 1);
    /* Redis's hz is how often it looks for expired keys. */
    int64_t sweep_ms = report->options->sweep_interval_ms;
    put_signed(report, "hz", sweep_ms ? MS_PER_SECOND / sweep_ms : 0);
    put_signed(report, "configured_hz", sweep_ms ? MS_PER_SECOND / sweep_ms : 0);
    int64_t unix_us = (clock_monotonic_ns() + clock_unix_offset_ms() * NS_PER_MS) / 1000;
    put_signed(report, "server_time_usec", unix_us);
    put_signed(report, "lru_clock", unix_us / 1000 / MS_PER_SECOND % (1 << 24)); /* the time's low 24 bits */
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
    put_number(report, "clients_in_timeout_table", report->stats.store.waiters);
    put_number(report, "watching_clients", report->service->runtime.watching_clients);
    put_number(report, "total_watched_keys", report->stats.store.watches);
    put_number(report, "client_recent_max_input_buffer",
               recent_peak_read(&report->service->runtime.input_bytes));
    put_number(report, "client_recent_max_output_buffer",
               recent_peak_read(&report->service->runtime.output_bytes));
    put_word(report, "paused_reason", "none");
    put_word(report, "paused_actions", "none");
    put_zeros(report, "paused_timeout_milliseconds cluster_connections total_blocking_keys_on_nokey ");
}

/* The memory that the daemon can account for: the store, which is all that `used_memory` counts, and what
 * lies outside the store, namely the process as it started, clients and scripts. Fragmentation is the
 * resident memory beyond this. Measured against `used_memory` alone, a small cache would always look badly
 * fragmented. */
static uint64_t accounted_bytes(const struct report *report) {
    return report->stats.store.bytes + report->service->runtime.own_resident_bytes +
           report->stats.clients.held_bytes + report->scripts.lua_bytes + report->scripts.source_bytes;
}

static void put_excess(struct report *report, const char *name, uint64_t held, uint64_t needed) {
    buffer_append_text(&report->text, name);
    put_decimal(report, "_ratio", ratio(held, needed), "");
    buffer_append_text(&report->text, name);
    put_signed(report, "_bytes", (int64_t)(held - needed));
}

/* Like a Redis without jemalloc, mayfly cannot say where the excess lies, and puts it all down to the
 * allocator. */
static void report_fragmentation(struct report *report) {
    uint64_t accounted = accounted_bytes(report), resident = report->stats.resident_bytes;
    put_excess(report, "mem_fragmentation", resident, accounted);
    put_word(report, "mem_allocator", "mayfly");
    put_number(report, "allocator_allocated", accounted);
    put_number(report, "allocator_active", resident);
    put_number(report, "allocator_resident", resident);
    put_excess(report, "allocator_frag", resident, accounted);
    put_excess(report, "allocator_rss", resident, resident);
    put_excess(report, "rss_overhead", resident, resident);
}

static void report_memory(struct report *report) {
    static const char *const policies[] = {[EVICTION_ADAPTIVE] = "allkeys-lfu",
                                           [EVICTION_LRU] = "allkeys-lru",
                                           [EVICTION_NONE] = "noeviction",
                                           [EVICTION_VOLATILE_ADAPTIVE] = "volatile-lfu",
                                           [EVICTION_VOLATILE_LRU] = "volatile-lru"};
    const struct store_stats *store = &report->stats.store;
    put_size(report, "used_memory", report->stats.store.bytes);
    put_size(report, "used_memory_rss", report->stats.resident_bytes);
    put_size(report, "used_memory_peak", report->stats.store.peak_bytes);
    put_decimal(report, "used_memory_peak_perc", 100 * ratio(store->bytes, store->peak_bytes), "%");
    put_number(report, "used_memory_startup", report->service->runtime.own_resident_bytes);
    put_number(report, "used_memory_overhead", size_excess(store->bytes, store->dataset_bytes));
    put_number(report, "used_memory_dataset", store->dataset_bytes);
    put_decimal(report, "used_memory_dataset_perc", 100 * ratio(store->dataset_bytes, store->bytes), "%");
    put_size(report, "total_system_memory",
             (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE));
    put_size(report, "maxmemory", report->stats.limits.max_memory);
    put_word(report, "maxmemory_policy", policies[report->stats.limits.eviction]);
    put_number(report, "compressed_items", report->stats.store.compressed_items);
    put_number(report, "compression_saved_bytes", report->stats.store.saved_bytes);
    put_number(report, "compression_dictionaries", report->stats.store.dictionaries);
    put_number(report, "compression_cpu_microseconds", service_compression_cpu_us(&report->stats));
    put_size(report, "used_memory_lua", report->scripts.lua_bytes);
    put_number(report, "used_memory_vm_eval", report->scripts.lua_bytes);
    put_size(report, "used_memory_vm_total", report->scripts.lua_bytes);
    put_number(report, "used_memory_scripts_eval", report->scripts.source_bytes);
    put_size(report, "used_memory_scripts", report->scripts.source_bytes);
    put_number(report, "number_of_cached_scripts", report->scripts.cached);
    put_number(report, "mem_clients_normal", report->stats.clients.held_bytes);
    put_number(report, "lazyfree_pending_objects", store->garbage_pieces);
    report_fragmentation(report);
    put_zeros(report,
              "number_of_functions number_of_libraries used_memory_functions used_memory_vm_functions "
              "mem_not_counted_for_evict mem_replication_backlog mem_total_replication_buffers "
              "mem_clients_slaves mem_cluster_links active_defrag_running ");
}

/* Under `immediate`, a snapshot starts the journal afresh, which is what Redis calls a rewrite. */
static void report_journal(struct report *report, const struct persist_status *disk, int64_t saving_seconds) {
    bool journals = report->stats.persists && disk->sync == SYNC_IMMEDIATE;
    put_number(report, "aof_enabled", journals);
    put_word(report, "aof_last_write_status", journals && disk->failing ? "err" : "ok");
    put_word(report, "aof_last_bgrewrite_status", journals && disk->failing ? "err" : "ok");
    put_number(report, "aof_rewrite_in_progress", journals && disk->saving);
    put_number(report, "aof_rewrites", journals ? disk->saves : 0);
    put_number(report, "aof_rewrites_consecutive_failures", journals ? disk->failures_in_a_row : 0);
    put_signed(report, "aof_last_rewrite_time_sec",
               journals && disk->saves ? disk->last_save_took_ms / MS_PER_SECOND : -1);
    put_signed(report, "aof_current_rewrite_time_sec", journals ? saving_seconds : -1);
    put_zeros(report, "aof_rewrite_scheduled aof_last_cow_size ");
    if (!journals) return;
    put_number(report, "journal_abandoned", disk->journal_abandoned);
    put_number(report, "aof_current_size", disk->journal_bytes);
    put_number(report, "aof_base_size", disk->snapshot_bytes);
    put_zeros(report, "aof_pending_rewrite ");
}

static void report_persistence(struct report *report) {
    const struct persist_status *disk = &report->stats.persist;
    int64_t saving_seconds = disk->saving && disk->save_started_ms
                                 ? (clock_monotonic_ms() - disk->save_started_ms) / MS_PER_SECOND
                                 : -1;
    put_number(report, "loading", disk->loading);
    put_word(report, "persistence", service_persistence_state(&report->stats));
    if (disk->failing) put_word(report, "persistence_error", disk->last_error.text);
    put_number(report, "rdb_changes_since_last_save", service_unsaved_changes(&report->stats));
    put_number(report, "rdb_bgsave_in_progress", disk->saving);
    put_number(report, "rdb_last_save_time", (uint64_t)disk->last_save_unix_ms / MS_PER_SECOND);
    put_word(report, "rdb_last_bgsave_status", disk->failing ? "err" : "ok");
    put_number(report, "rdb_last_bgsave_time_sec", (uint64_t)disk->last_save_took_ms / MS_PER_SECOND);
    put_number(report, "rdb_saves", disk->saves);
    put_signed(report, "rdb_current_bgsave_time_sec", saving_seconds);
    put_number(report, "rdb_saves_consecutive_failures", disk->failures_in_a_row);
    put_number(report, "rdb_last_load_keys_loaded", disk->loaded_items);
    put_zeros(report,
              "async_loading rdb_last_cow_size current_cow_size current_cow_peak current_cow_size_age "
              "module_fork_in_progress module_fork_last_cow_size ");
    put_decimal(report, "current_fork_perc", 0, "");
    report_journal(report, disk, saving_seconds);
}

static void report_stats(struct report *report) {
    const struct service_stats *stats = &report->stats;
    put_number(report, "total_connections_received", stats->counters[SERVICE_CONNECTIONS]);
    put_number(report, "total_commands_processed", stats->counters[SERVICE_COMMANDS]);
    put_number(report, "instantaneous_ops_per_sec", stats->per_second[RATE_COMMANDS]);
    put_decimal(report, "instantaneous_input_kbps", ratio(stats->per_second[RATE_BYTES_IN], 1024), "");
    put_decimal(report, "instantaneous_output_kbps", ratio(stats->per_second[RATE_BYTES_OUT], 1024), "");
    put_number(report, "unknown_commands", stats->counters[SERVICE_UNKNOWN_COMMANDS]);
    put_number(report, "total_net_input_bytes", stats->counters[SERVICE_BYTES_IN]);
    put_number(report, "total_net_output_bytes", stats->counters[SERVICE_BYTES_OUT]);
    put_number(report, "total_reads_processed", stats->counters[SERVICE_READS]);
    put_number(report, "total_writes_processed", stats->counters[SERVICE_WRITES]);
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
    put_decimal(report, "instantaneous_input_repl_kbps", 0, "");
    put_decimal(report, "instantaneous_output_repl_kbps", 0, "");
    /* No client has limits of its own. Those closed for the shared one are the evicted_clients. */
    put_zeros(report, "client_query_buffer_limit_disconnections client_output_buffer_limit_disconnections ");
    put_number(report, "acl_access_denied_auth", report->service->password.wrong_guesses);
    struct slowlog_totals slow = slowlog_get_totals(&report->service->slowlog);
    put_number(report, "slowlog_commands_count", slow.commands);
    put_decimal(report, "slowlog_commands_time_ms_max", (double)slow.longest_us / 1000, "");
    put_decimal(report, "slowlog_commands_time_ms_sum", (double)slow.sum_us / 1000, "");
    put_zeros(report,
              "acl_access_denied_cmd acl_access_denied_key acl_access_denied_channel expired_subkeys "
              "pubsubshard_channels latest_fork_usec total_forks migrate_cached_sockets "
              "sync_full sync_partial_ok sync_partial_err slave_expires_tracked_keys "
              "total_net_repl_input_bytes total_net_repl_output_bytes unexpected_error_replies "
              "dump_payload_sanitizations "
              "active_defrag_hits active_defrag_misses active_defrag_key_hits active_defrag_key_misses "
              "total_active_defrag_time current_active_defrag_time ");
}

static void report_replication(struct report *report) {
    put_word(report, "role", "master");
    put_word(report, "master_failover_state", "no-failover");
    put_word(report, "master_replid", report->service->runtime.run_id);
    put_word(report, "master_replid2", "0000000000000000000000000000000000000000");
    put_signed(report, "second_repl_offset", -1);
    put_zeros(report, "connected_slaves master_repl_offset repl_backlog_active repl_backlog_size "
                      "repl_backlog_first_byte_offset repl_backlog_histlen ");
}

static void put_cpu_times(struct report *report, int who, const char *suffix) {
    struct rusage usage = {0};
    getrusage(who, &usage);
    buffer_printf(&report->text, "used_cpu_sys%s:%ld.%06ld\r\nused_cpu_user%s:%ld.%06ld\r\n", suffix,
                  usage.ru_stime.tv_sec, usage.ru_stime.tv_usec, suffix, usage.ru_utime.tv_sec,
                  usage.ru_utime.tv_usec);
}

static void report_cpu(struct report *report) {
    put_cpu_times(report, RUSAGE_SELF, "");
    put_cpu_times(report, RUSAGE_CHILDREN, "_children");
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

static void report_modules(struct report *report) {
    (void)report;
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

static void begin_report(const struct call *call, struct report *report) {
    *report = (struct report){.options = call->options,
                              .session = call->session,
                              .service = call->service,
                              .scripts = scripts_get_stats(call->service)};
    service_get_stats(call->session->executor, &report->stats);
}

void command_info(struct call *call) {
    static const struct {
        const char *title;
        void (*write)(struct report *report);
    } sections[] = {
        {"Server", report_server},
        {"Clients", report_clients},
        {"Memory", report_memory},
        {"Persistence", report_persistence},
        {"Stats", report_stats},
        {"Replication", report_replication},
        {"CPU", report_cpu},
        {"Modules", report_modules},
        {"Commandstats", report_commands},
        {"Errorstats", report_errors},
        {"Cluster", report_cluster},
        {"Keyspace", report_keyspace},
    };
    struct report report;
    begin_report(call, &report);
    buffer_reserve(&report.text, USUAL_INFO_BYTES);
    command_stats_report(&call->service->command_stats, &report.commands);
    for (size_t i = 0; i < COUNT_OF(sections); i++) {
        if (!is_asked_for(call, sections[i].title, sections[i].write != report_commands)) continue;
        buffer_append_text(&report.text, buffer_length(&report.text) ? "\r\n# " : "# ");
        buffer_append_text(&report.text, sections[i].title);
        buffer_append_text(&report.text, "\r\n");
        sections[i].write(&report);
    }
    buffer_free(&report.commands.memory);
    call_reply_text(call, &report.text);
}

void command_memory_stats(struct call *call) {
    struct report report;
    begin_report(call, &report);
    const struct store_stats *store = &report.stats.store;
    uint64_t accounted = accounted_bytes(&report), resident = report.stats.resident_bytes;
    const struct {
        const char *name;
        uint64_t number;
    } counts[] = {
        {"peak.allocated", store->peak_bytes},
        {"total.allocated", store->bytes},
        {"startup.allocated", call->service->runtime.own_resident_bytes},
        {"replication.backlog", 0},
        {"clients.slaves", 0},
        {"clients.normal", report.stats.clients.held_bytes},
        {"cluster.links", 0},
        {"lua.caches", report.scripts.source_bytes},
        {"functions.caches", 0},
        {"script.VMs", report.scripts.lua_bytes},
        {"overhead.total", size_excess(store->bytes, store->dataset_bytes)},
        {"keys.count", store->items},
        {"keys.bytes-per-key", store->items ? store->bytes / store->items : 0},
        {"dataset.bytes", store->dataset_bytes},
        {"allocator.allocated", accounted},
        {"allocator.active", resident},
        {"allocator.resident", resident},
        {"fragmentation.bytes", resident - accounted}, /* if this wraps around, it is sent as negative */
    };
    const struct {
        const char *name;
        double number;
    } ratios[] = {
        {"dataset.percentage", 100 * ratio(store->dataset_bytes, store->bytes)},
        {"peak.percentage", 100 * ratio(store->bytes, store->peak_bytes)},
        {"fragmentation", ratio(resident, accounted)},
    };
    reply_map(call->reply, COUNT_OF(counts) + COUNT_OF(ratios));
    for (size_t i = 0; i < COUNT_OF(counts); i++) {
        reply_word(call->reply, counts[i].name);
        reply_integer(call->reply, (int64_t)counts[i].number);
    }
    for (size_t i = 0; i < COUNT_OF(ratios); i++) {
        char digits[NUMBER_MAX_DOUBLE_LENGTH];
        reply_word(call->reply, ratios[i].name);
        reply_decimal(call->reply, (struct bytes){digits, number_format_double(digits, ratios[i].number)});
    }
}

void command_module_list(struct call *call) {
    reply_array(call->reply, 0);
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
