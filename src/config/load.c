#include "config/load.h"

#include <errno.h>
#include <fnmatch.h>
#include <stdio.h>
#include <sys/un.h>
#include <unistd.h>

#include "config/defaults.h"
#include "config/environment.h"
#include "config/file.h"
#include "config/flags.h"
#include "config/text.h"
#include "config/value.h"

static const struct setting *named(const char *key) {
    return setting_find(bytes_of(key));
}

/* ---- The password ---- */

/* A line is taken as it is, with its blanks. Empty at the end. */
static struct bytes take_filled_line(struct bytes *text) {
    while (text->length) {
        struct bytes line = text_take_line(text);
        if (text_trim(line).length) return line;
    }
    return bytes_of("");
}

static bool take_passwords(struct settings *settings, struct bytes text, struct failure *failure) {
    struct bytes current = text_take_line(&text), old = take_filled_line(&text);
    if (text_trim(text).length)
        return failure_set(failure, "expected one line, or two with the old password, but it has more");
    if (old.length && !text_trim(current).length) return failure_set(failure, "its first line is blank");
    if (current.length == 0) return failure_set(failure, "it is empty");
    enum setting_source source = setting_source(named("password_file"), settings);
    if (!value_parse(named("password"), settings, old, DIALECT_MAYFLY, source, failure)) return false;
    memcpy(settings->old_password, settings->password, sizeof settings->old_password);
    return value_parse(named("password"), settings, current, DIALECT_MAYFLY, source, failure);
}

static bool read_password_file(struct settings *settings, struct failure *failure) {
    struct buffer raw = {0}, text = {0};
    bool done = text_read_file(settings->password_file, &raw, failure);
    if (done && !(text_decode(buffer_contents(&raw), &text, failure) &&
                  take_passwords(settings, buffer_contents(&text), failure)))
        done = failure_set(failure, "%s: %s", settings->password_file, failure->text);
    buffer_free(&raw);
    buffer_free(&text);
    if (done && *settings->old_password)
        log_info("%s has a second line, which is accepted as the old password", settings->password_file);
    return done || failure_set(failure, "password_file: %s", failure->text);
}

/* Before version 251, systemd ignores a line that names the credential by %d. That must not leave the daemon
 * open. The variable may be inherited from another service, whose password is not ours. */
static void find_credential(struct launch launch, struct settings *settings) {
    const char *folder = environment_find(launch.environment, "CREDENTIALS_DIRECTORY");
    char path[PATH_MAX] = "";
    if (folder && fnmatch("*/mayfly*.service", folder, 0) == 0 &&
        snprintf(path, sizeof path, "%s/password", folder) < PATH_MAX && access(path, F_OK) == 0)
        memcpy(settings->password_file, path, sizeof path);
}

static bool settle_password(struct launch launch, struct settings *settings, struct failure *failure) {
    if (!*settings->password && !*settings->password_file) find_credential(launch, settings);
    if (!*settings->password_file) return true;
    enum setting_source direct = setting_source(named("password"), settings);
    enum setting_source from_file = setting_source(named("password_file"), settings);
    if (!*settings->password || direct < from_file) return read_password_file(settings, failure);
    if (direct == from_file)
        return failure_set(failure, "password and password_file are both set; keep one of the two");
    memset(settings->password_file, 0, sizeof settings->password_file);
    return true;
}

/* ---- Listeners ---- */

static bool check_listeners(const struct settings *settings, bool socket_activated, struct failure *failure) {
    const struct {
        const char *key;
        unsigned number;
    } ports[] = {
        {"port", settings->port},
        {"redis_port", settings->redis_port},
        {"memcached_port", settings->memcached_port},
        {"http_port", settings->http_port},
        {"tls_port", settings->tls_port},
    };
    bool listens =
        socket_activated || *settings->socket || *settings->redis_socket || *settings->memcached_socket;
    for (size_t i = 0; i < COUNT_OF(ports); i++) {
        if (ports[i].number == 0) continue;
        listens = true;
        for (size_t earlier = 0; earlier < i; earlier++)
            if (ports[earlier].number == ports[i].number)
                return failure_set(failure, "%s and %s are both %u; each needs a port of its own",
                                   ports[earlier].key, ports[i].key, ports[i].number);
    }
    return listens || failure_set(failure, "there is nothing to listen on; set port or socket");
}

static bool check_sockets(const struct settings *settings, struct failure *failure) {
    const struct {
        const char *key, *path;
    } sockets[] = {
        {"socket", settings->socket},
        {"redis_socket", settings->redis_socket},
        {"memcached_socket", settings->memcached_socket},
    };
    for (size_t i = 0; i < COUNT_OF(sockets); i++) {
        size_t length = strlen(sockets[i].path), most = sizeof((struct sockaddr_un){0}.sun_path) - 1;
        if (length > most)
            return failure_set(failure, "%s: the path has %zu bytes, and a Unix socket's can have %zu",
                               sockets[i].key, length, most);
        for (size_t earlier = 0; length && earlier < i; earlier++)
            if (strcmp(sockets[earlier].path, sockets[i].path) == 0)
                return failure_set(failure, "%s and %s are both %s; each needs a path of its own",
                                   sockets[earlier].key, sockets[i].key, sockets[i].path);
    }
    return true;
}

static bool serves_memcached(struct launch launch, const struct settings *settings) {
    const char *inherited = environment_find(launch.environment, "LISTEN_FDNAMES");
    return settings->memcached_port || *settings->memcached_socket ||
           (inherited && strstr(inherited, "memcached"));
}

#ifdef MAYFLY_TLS
static bool check_readable(const char *key, const char *path, struct failure *failure) {
    return !*path || eaccess(path, R_OK) == 0 ||
           failure_set(failure, "%s: cannot read %s: %s", key, path, strerror(errno));
}

static bool check_tls(const struct settings *settings, struct failure *failure) {
    if (!*settings->tls_cert || !*settings->tls_key)
        return failure_set(failure, "tls_port needs tls_cert and tls_key");
    return check_readable("tls_cert", settings->tls_cert, failure) &&
           check_readable("tls_key", settings->tls_key, failure) &&
           check_readable("tls_ca", settings->tls_ca, failure);
}
#else
static bool check_tls(const struct settings *settings, struct failure *failure) {
    return failure_set(failure, "tls_port is %u, but this mayfly was built without OpenSSL",
                       settings->tls_port);
}
#endif

/* ---- Loading ---- */

static bool read_weaker_sources(struct launch launch, struct settings *settings,
                                struct invocation *invocation, struct failure *failure) {
    if (!invocation->config_path)
        invocation->config_path = environment_find(launch.environment, "MAYFLY_CONFIG");
    struct settings weaker;
    settings_set_defaults(&weaker);
    if (invocation->config_path && !settings_read_file(&weaker, invocation->config_path, failure))
        return false;
    if (!environment_read(launch.environment, &weaker, failure)) return false;
    SETTINGS_EACH(setting) {
        if (setting_source(setting, settings) < setting_source(setting, &weaker))
            setting_copy(setting, settings, &weaker);
    }
    return true;
}

bool settings_load(struct launch launch, struct settings *settings, struct invocation *invocation,
                   struct failure *failure) {
    *invocation = (struct invocation){.action = ACTION_SERVE};
    settings_set_defaults(settings);
    /* The flags come first, because they name the file. */
    if (!flags_read(launch.arguments, settings, invocation, failure)) return false;
    enum action action = invocation->action;
    if (action == ACTION_HELP || action == ACTION_VERSION || action == ACTION_VERIFY) return true;

    bool socket_activated = environment_find(launch.environment, "LISTEN_FDS") != NULL;
    if (!read_weaker_sources(launch, settings, invocation, failure)) return false;
    settings->serves_memcached = serves_memcached(launch, settings);
    return settle_password(launch, settings, failure) &&
           foreign_choose_sync(&invocation->redis, settings, failure) &&
           settings_reconcile(settings, failure) && check_listeners(settings, socket_activated, failure) &&
           check_sockets(settings, failure) && (!settings->tls_port || check_tls(settings, failure));
}
