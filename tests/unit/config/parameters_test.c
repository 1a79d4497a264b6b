#include <stdio.h>

#include "config/defaults.h"
#include "config/parameters.h"
#include "scratch.h"

static struct settings settings;
static struct failure failure;

static void set_defaults(void) {
    settings_set_defaults(&settings);
}

TestSuite(config_parameters, .init = set_defaults);

struct search {
    const char *name;
    char text[256];
    size_t matches;
};

static void note_if_sought(void *context, const char *name, struct bytes value) {
    struct search *search = context;
    if (strcmp(name, search->name) != 0) return;
    snprintf(search->text, sizeof search->text, "%.*s", (int)value.length, value.data);
    search->matches++;
}

static const char *get(const char *name) {
    static struct search search;
    search = (struct search){.name = name};
    parameters_each(&settings, note_if_sought, &search);
    cr_assert_eq(search.matches, 1, "%s", name);
    return search.text;
}

static enum parameter_result set(const char *name, const char *value) {
    return parameter_set(&settings, bytes_of(name), bytes_of(value), &failure);
}

Test(config_parameters, redis_spellings_go_both_ways) {
    static const char *const cases[][4] = {
        {"maxmemory", "104857600", "max_memory", "100mb"},
        {"maxmemory-policy", "allkeys-lru", "eviction", "lru"},
        {"maxmemory-policy", "allkeys-lfu", "eviction", "adaptive"},
        {"maxmemory-policy", "noeviction", "eviction", "none"},
        {"maxclients", "5", "max_clients", "5"},
        {"timeout", "300", "idle_timeout", "5m"},
        {"proto-max-bulk-len", "1048576", "max_value_size", "1mb"},
        {"slowlog-log-slower-than", "2000", "slowlog_threshold", "2ms"},
        {"slowlog-log-slower-than", "-1", "slowlog_threshold", "off"},
        {"slowlog-max-len", "7", "slowlog_length", "7"},
        {"loglevel", "notice", "log_level", "info"},
        {"protected-mode", "no", "protected_mode", "off"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        cr_assert_eq(set(cases[i][0], cases[i][1]), PARAMETER_OK, "%s", failure.text);
        cr_assert_str_eq(get(cases[i][2]), cases[i][3]);
        set_defaults();
        cr_assert_eq(set(cases[i][2], cases[i][3]), PARAMETER_OK, "%s", failure.text);
        cr_assert_str_eq(get(cases[i][0]), cases[i][1]);
    }
}

static void set_again(void *context, const char *name, struct bytes value) {
    (void)value;
    enum parameter_result result = set(name, get(name));
    cr_assert(result == PARAMETER_OK || result == PARAMETER_FIXED, "%s", failure.text);
    ++*(size_t *)context;
}

Test(config_parameters, every_listed_name_takes_back_its_own_value) {
    size_t count = 0;
    parameters_each(&settings, set_again, &count);
    cr_assert_gt(count, SETTINGS_COUNT);
}

Test(config_parameters, no_path_can_be_set) {
    SETTINGS_EACH(setting) {
        if (setting->type != SETTING_PATH) continue;
        cr_assert_eq(set(setting->key, "elsewhere"), PARAMETER_FIXED);
        if (setting->alias) cr_assert_eq(set(setting->alias, "elsewhere"), PARAMETER_FIXED);
        cr_assert_str_empty(get(setting->key));
    }
}

Test(config_parameters, the_password_is_never_shown) {
    cr_assert_str_empty(get("requirepass"));
    cr_assert_eq(set("REQUIREPASS", "hunter2"), PARAMETER_OK);
    cr_assert_str_eq(settings.password, "hunter2");
    cr_assert_str_eq(get("requirepass"), "(hidden)");
    cr_assert_str_eq(get("password"), "(hidden)");
    cr_assert_eq(set("password", "hunter2\n"), PARAMETER_BAD_VALUE);
    cr_assert_null(strstr(failure.text, "hunter2"));
}

Test(config_parameters, facts_follow_persistence) {
    cr_assert_str_eq(get("databases"), "16");
    cr_assert_eq(set("save", ""), PARAMETER_OK);
    cr_assert_eq(set("appendonly", "yes"), PARAMETER_FIXED);
    settings.data_dir[0] = 'd';
    cr_assert_str_eq(get("save"), "30 1");
    cr_assert_str_eq(get("appendonly"), "no");
    settings.sync = SYNC_IMMEDIATE;
    cr_assert_str_eq(get("save"), "");
    cr_assert_str_eq(get("appendonly"), "yes");
}

Test(config_parameters, refusals_say_why) {
    cr_assert_eq(set("max_item", "1"), PARAMETER_UNKNOWN);
    assert_contains(failure.text, "did you mean max_items?");
    cr_assert_eq(set("port", "1"), PARAMETER_FIXED);
    assert_contains(failure.text, "restart");
    cr_assert_eq(set("maxmemory-policy", "random"), PARAMETER_BAD_VALUE);
    assert_contains(failure.text, "one of allkeys-lfu, allkeys-lru, noeviction");
}

Test(config_parameters, unset_client_buffers_follow_the_value_size_up_and_down) {
    cr_assert(set("max_value_size", "256mb") == PARAMETER_OK && settings_reconcile(&settings, &failure));
    cr_assert_str_eq(get("max_client_buffers"), "1gb");
    cr_assert(set("max_value_size", "1mb") == PARAMETER_OK && settings_reconcile(&settings, &failure));
    cr_assert_str_eq(get("max_client_buffers"), "512mb");
}
