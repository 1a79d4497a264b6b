#include "service/live_settings.h"

#include "config/defaults.h"
#include "config/parameters.h"
#include "store/insight.h"

struct store_limits live_settings_store_limits(const struct settings *settings) {
    return (struct store_limits){settings->max_memory, settings->max_items, settings->eviction,
                                 settings->compresses};
}

static void configure_service(const struct live_settings *live) {
    const struct settings *settings = &live->current;
    log_set_level(settings->log_level);
    if (live->service->persist) persist_set_interval(live->service->persist, settings->sync_interval_ms);
    store_configure_insight(live->service->store, settings->insight);
    store_reserve_fields(live->service->store,
                         (struct store_reserved_fields){.grace = settings->default_grace_ms != 0,
                                                        .version = settings->serves_memcached});
    struct service_options options = {
        .default_ttl_ms = settings->default_ttl_ms,
        .default_grace_ms = (uint32_t)settings->default_grace_ms,
        .max_value_bytes = settings->max_value_size,
        .max_client_buffers = settings->max_client_buffers,
        .max_clients = settings->max_clients,
        .batch_delay_us = settings->batch_delay_us,
        .idle_timeout_ms = settings->idle_timeout_ms,
        .sweep_interval_ms = settings->sweep_interval_ms,
        .slowlog_threshold_us = settings->slowlog_threshold_us,
        .slowlog_length = settings->slowlog_length,
        .tracking_max_keys = settings->tracking_max_keys,
        .insight = settings->insight,
        .allows_scripts = settings->scripts,
        .script_timeout_ms = settings->script_timeout_ms,
        .script_memory_bytes = settings->script_memory,
        .script_write_bytes = settings->script_write_bytes,
        .protected_mode = settings->protected_mode,
        .threads = settings->threads,
        .port = settings->port,
        .redis_port = settings->redis_port,
    };
    service_configure(live->service, options, settings->password, settings->old_password);
}

/* The store is locked before the settings. A transaction that contains CONFIG SET already holds the store's
 * locks when it gets here, so the other order could deadlock. */
static void begin_change(struct live_settings *live, struct store_access *access) {
    store_lock_all(access);
    pthread_mutex_lock(&live->mutex);
}

/* Applies `next`, unless it is NULL, and releases the locks that begin_change took. */
static void end_change(struct live_settings *live, struct store_access *access, const struct settings *next) {
    if (next) {
        const struct settings *old = &live->current;
        if (next->max_memory != old->max_memory || next->max_items != old->max_items ||
            next->eviction != old->eviction || next->compresses != old->compresses)
            store_set_limits(access, live_settings_store_limits(next));
        live->current = *next;
        configure_service(live);
    }
    pthread_mutex_unlock(&live->mutex);
    store_unlock(access);
}

static bool set_parameters(struct settings_port *port, struct store_access *access, const struct bytes *pairs,
                           size_t pair_count, struct failure *failure) {
    struct live_settings *live = CONTAINER_OF(port, struct live_settings, port);
    begin_change(live, access);
    struct settings next = live->current;
    bool valid = true;
    for (size_t i = 0; i < pair_count && valid; i++)
        valid = parameter_set(&next, pairs[2 * i], pairs[2 * i + 1], failure) == PARAMETER_OK;
    valid = valid && settings_reconcile(&next, failure);
    end_change(live, access, valid ? &next : NULL);
    return valid;
}

static void visit_parameters(struct settings_port *port,
                             void (*visit)(void *context, const char *name, struct bytes value),
                             void *context) {
    struct live_settings *live = CONTAINER_OF(port, struct live_settings, port);
    pthread_mutex_lock(&live->mutex);
    parameters_each(&live->current, visit, context);
    pthread_mutex_unlock(&live->mutex);
}

void live_settings_init(struct live_settings *live, struct service *service,
                        const struct settings *settings) {
    *live = (struct live_settings){
        .port = {visit_parameters, set_parameters}, .service = service, .current = *settings};
    pthread_mutex_init(&live->mutex, NULL);
    configure_service(live);
}

void live_settings_destroy(struct live_settings *live) {
    pthread_mutex_destroy(&live->mutex);
}

static void log_differences(const struct settings *current, const struct settings *loaded) {
    SETTINGS_EACH(setting) {
        if (!setting_differs(setting, current, loaded)) continue;
        if (setting->change == CHANGE_AT_RESTART) {
            log_warning("%s has changed, and takes effect only after a restart", setting->key);
        } else {
            log_info("%s has changed", setting->key);
        }
    }
    if (*current->old_password && !*loaded->old_password) log_info("the old password is no longer accepted");
}

bool live_settings_reload(struct live_settings *live, const struct settings *loaded,
                          struct failure *failure) {
    struct store_access *access = store_attach(live->service->store);
    if (!access) return failure_set(failure, "the system is out of memory");
    begin_change(live, access);
    struct settings next = live->current;
    SETTINGS_EACH(setting) {
        if (setting->change != CHANGE_AT_RESTART) setting_copy(setting, &next, loaded);
    }
    memcpy(next.old_password, loaded->old_password, sizeof next.old_password);
    bool valid = settings_reconcile(&next, failure);
    if (valid) log_differences(&live->current, loaded);
    end_change(live, access, valid ? &next : NULL);
    store_detach(access);
    return valid;
}
