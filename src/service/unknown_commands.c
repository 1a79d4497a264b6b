#include "service/unknown_commands.h"

#include <ctype.h>
#include <stdio.h>

#include "base/log.h"

enum { LONGEST_WORD = 32 };

/* A word that does not look like a command's name is probably a stray piece of a value, and values must stay
 * out of the log. */
static bool looks_like_a_name(struct bytes word) {
    if (word.length == 0 || word.length > LONGEST_WORD) return false;
    for (size_t i = 0; i < word.length; i++) {
        char byte = word.data[i];
        if (!isalnum((unsigned char)byte) && byte != '_' && byte != '-' && byte != '.') return false;
    }
    return true;
}

/* Returns whether to log the name: it is new, and the limit allows another line. */
static bool remember(struct unknown_commands *unknown, const char name[UNKNOWN_COMMAND_NAME_BYTES]) {
    for (size_t i = 0; i < UNKNOWN_COMMANDS_KEPT; i++)
        if (strcasecmp(unknown->names[i], name) == 0) return false;
    if (unknown->logged >= UNKNOWN_COMMANDS_KEPT && !log_limit_allows(&unknown->limit)) return false;
    memcpy(unknown->names[unknown->logged++ % UNKNOWN_COMMANDS_KEPT], name, UNKNOWN_COMMAND_NAME_BYTES);
    return true;
}

void unknown_commands_log(struct unknown_commands *unknown, const char *peer, const char *parent,
                          struct bytes word) {
    if (!looks_like_a_name(word)) return;
    char name[UNKNOWN_COMMAND_NAME_BYTES] = "";
    snprintf(name, sizeof name, "%s%s%.*s", parent, *parent ? " " : "", (int)word.length, word.data);
    pthread_mutex_lock(&unknown->mutex);
    bool is_new = remember(unknown, name);
    bool is_limited = unknown->logged > UNKNOWN_COMMANDS_KEPT;
    pthread_mutex_unlock(&unknown->mutex);
    if (is_new)
        log_with_quota(LOG_LARGE_QUOTA, LOG_LEVEL_WARNING,
                       "client %s sent the unknown command '%s', and its library may hide the error; %s",
                       peer, name,
                       is_limited ? "there have been so many that only one new name a minute is logged"
                                  : "repeats are only counted, as unknown_commands");
}
