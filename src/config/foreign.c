#include "config/foreign.h"

#include <ctype.h>
#include <fnmatch.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/number.h"
#include "base/units.h"
#include "config/text.h"
#include "config/tuning.h"
#include "config/value.h"

#define NO_REPLICATION "mayfly has no replication"
#define NO_USERS "mayfly has no users, only one password"
#define LOGS "mayfly logs to standard error"
#define FOREGROUND "mayfly stays in the foreground; let systemd or Docker run it"
#define NO_SLABS "mayfly has no slab classes to tune, and max_memory alone limits it; leave this out"
#define NOT_NEEDED "mayfly needs nothing in its place; leave it out"
#define ALWAYS_ON "mayfly cannot turn single commands off; guard them all with password"
#define BACKLOG "the backlog is fixed at 4096; see max_clients"

/* clang-format off */
static const struct foreign_option options[] = {
    {"save", NULL, "sync_interval", "for snapshots, set data_dir and sync_interval", 0},
    {"appendonly", "no", "sync", "for a journal, set data_dir, and sync to immediate", 0},
    {"appendfsync", "everysec|no", "sync", "replies never wait for the disk; the nearest is sync immediate", 0},
    {"appendfilename", NULL, "data_dir", NULL, 0},
    {"appenddirname", NULL, "data_dir", NULL, 0},
    {"dbfilename", NULL, "data_dir", NULL, 0},
    {"stop-writes-on-bgsave-error", "no", NULL, "a failed snapshot never stops writes", 0},
    {"databases", "[1-9]|1[0-6]", NULL, "mayfly has 16 databases", 0},
    {"daemonize", "no", NULL, FOREGROUND, 0},
    {"pidfile", "", NULL, FOREGROUND, 0},
    {"supervised", "no|auto|systemd", NULL, "mayfly reports to systemd only", 0},
    {"logfile", "", NULL, LOGS, 0},
    {"syslog-enabled", "no", NULL, LOGS, 0},
    {"notify-keyspace-events", "*", NULL, NULL, 0},
    {"tcp-keepalive", "300", "idle_timeout", "keepalive is fixed at 300 seconds; see idle_timeout", 0},
    {"tcp-backlog", "[0-9]*", "max_clients", BACKLOG, 0},
    {"io-threads", NULL, "threads", NULL, 0},
    {"lua-time-limit", NULL, "script_timeout", NULL, 0},
    {"busy-reply-threshold", NULL, "script_timeout", NULL, 0},
    {"latency-monitor-threshold", "0", "slowlog_threshold", NULL, 0},
    {"maxmemory-clients", NULL, "max_client_buffers", NULL, 0},
    {"client-output-buffer-limit", NULL, "max_client_buffers", NULL, 0},
    {"client-query-buffer-limit", NULL, "max_client_buffers", NULL, 0},
    {"tls-cert-file", NULL, "tls_cert", NULL, 0},
    {"tls-key-file", NULL, "tls_key", NULL, 0},
    {"tls-ca-cert-file", NULL, "tls_ca", NULL, 0},
    {"tls-auth-clients", "no", "tls_ca", NULL, 0},
    {"user", NULL, "password", NO_USERS ", and runs as whoever starts it", 0},
    {"aclfile", NULL, "password_file", NO_USERS "; see password_file", 0},
    {"cluster-enabled", "no", NULL, "mayfly has no cluster mode; clients or a proxy can spread keys", 0},
    {"replicaof", NULL, NULL, NO_REPLICATION, 0},
    {"slaveof", NULL, NULL, NO_REPLICATION, 0},
    {"masterauth", NULL, NULL, NO_REPLICATION, 0},
    {"loadmodule", NULL, NULL, "mayfly has no modules", 0},
    {"enable-module-command", "no", NULL, "mayfly has no modules", 0},
    {"enable-debug-command", "no", NULL, "mayfly has no DEBUG", 0},
    {"enable-protected-configs", "no", NULL, "no client can change a setting that names a file", 0},
    {"rename-command", NULL, NULL, "commands keep their names; guard them with password", 0},
    {"include", NULL, NULL, "mayfly reads one file, which --config names", 0},

    {"memory-limit", NULL, "max_memory", "max_memory takes its place, with a unit, such as 64mb", 'm'},
    {NULL, NULL, "memcached_port", NULL, 'p'},
    {"listen", NULL, "bind", NULL, 'l'},
    {"unix-socket", NULL, "memcached_socket", NULL, 's'},
    {"unix-mask", NULL, "socket_mode", NULL, 'a'},
    {"conn-limit", NULL, "max_clients", NULL, 'c'},
    {NULL, NULL, "threads", NULL, 't'},
    {"max-item-size", NULL, "max_value_size", NULL, 'I'},
    {"disable-evictions", NULL, "eviction", "set eviction to none", 'M'},
    {"enable-sasl", NULL, "password", NULL, 'S'},
    {"auth-file", NULL, "password_file", NULL, 'Y'},
    {"memory-file", NULL, "data_dir", NULL, 'e'},
    {"verbose", NULL, "log_level", NULL, 'v'},
    {"enable-ssl", NULL, "tls_port", "memcached_port has no TLS; tls_port has it for Redis clients", 'Z'},
    {"extended", NULL, NULL, "leave it out; of its options, idle_timeout is a setting here too", 'o'},
    {"udp-port", "0", NULL, "mayfly has no UDP", 'U'},
    {"protocol", "auto", NULL, "memcached_port always takes both the text and the binary protocol", 'B'},
    {"listen-backlog", NULL, "max_clients", BACKLOG, 'b'},
    {"daemon", NULL, NULL, FOREGROUND, 'd'},
    {NULL, NULL, NULL, FOREGROUND, 'P'},
    {NULL, NULL, NULL, "mayfly runs as the user who starts it", 'u'},
    {"enable-shutdown", NULL, NULL, "send SHUTDOWN to port or redis_port, or SIGTERM", 'A'},
    {"slab-growth-factor", NULL, NULL, NO_SLABS, 'f'},
    {"slab-min-size", NULL, NULL, NO_SLABS, 'n'},
    {"disable-flush-all", NULL, NULL, ALWAYS_ON, 'F'},
    {"disable-dumping", NULL, NULL, ALWAYS_ON, 'X'},
    {"disable-watch", NULL, NULL, NOT_NEEDED, 'W'},
    {"disable-cas", NULL, NULL, "a CAS value takes room only once a client asks for it; leave this out", 'C'},
    {"enable-largepages", NULL, NULL, "mayfly asks for huge pages by itself; leave this out", 'L'},
    {"lock-memory", NULL, NULL, "mayfly does not lock its memory; keep it from swap with the cgroup", 'k'},
    {"enable-coredumps", NULL, NULL, "set the limit on core files with ulimit -c or LimitCORE=", 'r'},
    {"max-reqs-per-event", NULL, NULL, NOT_NEEDED, 'R'},
    {"napi-ids", NULL, NULL, NOT_NEEDED, 'N'},
    {NULL, NULL, "insight", "TOP PREFIXES counts by prefix while insight is on; leave this out", 'D'},
};
/* clang-format on */

#define OPTIONS_EACH(each)                                                                                   \
    for (const struct foreign_option *(each) = options; (each) < options + COUNT_OF(options); (each)++)

static const struct foreign_option *find_by_name(struct bytes name) {
    OPTIONS_EACH(option) {
        if (option->name && bytes_are_word(name, option->name)) return option;
    }
    return NULL;
}

static const struct foreign_option *find_by_letter(char letter) {
    OPTIONS_EACH(option) {
        if (letter && option->letter == letter) return option;
    }
    return NULL;
}

const struct foreign_option *foreign_find_redis_option(struct bytes name) {
    const struct foreign_option *option = find_by_name(name);
    return option && !option->letter ? option : NULL;
}

const struct foreign_option *foreign_find_flag(struct bytes flag) {
    if (flag.length < 2 || flag.data[0] != '-') return NULL;
    if (flag.data[1] == '-') return find_by_name(text_after(flag, 2));
    /* More letters, as in -port, are rather one of our long flags with a dash missing. */
    bool is_word = flag.length > 2 && isalpha((unsigned char)flag.data[2]);
    return is_word && !bytes_start_with(flag, bytes_of("-vv")) ? NULL : find_by_letter(flag.data[1]);
}

static bool is_harmless(const struct foreign_option *option, struct bytes value) {
    char glob[TEXT_SHOWN_BYTES], text[TEXT_SHOWN_BYTES];
    text_show(text, value);
    for (const char *rest = option->harmless; rest; rest = strchr(rest, '|') ? strchr(rest, '|') + 1 : NULL)
        if (fnmatch(text_show(glob, text_until(bytes_of(rest), "|")), text, FNM_CASEFOLD) == 0) return true;
    return false;
}

bool foreign_option_check(const struct foreign_option *option, struct bytes value, struct failure *failure) {
    if (is_harmless(option, value)) return true;
    const char *owner = option->letter ? "memcached" : "Redis";
    if (option->advice) return failure_set(failure, "this is %s's option; %s", owner, option->advice);
    return failure_set(failure, "this is %s's option; here the setting is %s", owner, option->setting);
}

const struct foreign_option *foreign_next_constant_option(const struct foreign_option *previous) {
    for (const struct foreign_option *option = previous ? previous + 1 : options;
         option < options + COUNT_OF(options); option++)
        if (!option->letter && option->harmless && !strpbrk(option->harmless, "|*[")) return option;
    return NULL;
}

bool foreign_parse_save_rules(struct bytes rules, int64_t *interval_ms, struct failure *failure) {
    enum { LONGEST_INTERVAL_SECONDS = 365 * 24 * 3600 };
    uint64_t shortest = LONGEST_INTERVAL_SECONDS, number = 0;
    size_t count = 0;
    for (rules = text_trim(rules); rules.length; count++) {
        struct bytes word = text_until(rules, " \t");
        bool is_seconds = count % 2 == 0;
        if (!number_parse_unsigned(word, &number) || (is_seconds && number == 0)) break;
        if (is_seconds && number < shortest) shortest = number;
        rules = text_trim(text_after(rules, word.length));
    }
    if (rules.length || count % 2)
        return failure_set(failure, "expected pairs of seconds and changes, such as 60 1, or \"\" for none");
    *interval_ms = count ? (int64_t)shortest * MS_PER_SECOND : 0;
    return true;
}

/* ---- A Redis command line ---- */

/* As in Redis, a further --save adds its rules, and --save "" drops those before it. */
static bool take_save_rules(struct redis_flags *flags, struct bytes rules, struct failure *failure) {
    int64_t interval_ms = 0;
    if (!foreign_parse_save_rules(rules, &interval_ms, failure)) return false;
    if (flags->snapshots != WISH_YES || interval_ms < flags->snapshot_interval_ms)
        flags->snapshot_interval_ms = interval_ms;
    flags->snapshots = interval_ms ? WISH_YES : WISH_NO;
    return true;
}

bool foreign_take_flag(struct redis_flags *flags, const struct foreign_option *option, struct bytes value,
                       struct failure *failure) {
    struct bytes name = bytes_of(option->name ? option->name : "");
    if (bytes_are_word(name, "save")) return take_save_rules(flags, value, failure);
    if (bytes_are_word(name, "appendonly")) {
        flags->journal = bytes_are_word(value, "yes") ? WISH_YES : WISH_NO;
        return flags->journal == WISH_YES || bytes_are_word(value, "no") ||
               failure_set(failure, "expected yes or no");
    }
    if (bytes_are_word(name, "appendfsync")) {
        flags->syncs_before_reply = bytes_are_word(value, "always");
        if (flags->syncs_before_reply) return true;
    }
    return foreign_option_check(option, value, failure);
}

/* A Redis flag is as strong as one of ours: it beats the file and the environment, and must not contradict
 * --sync. */
static bool set_sync(struct settings *settings, enum sync_mode mode, const char *wish,
                     struct failure *failure) {
    static const char *const names[] = {
        [SYNC_NONE] = "none", [SYNC_PERIODIC] = "periodic", [SYNC_IMMEDIATE] = "immediate"};
    const struct setting *sync = setting_find(bytes_of("sync"));
    if (settings->sync != mode && setting_source(sync, settings) == SOURCE_FLAG)
        return failure_set(failure, "%s, but sync is %s", wish, names[settings->sync]);
    return value_parse(sync, settings, bytes_of(names[mode]), DIALECT_MAYFLY, SOURCE_FLAG, failure);
}

static bool ask_for_folder(const struct redis_flags *flags, struct failure *failure) {
    const char *name = flags->journal == WISH_YES ? "appendonly" : "save";
    return failure_set(failure, "--%s needs a folder to write to: add --dir, or, %s", name,
                       find_by_name(bytes_of(name))->advice);
}

bool foreign_choose_sync(const struct redis_flags *flags, struct settings *settings,
                         struct failure *failure) {
    if (!*settings->data_dir)
        return (flags->snapshots != WISH_YES && flags->journal != WISH_YES) || ask_for_folder(flags, failure);
    if (flags->journal == WISH_YES)
        return set_sync(settings, SYNC_IMMEDIATE, "--appendonly yes asks for a journal", failure);
    /* A journal loses less than any rule for snapshots, and is never given up without being asked. */
    if (settings->sync == SYNC_IMMEDIATE)
        return flags->journal == WISH_UNSTATED ||
               failure_set(failure, "--appendonly no asks for no journal, but sync is immediate");
    if (flags->snapshots == WISH_UNSTATED) return true;
    /* As in Redis, the folder is still loaded at the start, and written on SAVE. */
    if (flags->snapshots == WISH_NO)
        return set_sync(settings, SYNC_NONE, "--save \"\" asks for no snapshots", failure);
    if (setting_source(setting_find(bytes_of("sync_interval")), settings) == SOURCE_FLAG &&
        settings->sync_interval_ms != flags->snapshot_interval_ms)
        return failure_set(failure,
                           "--save and --sync-interval ask for different times; keep one of the two");
    settings->sync_interval_ms = flags->snapshot_interval_ms;
    return set_sync(settings, SYNC_PERIODIC, "--save asks for snapshots", failure);
}

void foreign_warn_of_differences(const struct redis_flags *flags, const struct settings *settings) {
    char interval[UNITS_TEXT_BYTES];
    if (flags->journal == WISH_YES) {
        log_warning("--appendonly yes is taken as sync immediate: every change goes to a journal in %s",
                    settings->data_dir);
    } else if (flags->snapshots == WISH_YES && settings->sync == SYNC_PERIODIC) {
        log_warning(
            "--save is taken as sync periodic: a snapshot goes to %s every %s, if anything has changed",
            settings->data_dir, units_format_duration(interval, settings->sync_interval_ms));
    }
    if (flags->syncs_before_reply && *settings->data_dir && settings->sync == SYNC_IMMEDIATE)
        log_warning(
            "the journal is written at once, but no reply waits for the disk as under appendfsync always");
    if (flags->limits_memory && settings->max_memory &&
        setting_source(setting_find(bytes_of("eviction")), settings) == SOURCE_DEFAULT)
        log_warning(
            "--maxmemory came with no policy, so a full cache evicts, where Redis would refuse writes. "
            "Add --maxmemory-policy noeviction to refuse them, or allkeys-lfu to go on evicting");
}

/* ---- Settings files ---- */

struct survey {
    size_t ini_lines, redis_lines, memcached_lines;
    struct buffer renames; /* names only: a value may be the password */
};

static void note_rename(struct survey *survey, const char *theirs, const char *ours) {
    enum { MOST_BYTES = 280 };
    char entry[2 * TEXT_SHOWN_BYTES];
    size_t length = (size_t)snprintf(entry, sizeof entry, ", %s is %s", theirs, ours);
    struct bytes known = buffer_contents(&survey->renames);
    if (known.length + length <= MOST_BYTES && !memmem(known.data, known.length, entry, length))
        buffer_append(&survey->renames, entry, length);
}

static void survey_line(struct survey *survey, struct bytes line) {
    struct bytes word = text_until(line, " \t=:");
    struct bytes rest = text_trim(text_after(line, word.length));
    const struct setting *aliased = setting_find_alias(word);
    if (line.data[0] == '-') {
        survey->memcached_lines++;
        char flag[] = "--";
        if (word.length > 1) flag[1] = word.data[1]; /* a value may follow with no blank */
        const struct foreign_option *option = find_by_letter(flag[1]);
        if (option && option->setting) note_rename(survey, flag, option->setting);
    } else if (line.data[0] == '[' || text_until(rest, "=").length == 0 ||
               text_until(line, ":").length == word.length) {
        survey->ini_lines++;
    } else if (aliased || foreign_find_redis_option(word) || tuning_find(word)) {
        survey->redis_lines++;
    }
    if (aliased) note_rename(survey, aliased->alias, aliased->key);
    if (bytes_are_word(word, "port")) note_rename(survey, "port", "redis_port");
}

void foreign_explain_file(const char *name, struct bytes text, struct failure *failure) {
    struct survey survey = {0};
    while (text.length) {
        struct bytes line = text_trim(text_take_line(&text));
        if (line.length && line.data[0] != '#' && line.data[0] != ';') survey_line(&survey, line);
    }
    if (survey.redis_lines + survey.memcached_lines > survey.ini_lines) {
        struct bytes renames = buffer_contents(&survey.renames);
        failure_set(failure,
                    "%s: this looks like a %s, which mayfly does not read. Write its settings as key = "
                    "value, with the "
                    "keys that mayfly --help lists%s%.*s",
                    name, survey.memcached_lines ? "memcached.conf" : "redis.conf", renames.length ? ":" : "",
                    (int)renames.length - (renames.length > 0), renames.data + (renames.length > 0));
    }
    buffer_free(&survey.renames);
}

/* ---- Data files ---- */

void foreign_warn_of_data(const char *folder) {
    static const char *const names[] = {"dump.rdb", "appendonly.aof", "appendonlydir"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        char path[PATH_MAX];
        if (snprintf(path, sizeof path, "%s/%s", folder, names[i]) < PATH_MAX && access(path, F_OK) == 0)
            log_warning(
                "%s holds Redis's data, which mayfly neither loads nor changes. Let the cache fill again, or "
                "copy the keys from a running Redis with a client; then move it away",
                path);
    }
}
