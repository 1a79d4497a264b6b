#include "config/settings.h"

#include <ctype.h>
#include <stdlib.h>

#include "base/spelling.h"
#include "base/units.h"
#include "config/value.h"

static int fold(char letter) {
    return letter == '-' ? '_' : tolower((unsigned char)letter);
}

static bool same_name(struct bytes typed, const char *known) {
    if (!known || typed.length != strlen(known)) return false;
    for (size_t i = 0; i < typed.length; i++)
        if (fold(typed.data[i]) != fold(known[i])) return false;
    return true;
}

const struct setting *setting_find(struct bytes key) {
    SETTINGS_EACH(setting) {
        if (same_name(key, setting->key)) return setting;
    }
    return NULL;
}

const struct setting *setting_find_alias(struct bytes alias) {
    SETTINGS_EACH(setting) {
        if (same_name(alias, setting->alias)) return setting;
    }
    return NULL;
}

/* The only setting that has `name` in its key: "ttl" leads to default_ttl, and "max" nowhere. */
static const struct setting *find_by_part(struct bytes name) {
    const struct setting *found = NULL;
    SETTINGS_EACH(setting) {
        if (name.length < 3 || !memmem(setting->key, strlen(setting->key), name.data, name.length)) continue;
        if (found) return NULL;
        found = setting;
    }
    return found;
}

const struct setting *setting_suggest(struct bytes name) {
    char folded[SPELLING_LONGEST];
    if (name.length > sizeof folded) return NULL;
    for (size_t i = 0; i < name.length; i++) folded[i] = (char)fold(name.data[i]);
    name.data = folded;

    const struct setting *nearest = setting_find_alias(name);
    size_t shortest = nearest ? 0 : SIZE_MAX;
    SETTINGS_EACH(setting) {
        size_t distance = spelling_distance(name, setting->key);
        if (distance < shortest && spelling_is_near(distance, setting->key)) {
            nearest = setting;
            shortest = distance;
        }
    }
    return nearest ? nearest : find_by_part(name);
}

enum setting_source setting_source(const struct setting *setting, const struct settings *settings) {
    return settings->sources[setting - settings_table];
}

/* Bytes can be compared, since a value is always stored with the rest of its field zeroed. */
bool setting_differs(const struct setting *setting, const struct settings *a, const struct settings *b) {
    return memcmp((const char *)a + setting->offset, (const char *)b + setting->offset, setting->size) != 0;
}

void setting_copy(const struct setting *setting, struct settings *to, const struct settings *from) {
    memmove((char *)to + setting->offset, (const char *)from + setting->offset, setting->size);
    to->sources[setting - settings_table] = setting_source(setting, from);
}

static void set_default(const struct setting *setting, struct settings *settings) {
    struct failure failure;
    if (value_parse(setting, settings, bytes_of(setting->initial), DIALECT_MAYFLY, SOURCE_DEFAULT, &failure))
        return;
    log_error("the default of %s is wrong: %s", setting->key, failure.text);
    abort();
}

void settings_set_defaults(struct settings *settings) {
    memset(settings, 0, sizeof *settings);
    SETTINGS_EACH(setting) {
        set_default(setting, settings);
    }
}

/* A value is held once as a request and once as a reply. Left to itself, the budget has twice that room. */
static bool fit_client_buffers(struct settings *settings, struct failure *failure) {
    const struct setting *budget = setting_find(bytes_of("max_client_buffers"));
    uint64_t needed = 2 * settings->max_value_size;
    if (setting_source(budget, settings) == SOURCE_DEFAULT) {
        set_default(budget, settings);
        if (settings->max_client_buffers < 2 * needed) settings->max_client_buffers = 2 * needed;
    }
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
    return fit_client_buffers(settings, failure);
}
