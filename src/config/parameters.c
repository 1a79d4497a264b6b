#include "config/parameters.h"

#include <inttypes.h>

#include "base/clock.h"
#include "config/foreign.h"
#include "config/text.h"
#include "config/tuning.h"
#include "config/value.h"

static void format_databases(const struct settings *settings, struct buffer *out) {
    (void)settings;
    buffer_printf(out, "%d", STORE_DATABASES);
}

/* Redis's "seconds changes". */
static void format_save(const struct settings *settings, struct buffer *out) {
    if (*settings->data_dir && settings->sync == SYNC_PERIODIC)
        buffer_printf(out, "%" PRId64 " 1", (settings->sync_interval_ms + MS_PER_SECOND - 1) / MS_PER_SECOND);
}

static void format_appendonly(const struct settings *settings, struct buffer *out) {
    buffer_append_text(out, *settings->data_dir && settings->sync == SYNC_IMMEDIATE ? "yes" : "no");
}

static void format_notifications(const struct settings *settings, struct buffer *out) {
    (void)settings;
    buffer_append_text(out, "AKE");
}

static void format_script_limit(const struct settings *settings, struct buffer *out) {
    buffer_printf(out, "%" PRId64, settings->script_timeout_ms);
}

static void format_client_certificates(const struct settings *settings, struct buffer *out) {
    buffer_append_text(out, *settings->tls_ca ? "yes" : "no");
}

/* Names of Redis's that are no setting here, and whose value follows from the settings. */
static const struct fact {
    const char *name;
    void (*format)(const struct settings *settings, struct buffer *out);
    const char *why_fixed; /* NULL: any value is taken, and changes nothing */
} facts[] = {
    {"databases", format_databases, "is fixed"},
    {"save", format_save, "follows from data_dir, sync and sync_interval"},
    {"appendonly", format_appendonly, "follows from data_dir and sync"},
    {"tls-auth-clients", format_client_certificates, "follows from tls_ca"},
    /* Clients switch notifications on before they subscribe. Here they always are. */
    {"notify-keyspace-events", format_notifications, NULL},
    /* Redis only begins to answer BUSY after this time, so it must not become the time that ends a script. */
    {"lua-time-limit", format_script_limit, NULL},
    {"busy-reply-threshold", format_script_limit, NULL},
};

static const struct fact *find_fact(struct bytes name) {
    for (size_t i = 0; i < COUNT_OF(facts); i++)
        if (bytes_are_word(name, facts[i].name)) return &facts[i];
    return NULL;
}

/* protected_mode and protected-mode are one name to setting_find, so the dialect goes by the exact one. */
static const struct setting *find_setting(struct bytes name, enum dialect *dialect) {
    const struct setting *own = setting_find(name), *aliased = setting_find_alias(name);
    *dialect = aliased && (!own || bytes_are_word(name, aliased->alias)) ? DIALECT_REDIS : DIALECT_MAYFLY;
    return own ? own : aliased;
}

void parameters_each(const struct settings *settings,
                     void (*visit)(void *context, const char *name, struct bytes value), void *context) {
    struct buffer value = {0};
    SETTINGS_EACH(setting) {
        buffer_clear(&value);
        value_format(setting, settings, DIALECT_MAYFLY, &value);
        visit(context, setting->key, buffer_contents(&value));
        if (!setting->alias) continue;
        buffer_clear(&value);
        value_format(setting, settings, DIALECT_REDIS, &value);
        visit(context, setting->alias, buffer_contents(&value));
    }
    for (size_t i = 0; i < COUNT_OF(facts); i++) {
        buffer_clear(&value);
        facts[i].format(settings, &value);
        visit(context, facts[i].name, buffer_contents(&value));
    }
    for (const struct foreign_option *option = NULL; (option = foreign_next_constant_option(option));)
        if (!find_fact(bytes_of(option->name))) visit(context, option->name, bytes_of(option->harmless));
    for (size_t i = 0; i < COUNT_OF(tunings); i++) {
        buffer_clear(&value);
        tuning_format(&tunings[i], settings, &value);
        visit(context, tunings[i].name, buffer_contents(&value));
    }
    buffer_free(&value);
}

static bool has_value(const struct fact *fact, const struct settings *settings, struct bytes value) {
    struct buffer current = {0};
    fact->format(settings, &current);
    buffer_append(&current, "", 1);
    bool same = !current.failed && bytes_are_word(value, buffer_contents(&current).data);
    buffer_free(&current);
    return same;
}

/* The sync mode cannot change while the daemon runs, but the time between its snapshots can. A journal
 * already loses less than any rule would. */
static bool follow_save_rules(struct settings *settings, struct bytes rules) {
    int64_t interval_ms = 0;
    if (!foreign_parse_save_rules(rules, &interval_ms, &(struct failure){{0}}) || interval_ms == 0 ||
        !*settings->data_dir || settings->sync == SYNC_NONE)
        return false;
    if (settings->sync == SYNC_PERIODIC) settings->sync_interval_ms = interval_ms;
    return true;
}

/* Scripts written for Redis say `save ""` or `appendonly no` to be sure. What is so already is no error. */
static enum parameter_result set_fact(const struct fact *fact, struct settings *settings, struct bytes value,
                                      struct failure *failure) {
    if (!fact->why_fixed || has_value(fact, settings, value)) return PARAMETER_OK;
    if (fact->format == format_save && follow_save_rules(settings, value)) return PARAMETER_OK;
    if (fact->format == format_databases &&
        foreign_option_check(foreign_find_redis_option(bytes_of(fact->name)), value, failure))
        return PARAMETER_OK;
    failure_set(failure, "%s %s", fact->name, fact->why_fixed);
    return PARAMETER_FIXED;
}

static enum parameter_result set_foreign(const struct foreign_option *option, struct bytes value,
                                         struct failure *failure) {
    if (foreign_option_check(option, value, failure)) return PARAMETER_OK;
    failure_set(failure, "%s: %s", option->name, failure->text);
    return PARAMETER_FIXED;
}

static enum parameter_result set_tuning(const struct tuning *tuning, struct settings *settings,
                                        struct bytes value, struct failure *failure) {
    if (tuning_parse(tuning, settings, value, failure)) return PARAMETER_OK;
    failure_set(failure, "%s: %s", tuning->name, failure->text);
    return PARAMETER_BAD_VALUE;
}

static enum parameter_result refuse_unknown(struct bytes name, struct failure *failure) {
    char shown[TEXT_SHOWN_BYTES];
    const struct setting *near = setting_suggest(name);
    failure_set(failure, "unknown setting '%s'", text_show(shown, name));
    if (near) failure_set(failure, "%s; did you mean %s?", failure->text, near->key);
    return PARAMETER_UNKNOWN;
}

static enum parameter_result refuse_fixed(const struct setting *setting, struct failure *failure) {
    if (setting->change == CHANGE_AT_RELOAD)
        failure_set(failure, "%s %schanges only through the settings file and SIGHUP", setting->key,
                    setting->type == SETTING_PATH ? "names a file, so it " : "");
    else
        failure_set(failure, "%s changes only with a restart", setting->key);
    return PARAMETER_FIXED;
}

enum parameter_result parameter_set(struct settings *settings, struct bytes name, struct bytes value,
                                    struct failure *failure) {
    const struct fact *fact = find_fact(name);
    if (fact) return set_fact(fact, settings, value, failure);
    const struct foreign_option *option = foreign_find_redis_option(name);
    if (option) return set_foreign(option, value, failure);
    const struct tuning *tuning = tuning_find(name);
    if (tuning) return set_tuning(tuning, settings, value, failure);
    enum dialect dialect;
    const struct setting *setting = find_setting(name, &dialect);
    if (!setting) return refuse_unknown(name, failure);
    if (setting->change != CHANGE_LIVE) return refuse_fixed(setting, failure);
    if (value_parse(setting, settings, value, dialect, SOURCE_COMMAND, failure)) return PARAMETER_OK;
    failure_set(failure, "%s: %s", dialect == DIALECT_REDIS ? setting->alias : setting->key, failure->text);
    return PARAMETER_BAD_VALUE;
}
