/* What people bring along from Redis and memcached: options, settings files and data files. */
#pragma once

#include "config/settings.h"

/* An option of Redis or memcached that is not simply another name for one of our settings. */
struct foreign_option {
    const char *name;     /* as a long flag spells it, without the dashes; NULL if it has only a letter */
    const char *harmless; /* the values that ask for nothing that mayfly lacks: globs, with | between them */
    const char *setting;  /* our setting for the same purpose, or NULL */
    const char *advice;   /* NULL if naming the setting says it all */
    char letter;          /* memcached's short flag; 0 for an option of Redis */
};

/* Both give NULL if there is no such option. A flag has its dashes, and may have a value joined on: -m64. */
const struct foreign_option *foreign_find_redis_option(struct bytes name);
const struct foreign_option *foreign_find_flag(struct bytes flag);

/* True for a harmless value. For any other, the failure says what to do instead. */
bool foreign_option_check(const struct foreign_option *option, struct bytes value, struct failure *failure);

/* Lists the options of Redis that have exactly one harmless value, which therefore describes mayfly. Starts
 * from NULL, and gives NULL after the last. */
const struct foreign_option *foreign_next_constant_option(const struct foreign_option *previous);

/* Reads Redis's `save` rules, "seconds changes ...", and gives the shortest of their times; 0 if there are no
 * rules. Snapshots at that interval are never further apart than Redis's would be. */
bool foreign_parse_save_rules(struct bytes rules, int64_t *interval_ms, struct failure *failure);

/* ---- A Redis command line ---- */

enum wish { WISH_UNSTATED, WISH_NO, WISH_YES };

/* What Redis's flags asked for. They can be obeyed only once the file and the environment have been read. */
struct redis_flags {
    enum wish snapshots, journal; /* --save and --appendonly */
    int64_t snapshot_interval_ms;
    bool syncs_before_reply; /* --appendfsync always */
    bool limits_memory;      /* --maxmemory */
};

/* Checks one flag's value, and notes what it asks for. */
bool foreign_take_flag(struct redis_flags *flags, const struct foreign_option *option, struct bytes value,
                       struct failure *failure);

/* Sets `sync` and `sync_interval` to what is nearest to --save and --appendonly. */
bool foreign_choose_sync(const struct redis_flags *flags, struct settings *settings, struct failure *failure);

/* Logs where the daemon will do something other than Redis would with the same flags. */
void foreign_warn_of_differences(const struct redis_flags *flags, const struct settings *settings);

/* ---- Files ---- */

/* For a settings file that was refused. If it is Redis's or memcached's, the failure says so instead. */
void foreign_explain_file(const char *name, struct bytes text, struct failure *failure);

/* Logs a warning for each of Redis's data files in this folder. */
void foreign_warn_of_data(const char *folder);
