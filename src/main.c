/* Reads the settings, wires the parts together, and runs until a signal says stop. */
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/compiler.h"
#include "base/units.h"
#include "base/version.h"
#include "config/foreign.h"
#include "config/load.h"
#include "config/print.h"
#include "script/lifecycle.h"
#include "server/ping.h"
#include "server/process.h"
#include "server/server.h"
#include "server/signals.h"
#include "server/systemd.h"
#include "service/live_settings.h"
#include "service/stats.h"

enum { EXIT_BAD_SETTINGS = 2, PROGRESS_INTERVAL_MS = 250 };

struct daemon {
    struct launch launch;
    const struct settings *settings; /* as they were at the start */
    struct service service;
    struct live_settings live;
    int64_t next_progress_ms;
};

static int fail(const struct failure *failure) {
    log_error("%s", failure->text);
    return EXIT_FAILURE;
}

/* ---- From the settings to the parts' options ---- */

static size_t list_hosts(const struct host_list *list, const char **names) {
    for (size_t i = 0; i < list->count; i++) names[i] = list->names[i];
    return list->count;
}

static struct listen_options listen_options_of(const struct settings *settings,
                                               const char *hosts[SETTINGS_MOST_HOSTS]) {
    return (struct listen_options){
        .hosts = hosts,
        .host_count = list_hosts(&settings->bind, hosts),
        .optional_hosts = settings->bind_given ? settings->bind.optional : UINT32_MAX,
        .ports = {[LISTENER_MAIN] = settings->port,
                  [LISTENER_REDIS] = settings->redis_port,
                  [LISTENER_MEMCACHED] = settings->memcached_port,
                  [LISTENER_TLS] = settings->tls_port,
                  [LISTENER_HTTP] = settings->http_port},
        .socket_paths = {[LISTENER_MAIN] = settings->socket,
                         [LISTENER_REDIS] = settings->redis_socket,
                         [LISTENER_MEMCACHED] = settings->memcached_socket},
        .socket_mode = settings->socket_mode,
    };
}

static struct tls_files tls_files_of(const struct settings *settings) {
    return (struct tls_files){settings->tls_cert, settings->tls_key, settings->tls_ca};
}

/* ---- Serving ---- */

/* Everything is read before anything is applied. */
static bool apply_fresh_settings(struct daemon *daemon, struct server *server, struct failure *failure) {
    struct settings loaded;
    struct invocation invocation;
    struct ssl_ctx_st *tls = NULL;
    if (!settings_load(daemon->launch, &loaded, &invocation, failure)) return false;
    if (server_has_tls(server) && !(tls = tls_load(tls_files_of(&loaded), failure))) return false;
    if (!live_settings_reload(&daemon->live, &loaded, failure)) {
        tls_release(tls);
        return false;
    }
    if (tls) server_use_tls(server, tls);
    return true;
}

/* Inlined, its copies of the settings would keep stack pages resident from the start. */
OUT_OF_LINE static void reload(struct daemon *daemon, struct server *server) {
    struct failure failure;
    systemd_report_reloading();
    if (apply_fresh_settings(daemon, server, &failure)) {
        log_info("reloaded the settings%s", server_has_tls(server) ? " and the certificates" : "");
        systemd_report_ready("Serving");
    } else {
        log_error("reload failed, and nothing has changed: %s", failure.text);
        systemd_report_ready("Serving with the earlier settings: the last reload failed");
    }
}

static bool on_load_progress(void *context, uint64_t bytes_done, uint64_t bytes_total) {
    struct daemon *daemon = context;
    int64_t now_ms = clock_monotonic_ms();
    if (now_ms >= daemon->next_progress_ms) {
        systemd_report_loading(bytes_done, bytes_total);
        daemon->next_progress_ms = now_ms + PROGRESS_INTERVAL_MS;
    }
    return !signals_stop_is_pending();
}

static bool load(void *context, struct failure *failure) {
    struct daemon *daemon = context;
    const struct settings *settings = daemon->settings;
    struct persist_options options = {settings->data_dir, settings->sync, settings->sync_interval_ms,
                                      on_load_progress, daemon};
    daemon->service.persist = persist_open(daemon->service.store, &options, failure);
    return daemon->service.persist != NULL;
}

static struct server *start_server(struct daemon *daemon, struct failure *failure) {
    const struct settings *settings = daemon->settings;
    const char *hosts[2 * SETTINGS_MOST_HOSTS]; /* bind, and then http_hosts */
    struct server_options options = {
        .listen = listen_options_of(settings, hosts),
        .tls = tls_files_of(settings),
        .http_hosts = hosts,
        .http_host_count =
            settings->bind.count + list_hosts(&settings->http_hosts, hosts + settings->bind.count),
        .threads = settings->threads,
        .load = settings->data_dir[0] ? load : NULL,
        .load_context = daemon,
    };
    return server_start(&daemon->service, &options, failure);
}

static int serve(struct daemon *daemon) {
    const struct settings *settings = daemon->settings;
    struct failure failure;
    struct server *server = start_server(daemon, &failure);
    if (!server) return signals_stop_is_pending() ? EXIT_SUCCESS : fail(&failure);
    service_note_start(&daemon->service);
    char limit[UNITS_TEXT_BYTES];
    log_info("mayfly %s is ready: threads %u, max_memory %s, eviction %s", MAYFLY_VERSION, settings->threads,
             settings->max_memory ? units_format_size(limit, settings->max_memory) : "unlimited",
             service_eviction_name(settings->eviction));
    systemd_report_ready("Serving");
    while (server_run(server) == SERVER_RELOAD) reload(daemon, server);
    systemd_report_stopping();
    server_stop(server);
    return EXIT_SUCCESS;
}

static int run_daemon(struct launch launch, const struct invocation *invocation,
                      const struct settings *settings) {
    signals_block();
    log_set_level(settings->log_level);
    process_prepare(settings->io_uring);
    if (settings->scripts) script_check_begin(settings->io_uring == IO_URING_AUTO);
    foreign_warn_of_differences(&invocation->redis, settings);
    struct store *store = store_create(live_settings_store_limits(settings), (struct store_clock){0});
    if (!store) return fail(&(struct failure){"there is no memory for the store"});
    struct daemon daemon = {.launch = launch, .settings = settings};
    service_init(&daemon.service, store, &daemon.live.port);
    live_settings_init(&daemon.live, &daemon.service, settings);
    daemon.service.runtime.config_path = invocation->config_path;
    daemon.service.runtime.is_supervised = systemd_is_listening();
    int status = serve(&daemon);
    struct failure failure;
    if (daemon.service.persist && !persist_close(daemon.service.persist, &failure)) {
        log_error("%s", failure.text);
        /* SHUTDOWN FORCE has accepted the loss, and after a failure systemd would start the daemon again. */
        if (!daemon.service.runtime.stop_is_forced) status = EXIT_FAILURE;
    }
    live_settings_destroy(&daemon.live);
    service_destroy(&daemon.service);
    store_destroy(store);
    return status;
}

/* ---- The other actions ---- */

static bool is_busy_with_files(const struct settings *settings) {
    return settings->data_dir[0] && persist_is_busy(settings->data_dir);
}

/* The files are looked at twice, since the daemon may begin or end its work on them during the ping. */
OUT_OF_LINE static int ping(const struct settings *settings, bool only_alive) {
    const char *hosts[SETTINGS_MOST_HOSTS];
    struct listen_options options = listen_options_of(settings, hosts);
    struct failure failure;
    if ((only_alive && is_busy_with_files(settings)) || ping_daemon(&options, only_alive, &failure))
        return EXIT_SUCCESS;
    if (!is_busy_with_files(settings)) return fail(&failure);
    return only_alive ? EXIT_SUCCESS : fail(&(struct failure){"the daemon is loading or saving its data"});
}

/* So that bad certificates are found by --check-config, and before a long load. */
static bool check_certificates(const struct settings *settings, enum action action, struct failure *failure) {
    if (!settings->tls_port || (action != ACTION_SERVE && action != ACTION_CHECK_CONFIG)) return true;
    struct ssl_ctx_st *tls = tls_load(tls_files_of(settings), failure);
    tls_release(tls);
    return tls != NULL;
}

static bool is_probe(enum action action) {
    return action == ACTION_PING || action == ACTION_ALIVE;
}

int main(int argument_count, char **arguments) {
    (void)argument_count;
    struct launch launch = {arguments, environ};
    struct settings settings;
    struct invocation invocation;
    struct failure failure;
    if (!settings_load(launch, &settings, &invocation, &failure) ||
        !check_certificates(&settings, invocation.action, &failure)) {
        fail(&failure);
        /* To Docker, a health check's 2 is reserved. */
        return is_probe(invocation.action) ? EXIT_FAILURE : EXIT_BAD_SETTINGS;
    }
    const char *folder = invocation.action == ACTION_VERIFY ? invocation.verify_directory : settings.data_dir;
    if (*folder && !is_probe(invocation.action)) foreign_warn_of_data(folder);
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
    case ACTION_PING:
    case ACTION_ALIVE:
        return ping(&settings, invocation.action == ACTION_ALIVE);
    default:
        return run_daemon(launch, &invocation, &settings);
    }
}
