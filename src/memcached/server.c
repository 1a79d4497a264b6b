/* The commands about the whole server: stats, version and flush_all. */
#include <event2/event.h>
#include <limits.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/version.h"
#include "command/operation.h"
#include "memcached/items.h"
#include "protocol/memcached_words.h"
#include "service/stats.h"

/* Clients pick their commands by this number, and some fail on any text around it. */
#define COMPATIBLE_VERSION "1.6.27"

struct stat_line {
    const char *name;
    uint64_t number;
};

static void put_text(const struct memcached_call *call, const char *name, const char *text) {
    if (call->request->is_binary) {
        memcached_binary_reply(call->out, call->request,
                               &(struct memcached_response){.key = bytes_of(name), .value = bytes_of(text)});
    } else {
        buffer_printf(call->out, "STAT %s %s\r\n", name, text);
    }
}

static void put_numbers(const struct memcached_call *call, const struct stat_line *lines, size_t count) {
    for (size_t i = 0; i < count; i++) {
        char digits[NUMBER_MAX_DIGITS + 1];
        digits[number_format_unsigned(digits, lines[i].number)] = '\0';
        put_text(call, lines[i].name, digits);
    }
}

static void put_time(const struct memcached_call *call, const char *name, struct timeval time) {
    char text[2 * NUMBER_MAX_DIGITS + 2];
    snprintf(text, sizeof text, "%ld.%06ld", (long)time.tv_sec, (long)time.tv_usec);
    put_text(call, name, text);
}

static void put_process(const struct memcached_call *call, const struct service_stats *stats) {
    const struct stat_line lines[] = {
        {"pid", (uint64_t)getpid()},
        {"uptime", (uint64_t)stats->uptime_ms / MS_PER_SECOND},
        {"time", (uint64_t)clock_unix_ms() / MS_PER_SECOND},
        {"pointer_size", sizeof(void *) * CHAR_BIT},
        {"threads", call->executor->options.threads},
    };
    put_numbers(call, lines, COUNT_OF(lines));
    put_text(call, "version", COMPATIBLE_VERSION);
    put_text(call, "mayfly_version", MAYFLY_VERSION);
    put_text(call, "libevent", event_get_version());
    struct rusage usage = {0};
    getrusage(RUSAGE_SELF, &usage);
    put_time(call, "rusage_user", usage.ru_utime);
    put_time(call, "rusage_system", usage.ru_stime);
}

/* memcached counts a `cas` that fails among its sets, and monitors subtract all of them from cmd_set. */
static uint64_t count_sets(const struct service_stats *stats) {
    return stats->store.counters[COUNTER_WRITES] + stats->counters[SERVICE_MEMCACHED_CAS_MISSES] +
           stats->counters[SERVICE_MEMCACHED_CAS_CONFLICTS];
}

/* These cover all protocols. */
static void put_totals(const struct memcached_call *call, const struct service_stats *stats) {
    const uint64_t *store = stats->store.counters;
    const struct runtime *runtime = &call->executor->service->runtime;
    const struct stat_line lines[] = {
        {"max_connections", call->executor->options.max_clients},
        {"curr_connections", stats->clients.connected},
        {"total_connections", stats->counters[SERVICE_CONNECTIONS]},
        {"rejected_connections", stats->counters[SERVICE_REJECTED_CONNECTIONS]},
        {"connection_structures", stats->clients.connected},
        {"accepting_conns", !runtime->accepting_is_paused},
        {"listen_disabled_num", runtime->accept_pauses},
        {"time_in_listen_disabled_us", runtime->accept_paused_us},
        {"conn_yields", stats->counters[SERVICE_YIELDS]},
        {"read_buf_bytes", stats->clients.held_bytes},
        {"read_buf_oom", stats->clients.closed_for_memory},
        {"bytes_read", stats->counters[SERVICE_BYTES_IN]},
        {"bytes_written", stats->counters[SERVICE_BYTES_OUT]},
        {"cmd_get", store[COUNTER_HITS] + store[COUNTER_MISSES]},
        {"cmd_set", count_sets(stats)},
        {"get_hits", store[COUNTER_HITS]},
        {"get_misses", store[COUNTER_MISSES]},
        {"get_expired", store[COUNTER_EXPIRED_MISSES]},
        {"get_flushed", 0}, /* a flush takes its items out of the index at once */
        {"limit_maxbytes", stats->limits.max_memory},
        {"bytes", stats->store.bytes},
        {"hash_bytes", stats->store.index_bytes},
        {"curr_items", stats->store.database_items[0]},
        {"total_items", store[COUNTER_WRITES]},
        {"evictions", store[COUNTER_EVICTIONS]},
        {"evicted_unfetched", store[COUNTER_EVICTED_UNREAD]},
        {"reclaimed", store[COUNTER_EXPIRATIONS]},
        {"expired_unfetched", store[COUNTER_EXPIRED_UNREAD]},
    };
    put_numbers(call, lines, COUNT_OF(lines));
}

static void put_command_counters(const struct memcached_call *call, const uint64_t *counters) {
    const struct stat_line lines[] = {
        {"cmd_flush", counters[SERVICE_MEMCACHED_FLUSHES]},
        {"cmd_touch", counters[SERVICE_MEMCACHED_TOUCH_HITS] + counters[SERVICE_MEMCACHED_TOUCH_MISSES]},
        {"cmd_meta", counters[SERVICE_MEMCACHED_META]},
        {"delete_hits", counters[SERVICE_MEMCACHED_DELETE_HITS]},
        {"delete_misses", counters[SERVICE_MEMCACHED_DELETE_MISSES]},
        {"incr_hits", counters[SERVICE_MEMCACHED_INCR_HITS]},
        {"incr_misses", counters[SERVICE_MEMCACHED_INCR_MISSES]},
        {"decr_hits", counters[SERVICE_MEMCACHED_DECR_HITS]},
        {"decr_misses", counters[SERVICE_MEMCACHED_DECR_MISSES]},
        {"cas_hits", counters[SERVICE_MEMCACHED_CAS_HITS]},
        {"cas_misses", counters[SERVICE_MEMCACHED_CAS_MISSES]},
        {"cas_badval", counters[SERVICE_MEMCACHED_CAS_CONFLICTS]},
        {"touch_hits", counters[SERVICE_MEMCACHED_TOUCH_HITS]},
        {"touch_misses", counters[SERVICE_MEMCACHED_TOUCH_MISSES]},
        {"store_too_large", counters[SERVICE_MEMCACHED_TOO_LARGE]},
        {"store_no_memory", counters[SERVICE_MEMCACHED_NO_MEMORY]},
        {"auth_cmds", counters[SERVICE_MEMCACHED_AUTHS]},
        {"auth_errors", counters[SERVICE_MEMCACHED_AUTH_ERRORS]},
    };
    put_numbers(call, lines, COUNT_OF(lines));
}

static void put_general(const struct memcached_call *call) {
    struct service_stats stats;
    service_get_stats(call->executor, &stats);
    put_process(call, &stats);
    put_totals(call, &stats);
    put_command_counters(call, stats.counters);
}

/* ---- Classes ---- */

/* Tools that list keys or draw memory first ask which slab classes there are. mayfly has none, so it shows
 * all items as class 1, whose chunks have their average size and are all in use. As in memcached, a class
 * with no items is left out. */
static void put_class(const struct memcached_call *call, const char *prefix, const struct stat_line *lines,
                      size_t count) {
    for (size_t i = 0; i < count; i++) {
        char name[64];
        snprintf(name, sizeof name, "%s%s", prefix, lines[i].name);
        put_numbers(call, &(struct stat_line){name, lines[i].number}, 1);
    }
}

static void put_items(const struct memcached_call *call) {
    struct service_stats stats;
    service_get_stats(call->executor, &stats);
    const uint64_t *store = stats.store.counters;
    const struct stat_line lines[] = {
        {"number", stats.store.database_items[0]},
        {"age", (uint64_t)store_oldest_age_ms(call->executor->access) / MS_PER_SECOND},
        {"mem_requested", stats.store.dataset_bytes},
        {"evicted", store[COUNTER_EVICTIONS]},
        {"evicted_nonzero", store[COUNTER_EVICTED_WITH_DEADLINE]},
        {"evicted_unfetched", store[COUNTER_EVICTED_UNREAD]},
        {"outofmemory", stats.counters[SERVICE_MEMCACHED_NO_MEMORY]},
        {"tailrepairs", 0},
        {"reclaimed", store[COUNTER_EXPIRATIONS]},
        {"expired_unfetched", store[COUNTER_EXPIRED_UNREAD]},
    };
    if (stats.store.database_items[0]) put_class(call, "items:1:", lines, COUNT_OF(lines));
}

static void put_slabs(const struct memcached_call *call) {
    enum { PAGE_BYTES = 1 << 20 };
    struct service_stats stats;
    service_get_stats(call->executor, &stats);
    uint64_t items = stats.store.database_items[0];
    uint64_t chunk_bytes = size_max(stats.store.dataset_bytes / size_max(stats.store.items, 1), 1);
    const struct stat_line lines[] = {
        {"chunk_size", chunk_bytes},
        {"chunks_per_page", size_max(PAGE_BYTES / chunk_bytes, 1)},
        {"total_pages", (stats.store.bytes + PAGE_BYTES - 1) / PAGE_BYTES},
        {"total_chunks", items},
        {"used_chunks", items},
        {"free_chunks", 0},
        {"free_chunks_end", 0},
        {"mem_requested", stats.store.dataset_bytes},
        {"get_hits", stats.store.counters[COUNTER_HITS]},
        {"cmd_set", count_sets(&stats)},
        {"delete_hits", stats.counters[SERVICE_MEMCACHED_DELETE_HITS]},
        {"incr_hits", stats.counters[SERVICE_MEMCACHED_INCR_HITS]},
        {"decr_hits", stats.counters[SERVICE_MEMCACHED_DECR_HITS]},
        {"cas_hits", stats.counters[SERVICE_MEMCACHED_CAS_HITS]},
        {"cas_badval", stats.counters[SERVICE_MEMCACHED_CAS_CONFLICTS]},
        {"touch_hits", stats.counters[SERVICE_MEMCACHED_TOUCH_HITS]},
    };
    if (items) put_class(call, "1:", lines, COUNT_OF(lines));
    const struct stat_line totals[] = {{"active_slabs", items > 0}, {"total_malloced", stats.store.bytes}};
    put_numbers(call, totals, COUNT_OF(totals));
}

/* ---- Settings ---- */

/* Visits every setting, and shows those that the executor's options do not have. */
static void put_named_setting(void *context, const char *name, struct bytes value) {
    const struct memcached_call *call = context;
    char text[PATH_MAX];
    snprintf(text, sizeof text, "%.*s", (int)value.length, value.data);
    if (strcmp(name, "bind") == 0) {
        /* Clients split the line at blanks. */
        for (char *blank = text; (blank = strchr(blank, ' '));) *blank = ',';
        put_text(call, "inter", text);
    }
    if (strcmp(name, "memcached_socket") == 0) put_text(call, "domain_socket", *text ? text : "NULL");
    if (strcmp(name, "unixsocketperm") == 0) put_text(call, "umask", text);
    if (strcmp(name, "log_level") == 0) put_text(call, "verbosity", strcmp(text, "debug") == 0 ? "1" : "0");
    if (strcmp(name, "memcached_port") != 0) return;
    /* A port from the service manager need not be the one in the settings. */
    const struct client *client = &call->session->client;
    const char *port = strcmp(client->peer, "unix:0") == 0 ? NULL : strrchr(client->listener, ':');
    put_text(call, "tcpport", port ? port + 1 : text);
}

static void put_settings(const struct memcached_call *call) {
    const struct service_options *options = &call->executor->options;
    struct store_limits limits = store_get_limits(call->executor->service->store);
    const struct stat_line lines[] = {
        {"maxbytes", limits.max_memory},
        {"maxconns", options->max_clients},
        {"udpport", 0},
        {"tcp_backlog", LISTEN_BACKLOG},
        {"read_buf_mem_limit", options->max_client_buffers},
        {"num_threads", options->threads},
        {"item_size_max", options->max_value_bytes},
        {"idle_timeout", (uint64_t)options->idle_timeout_ms / MS_PER_SECOND},
    };
    put_numbers(call, lines, COUNT_OF(lines));
    struct settings_port *settings = call->executor->service->settings;
    struct memcached_call context = *call;
    settings->each(settings, put_named_setting, &context);
    put_text(call, "evictions", limits.eviction == EVICTION_NONE ? "off" : "on");
    put_text(call, "cas_enabled", "yes");
    put_text(call, "flush_enabled", "yes");
    put_text(call, "dump_enabled", "yes");
    put_text(call, "maxconns_fast", "yes");
    put_text(call, "shutdown_command", "no");
    put_text(call, "detail_enabled", "no");
    put_text(call, "track_sizes", "no");
    put_text(call, "ssl_enabled", "no");
    put_text(call, "hash_algorithm", "xxh3");
    put_text(call, "binding_protocol", "auto-negotiate");
    put_text(call, "auth_enabled_sasl", options->has_password ? "yes" : "no");
    put_text(call, "auth_enabled_ascii", options->has_password ? "yes" : "no");
}

/* ---- The commands ---- */

static void refuse_topic(const struct memcached_call *call, struct bytes topic) {
    session_note_unknown_command(call->session, "stats", topic);
    if (call->request->is_binary) {
        memcached_binary_refuse(call, MEMCACHED_STATUS_NOT_FOUND);
    } else if (bytes_equal(topic, bytes_of("detail"))) {
        memcached_answer(call,
                         "CLIENT_ERROR stats detail cannot be turned on; use TOP PREFIXES on the main port");
    } else {
        memcached_answer(call, MEMCACHED_UNKNOWN_ERROR);
    }
}

void memcached_stats(const struct memcached_call *call) {
    struct bytes rest = call->request->rest;
    struct bytes topic = memcached_take_word(&rest);
    struct bytes argument = memcached_take_word(&(struct bytes){rest.data, rest.length});
    const char *last_line = "END";
    if (topic.length == 0) {
        put_general(call);
    } else if (bytes_equal(topic, bytes_of("settings"))) {
        put_settings(call);
    } else if (bytes_equal(topic, bytes_of("items"))) {
        put_items(call);
    } else if (bytes_equal(topic, bytes_of("slabs"))) {
        put_slabs(call);
    } else if (bytes_equal(topic, bytes_of("reset"))) {
        service_reset_stats(call->executor->service);
        last_line = "RESET";
    } else if (bytes_equal(topic, bytes_of("cachedump")) && !call->request->is_binary) {
        memcached_dump_class(call, rest);
        return;
    } else if (bytes_equal(topic, bytes_of("detail")) && bytes_equal(argument, bytes_of("off"))) {
        last_line = "OK";
    } else if (bytes_equal(topic, bytes_of("detail")) && bytes_equal(argument, bytes_of("dump"))) {
        /* Counting by prefix stays off, so there is nothing to show. */
    } else {
        refuse_topic(call, topic);
        return;
    }
    memcached_confirm(call, last_line);
}

void memcached_version(const struct memcached_call *call) {
    if (call->request->is_binary) {
        memcached_binary_reply(call->out, call->request,
                               &(struct memcached_response){.value = bytes_of(COMPATIBLE_VERSION)});
    } else {
        memcached_answer(call, "VERSION " COMPATIBLE_VERSION);
    }
}

void memcached_flush(const struct memcached_call *call) {
    int64_t delay = call->request->exptime;
    int64_t now_ms = memcached_now_ms(call);
    executor_flush_at(call->executor, delay > 0 ? memcached_deadline_ms(delay, now_ms) : now_ms);
    executor_count(call->executor, SERVICE_MEMCACHED_FLUSHES, 1);
    size_t reply_start = buffer_length(call->out);
    memcached_confirm(call, "OK");
    operation_reply_when_settled(call->session, call->out, reply_start);
}
