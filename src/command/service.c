#include "command/service.h"

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"

void service_init(struct service *service, struct store *store, struct settings_port *settings) {
    *service = (struct service){.store = store, .settings = settings, .started_ms = clock_monotonic_ms()};
    service->flush_at_ms = STORE_NEVER;
    pthread_mutex_init(&service->mutex, NULL);
    list_init(&service->executors);
    lookup_init(&service->lookup);
    clients_init(&service->clients);
    password_init(&service->password);
    slowlog_init(&service->slowlog);
}

void service_destroy(struct service *service) {
    slowlog_destroy(&service->slowlog);
    password_destroy(&service->password);
    clients_destroy(&service->clients);
    pthread_mutex_destroy(&service->mutex);
}

void service_configure(struct service *service, struct service_options options, const char *password) {
    password_set(&service->password, password);
    slowlog_set_length(&service->slowlog, options.slowlog_length);
    options.has_password = password[0] != '\0';
    pthread_mutex_lock(&service->mutex);
    service->options = options;
    service->options_generation++;
    pthread_mutex_unlock(&service->mutex);
}

struct service_options service_get_options(struct service *service) {
    pthread_mutex_lock(&service->mutex);
    struct service_options options = service->options;
    pthread_mutex_unlock(&service->mutex);
    return options;
}

static void copy_options(struct executor *executor) {
    executor->options_generation = executor->service->options_generation;
    executor->options = service_get_options(executor->service);
}

bool executor_start(struct executor *executor, struct service *service) {
    *executor = (struct executor){.service = service, .access = store_attach(service->store)};
    if (!executor->access) return false;
    copy_options(executor);
    pthread_mutex_lock(&service->mutex);
    list_append(&service->executors, &executor->link);
    pthread_mutex_unlock(&service->mutex);
    return true;
}

void executor_stop(struct executor *executor) {
    if (!executor->access) return;
    struct service *service = executor->service;
    pthread_mutex_lock(&service->mutex);
    for (size_t i = 0; i < SERVICE_COUNTER_COUNT; i++)
        service->ended_counters[i] += tally_read(&executor->counters[i]);
    list_remove(&executor->link);
    pthread_mutex_unlock(&service->mutex);
    request_arena_free(&executor->arena);
    store_detach(executor->access);
    executor->access = NULL;
}

/* Every thread that sees the moment pass waits here, so none reads or writes between it and the clearing. */
static void flush_if_due(struct executor *executor) {
    store_lock_all(executor->access);
    if (executor->service->flush_at_ms <= store_now_ms(executor->access)) {
        store_clear(executor->access, 0);
        executor->service->flush_at_ms = STORE_NEVER;
    }
    store_unlock(executor->access);
}

void executor_flush_at(struct executor *executor, int64_t at_ms) {
    store_lock_all(executor->access);
    executor->service->flush_at_ms = at_ms;
    flush_if_due(executor);
    store_unlock(executor->access);
}

int64_t executor_tick(struct executor *executor) {
    if (UNLIKELY(executor_options_are_old(executor))) copy_options(executor);
    int64_t now_ms = store_tick(executor->access);
    if (UNLIKELY(executor->service->flush_at_ms <= now_ms)) flush_if_due(executor);
    return now_ms;
}

/* With the mutex held. */
static uint64_t sum_counter(struct service *service, size_t counter) {
    uint64_t sum = service->ended_counters[counter];
    LIST_EACH(link, &service->executors) {
        sum += tally_read(&CONTAINER_OF(link, struct executor, link)->counters[counter]);
    }
    return sum;
}

/* 0 if it cannot be read. */
static uint64_t read_resident_bytes(void) {
    char text[128] = "";
    int file = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    if (file < 0) return 0;
    const char *second_field = read(file, text, sizeof text - 1) > 0 ? strchr(text, ' ') : NULL;
    close(file);
    return second_field ? strtoull(second_field, NULL, 10) * (uint64_t)sysconf(_SC_PAGESIZE) : 0;
}

void service_get_stats(struct executor *executor, struct service_stats *stats) {
    struct service *service = executor->service;
    *stats = (struct service_stats){
        .limits = store_get_limits(service->store),
        .clients = clients_get_stats(&service->clients),
        .uptime_ms = clock_monotonic_ms() - service->started_ms,
        .resident_bytes = read_resident_bytes(),
        .persists = service->persist != NULL,
    };
    if (service->persist) persist_get_status(service->persist, &stats->persist);
    store_get_stats(executor->access, &stats->store);
    pthread_mutex_lock(&service->mutex);
    for (size_t i = 0; i < SERVICE_COUNTER_COUNT; i++)
        stats->counters[i] = sum_counter(service, i) - service->counters_at_reset[i];
    pthread_mutex_unlock(&service->mutex);
}

void service_reset_stats(struct service *service) {
    store_reset_counters(service->store);
    service->clients.closed_for_memory = 0;
    pthread_mutex_lock(&service->mutex);
    for (size_t i = 0; i < SERVICE_COUNTER_COUNT; i++)
        service->counters_at_reset[i] = sum_counter(service, i);
    pthread_mutex_unlock(&service->mutex);
}

const char *service_eviction_name(enum eviction eviction) {
    static const char *const names[] = {
        [EVICTION_ADAPTIVE] = "adaptive", [EVICTION_LRU] = "lru", [EVICTION_NONE] = "none"};
    return names[eviction];
}

const char *service_persistence_state(const struct service_stats *stats) {
    if (!stats->persists) return "off";
    if (stats->persist.loading) return "loading";
    if (stats->persist.failing) return "failing";
    return stats->persist.saving ? "saving" : "ok";
}
