#include "config/environment.h"

#include <ctype.h>
#include <fnmatch.h>

#include "config/text.h"
#include "config/value.h"

static const char prefix[] = "MAYFLY_";

const char *environment_find(char *const *environment, const char *name) {
    size_t length = strlen(name);
    for (; *environment; environment++) {
        const char *entry = *environment;
        if (strncmp(entry, name, length) == 0 && entry[length] == '=' && entry[length + 1])
            return entry + length + 1;
    }
    return NULL;
}

/* Kubernetes and Docker's links set these for a service called mayfly, or mayfly-something. */
static bool describes_a_service(const char *entry) {
    static const char *const patterns[] = {
        "*_PORT=tcp://*",   "*_PORT=udp://*",    "*_PORT=sctp://*", "*_PORT_[0-9]*=*",
        "*_SERVICE_HOST=*", "*_SERVICE_PORT*=*", "MAYFLY_NAME=/*",  "MAYFLY_ENV_*",
    };
    for (size_t i = 0; i < COUNT_OF(patterns); i++)
        if (fnmatch(patterns[i], entry, 0) == 0) return true;
    return false;
}

static void warn_of_unknown(struct bytes name) {
    char shown[TEXT_SHOWN_BYTES], meant[TEXT_SHOWN_BYTES] = "";
    text_show(shown, name);
    const struct setting *near = setting_suggest(text_after(name, strlen(prefix)));
    for (size_t i = 0; near && near->key[i]; i++) meant[i] = (char)toupper((unsigned char)near->key[i]);
    if (near)
        log_warning("%s is not a setting and has no effect; did you mean %s%s?", shown, prefix, meant);
    else
        log_warning("%s is not a setting and has no effect", shown);
}

static bool read_entry(const char *entry, struct settings *settings, struct failure *failure) {
    struct bytes name = text_until(bytes_of(entry), "=");
    if (!bytes_start_with(name, bytes_of(prefix)) || strlen(entry) <= name.length + 1) return true;
    const struct setting *setting = setting_find(text_after(name, strlen(prefix)));
    if (!setting) {
        if (!describes_a_service(entry) && !bytes_are_word(name, "MAYFLY_CONFIG")) warn_of_unknown(name);
        return true;
    }
    struct bytes value = bytes_of(entry + name.length + 1);
    if (value_parse(setting, settings, value, DIALECT_MAYFLY, SOURCE_ENVIRONMENT, failure)) return true;
    char shown[TEXT_SHOWN_BYTES];
    return describes_a_service(entry) ||
           failure_set(failure, "%s: %s", text_show(shown, name), failure->text);
}

bool environment_read(char *const *environment, struct settings *settings, struct failure *failure) {
    for (; *environment; environment++)
        if (!read_entry(*environment, settings, failure)) return false;
    return true;
}
