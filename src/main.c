/* Reads the settings, wires the parts together, and runs until a signal says stop. */
#include <stdlib.h>
#include <unistd.h>

#include "base/units.h"
#include "base/version.h"
#include "config/live.h"
#include "config/load.h"
#include "config/print.h"
#include "server/process.h"
#include "server/server.h"
#include "server/signals.h"

enum { EXIT_BAD_SETTINGS = 2 };

struct daemon {
    struct launch launch;
    const struct settings *settings; /* as they were at the start */
    struct service service;
    struct live_settings live;
};

static int fail(const struct failure *failure) {
    log_error("%s", failure->text);
    return EXIT_FAILURE;
}

static void reload(struct daemon *daemon) {
    struct settings loaded;
    struct invocation invocation;
    struct failure failure;
    if (settings_load(daemon->launch, &loaded, &invocation, &failure) &&
        live_settings_reload(&daemon->live, &loaded, &failure)) {
        log_info("reloaded the settings");
    } else {
        log_error("reload failed, and nothing has changed: %s", failure.text);
    }
}

static struct server *start_server(struct daemon *daemon, struct failure *failure) {
    const struct settings *settings = daemon->settings;
    const char *hosts[SETTINGS_MOST_HOSTS];
    for (size_t i = 0; i < settings->bind.count; i++) hosts[i] = settings->bind.names[i];
    struct server_options options = {
        .listen =
            {
                .hosts = hosts,
                .host_count = settings->bind.count,
                .hosts_are_optional = !settings->bind_given,
                .ports = {[LISTENER_MAIN] = settings->port,
                          [LISTENER_MEMCACHED] = settings->memcached_port,
                          [LISTENER_TLS] = settings->tls_port,
                          [LISTENER_HTTP] = settings->http_port},
                .socket_path = settings->socket,
                .socket_mode = settings->socket_mode,
            },
        .threads = settings->threads,
    };
    return server_start(&daemon->service, &options, failure);
}

static int serve(struct daemon *daemon) {
    const struct settings *settings = daemon->settings;
    struct failure failure;
    struct server *server = start_server(daemon, &failure);
    if (!server) return fail(&failure);
    char limit[UNITS_TEXT_BYTES];
    log_info("mayfly %s is ready: threads %u, max_memory %s, eviction %s", MAYFLY_VERSION, settings->threads,
             settings->max_memory ? units_format_size(limit, settings->max_memory) : "unlimited",
             service_eviction_name(settings->eviction));
    while (server_run(server) == SERVER_RELOAD) reload(daemon);
    server_stop(server);
    return EXIT_SUCCESS;
}

static bool on_load_progress(void *context, uint64_t bytes_done, uint64_t bytes_total) {
    (void)context, (void)bytes_done, (void)bytes_total;
    return !signals_stop_is_pending();
}

static int serve_with_persistence(struct daemon *daemon) {
    const struct settings *settings = daemon->settings;
    struct persist_options options = {settings->data_dir, settings->sync, settings->sync_interval_ms,
                                      on_load_progress, NULL};
    struct failure failure;
    daemon->service.persist = persist_open(daemon->service.store, &options, &failure);
    if (!daemon->service.persist) return signals_stop_is_pending() ? EXIT_SUCCESS : fail(&failure);
    int status = serve(daemon);
    return persist_close(daemon->service.persist, &failure) ? status : fail(&failure);
}

static int run_daemon(struct launch launch, const struct settings *settings) {
    signals_block();
    log_set_level(settings->log_level);
    process_prepare(settings->max_clients);
    struct store *store = store_create(live_settings_store_limits(settings), (struct store_clock){0});
    if (!store) return fail(&(struct failure){"there is no memory for the store"});
    struct daemon daemon = {.launch = launch, .settings = settings};
    service_init(&daemon.service, store, &daemon.live.port);
    live_settings_init(&daemon.live, &daemon.service, settings);
    int status = settings->data_dir[0] ? serve_with_persistence(&daemon) : serve(&daemon);
    live_settings_destroy(&daemon.live);
    service_destroy(&daemon.service);
    store_destroy(store);
    return status;
}

int main(int argument_count, char **arguments) {
    (void)argument_count;
    struct launch launch = {arguments, environ};
    struct settings settings;
    struct invocation invocation;
    struct failure failure;
    if (!settings_load(launch, &settings, &invocation, &failure)) {
        fail(&failure);
        return EXIT_BAD_SETTINGS;
    }
    switch (invocation.action) {
    case ACTION_HELP:
        settings_print_help(stdout);
        return EXIT_SUCCESS;
    case ACTION_VERSION:
        puts("mayfly " MAYFLY_VERSION);
        return EXIT_SUCCESS;
    case ACTION_CHECK_CONFIG:
        settings_print(&settings, stdout);
        return EXIT_SUCCESS;
    case ACTION_VERIFY:
        return persist_verify(invocation.verify_directory, stdout) ? EXIT_SUCCESS : EXIT_FAILURE;
    default:
        return run_daemon(launch, &settings);
    }
}
