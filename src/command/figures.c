#include "command/figures.h"

#include "base/clock.h"
#include "base/version.h"
#include "command/handlers.h"

static struct figure gauge(const char *name, uint64_t number, const char *help) {
    return (struct figure){name, help, FIGURE_GAUGE, number, NULL};
}

static struct figure counter(const char *name, uint64_t number, const char *help) {
    return (struct figure){name, help, FIGURE_COUNTER, number, NULL};
}

static struct figure text(const char *name, const char *words, const char *help) {
    return (struct figure){name, help, FIGURE_TEXT, 0, words};
}

void figures_list(const struct service_stats *stats, struct figure figures[FIGURES_COUNT]) {
    const uint64_t *counters = stats->store.counters;
    const struct persist_status *disk = &stats->persist;
    const struct figure list[] = {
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
        gauge("resident_bytes", stats->resident_bytes, "Memory that the whole process holds."),
        gauge("clients", stats->clients.connected, "Open connections."),
        gauge("client_bytes", stats->clients.held_bytes, "Memory that counts against max_client_buffers."),
        counter("connections", stats->counters[SERVICE_CONNECTIONS], "Connections accepted."),
        counter("rejected_connections", stats->counters[SERVICE_REJECTED_CONNECTIONS],
                "Connections turned away."),
        counter("clients_closed_for_memory", stats->clients.closed_for_memory,
                "Clients closed to stay within max_client_buffers."),
        counter("commands", stats->counters[SERVICE_COMMANDS], "Commands run."),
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
        gauge("uptime", (uint64_t)stats->uptime_ms / MS_PER_SECOND, "Seconds since the start."),
        text("version", MAYFLY_VERSION, "mayfly's version."),
    };
    _Static_assert(COUNT_OF(list) == FIGURES_COUNT, "FIGURES_COUNT is the length of this list");
    memcpy(figures, list, sizeof list);
}

void figures_reply(struct reply *reply, const struct service_stats *stats) {
    struct figure figures[FIGURES_COUNT];
    figures_list(stats, figures);
    reply_map(reply, FIGURES_COUNT);
    for (const struct figure *figure = figures; figure < figures + FIGURES_COUNT; figure++) {
        reply_word(reply, figure->name);
        if (figure->kind == FIGURE_TEXT) {
            reply_word(reply, figure->text);
        } else {
            reply_integer(reply, (int64_t)figure->number);
        }
    }
}

void command_stats(struct call *call) {
    struct service_stats stats;
    service_get_stats(call->session->executor, &stats);
    figures_reply(call->reply, &stats);
}
