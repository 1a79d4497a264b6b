#include "service/service.h"

#include "base/clock.h"

void service_init(struct service *service, struct store *store, struct settings_port *settings) {
    *service = (struct service){.store = store, .settings = settings, .started_ms = clock_monotonic_ms()};
    service->flush_at_ms = STORE_NEVER;
    pthread_mutex_init(&service->mutex, NULL);
    counter_group_init(&service->counters, service->counter_offsets, SERVICE_COUNTER_COUNT);
    pthread_mutex_init(&service->unknown_commands.mutex, NULL);
    command_stats_init(&service->command_stats);
    clients_init(&service->clients);
    password_init(&service->password);
    slowlog_init(&service->slowlog);
    broker_init(&service->broker, &service->clients);
}

void service_destroy(struct service *service) {
    broker_destroy(&service->broker);
    if (service->scripts) service->destroy_scripts(service->scripts);
    slowlog_destroy(&service->slowlog);
    password_destroy(&service->password);
    clients_destroy(&service->clients);
    command_stats_destroy(&service->command_stats);
    pthread_mutex_destroy(&service->unknown_commands.mutex);
    counter_group_destroy(&service->counters);
    pthread_mutex_destroy(&service->mutex);
}

void service_configure(struct service *service, struct service_options options, const char *password,
                       const char *old_password) {
    password_set(&service->password, password, old_password);
    slowlog_set_length(&service->slowlog, options.slowlog_length);
    broker_set_limits(&service->broker, options.max_client_buffers, options.tracking_max_keys);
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
    command_counter_switch(&executor->commands, executor->options.insight);
}

bool executor_start(struct executor *executor, struct service *service) {
    *executor = (struct executor){.service = service, .access = store_attach(service->store)};
    if (!executor->access) return false;
    claim_init(&executor->claim, &service->clients, &executor->options.max_client_buffers);
    executor->arena.payer = &executor->claim.for_scratch;
    store_set_payer(executor->access, &executor->claim.for_scratch);
    command_counter_start(&executor->commands, &service->command_stats);
    copy_options(executor);
    counter_group_join(&service->counters, &executor->member, executor->counters);
    return true;
}

void executor_stop(struct executor *executor) {
    if (!executor->access) return;
    counter_group_leave(&executor->service->counters, &executor->member);
    command_counter_stop(&executor->commands);
    request_arena_free(&executor->arena);
    store_detach(executor->access);
    executor->access = NULL;
}

/* Every thread that finds the flush due waits here for the locks. So no command sees an item after the moment
 * of the flush, and the flush removes none that was written after it. */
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
