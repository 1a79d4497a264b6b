#include "config/defaults.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/log_queue.h"
#include "base/units.h"
#include "config/machine.h"
#include "config/value.h"

/* The defaults take these shares of the machine's memory, beside the half that max_memory takes. The rest is
 * for the process itself, and for the table of tracked keys, which may take a quarter as much as the client
 * buffers. */
enum {
    CLIENT_BUFFERS_SHARE = 4,
    SCRIPT_SHARE = 32, /* twice: for the running script and for loaded ones */
    SCRIPT_WRITES_SHARE = 16,
    MOST_SCRIPT_WRITE_BYTES = 128 << 20, /* half of what the change log can take in one step */
    TLS_SHARE = 8,
    TLS_CLIENT_BYTES = 24 << 10, /* with its part of the handshakes that can have a turn */
    FEWEST_DEFAULT_CLIENTS = 100,
};

static void set_default(const struct setting *setting, struct settings *settings) {
    struct failure failure;
    if (value_parse(setting, settings, bytes_of(setting->initial), DIALECT_MAYFLY, SOURCE_DEFAULT, &failure))
        return;
    log_error("the default of %s is wrong: %s", setting->key, failure.text);
    log_queue_flush(MS_PER_SECOND);
    abort();
}

void settings_set_defaults(struct settings *settings) {
    memset(settings, 0, sizeof *settings);
    SETTINGS_EACH(setting) {
        set_default(setting, settings);
    }
}

/* In steps of the setting's least size, and at least that. */
static size_t round_down(const struct setting *setting, size_t bytes) {
    size_t step = (size_t)setting->least;
    return size_max(bytes / step, 1) * step;
}

/* Puts a setting that nobody has set back to its default. False if somebody has. */
static bool renew_default(const struct setting *setting, struct settings *settings) {
    if (setting_source(setting, settings) != SOURCE_DEFAULT) return false;
    set_default(setting, settings);
    return true;
}

static void fit_scripts_and_tls(struct settings *settings, size_t machine_bytes) {
    const struct setting *script_memory = setting_find(bytes_of("script_memory"));
    if (renew_default(script_memory, settings))
        settings->script_memory =
            size_min(settings->script_memory, round_down(script_memory, machine_bytes / SCRIPT_SHARE));
    settings->script_write_bytes = size_min(
        size_max(machine_bytes / SCRIPT_WRITES_SHARE, settings->script_memory), MOST_SCRIPT_WRITE_BYTES);
    if (!renew_default(setting_find(bytes_of("max_clients")), settings) || !*settings->tls_cert) return;
    size_t fitting = machine_bytes / TLS_SHARE / TLS_CLIENT_BYTES;
    settings->max_clients =
        (unsigned)size_min(settings->max_clients, size_max(fitting, FEWEST_DEFAULT_CLIENTS));
}

/* The largest value follows, unless it is set: then the budget has twice the room that it needs. */
static void choose_client_buffers(const struct setting *budget, struct settings *settings,
                                  size_t machine_bytes, bool value_is_set) {
    settings->max_client_buffers =
        size_min(settings->max_client_buffers, round_down(budget, machine_bytes / CLIENT_BUFFERS_SHARE));
    if (value_is_set) {
        settings->max_client_buffers = size_max(settings->max_client_buffers, 4 * settings->max_value_size);
    } else {
        settings->max_value_size = size_min(settings->max_value_size, settings->max_client_buffers / 2);
    }
}

/* A value may be held once as a request and once as a reply. */
static bool fit_client_buffers(struct settings *settings, size_t machine_bytes, struct failure *failure) {
    const struct setting *budget = setting_find(bytes_of("max_client_buffers"));
    const struct setting *largest = setting_find(bytes_of("max_value_size"));
    bool value_is_set = !renew_default(largest, settings);
    if (renew_default(budget, settings)) choose_client_buffers(budget, settings, machine_bytes, value_is_set);
    uint64_t needed = 2 * settings->max_value_size;
    if (settings->max_client_buffers >= needed) return true;
    char has[UNITS_TEXT_BYTES], value[UNITS_TEXT_BYTES];
    return failure_set(
        failure,
        "max_client_buffers (%s) must be at least twice max_value_size (%s), to hold a request and "
        "its reply: raise the one or lower the other",
        units_format_size(has, settings->max_client_buffers),
        units_format_size(value, settings->max_value_size));
}

bool settings_reconcile(struct settings *settings, struct failure *failure) {
    settings->bind_given = setting_source(setting_find(bytes_of("bind")), settings) != SOURCE_DEFAULT;
    /* CONFIG SET replaces both passwords. */
    if (setting_source(setting_find(bytes_of("password")), settings) == SOURCE_COMMAND)
        memset(settings->old_password, 0, sizeof settings->old_password);
    size_t machine_bytes = machine_memory_bytes("");
    fit_scripts_and_tls(settings, machine_bytes);
    return fit_client_buffers(settings, machine_bytes, failure);
}
