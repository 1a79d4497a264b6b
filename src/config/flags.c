#include "config/flags.h"

#include <ctype.h>
#include <unistd.h>

#include "base/spelling.h"
#include "config/hosts.h"
#include "config/text.h"
#include "config/tuning.h"
#include "config/value.h"

/* The flags that are not settings. */
static const struct option {
    const char *name, *other_spelling;
    enum action action;
    const char *takes; /* what its value is, if it has one */
} options[] = {
    {"--config", "-c", ACTION_SERVE, "a file"},
    {"--check-config", "--check_config", ACTION_CHECK_CONFIG, NULL},
    {"--verify", NULL, ACTION_VERIFY, "a data folder"},
    {"--ping", NULL, ACTION_PING, NULL},
    {"--alive", NULL, ACTION_ALIVE, NULL},
    {"--help", "-h", ACTION_HELP, NULL},
    {"--version", "-v", ACTION_VERSION, NULL},
};

struct parser {
    char *const *unread;
    struct bytes name;         /* of the flag at hand, with its dashes */
    const char *joined_value;  /* what follows its `=` or a space, or NULL */
    const struct option *mode; /* the flag that chose the action */
    struct failure *failure;
};

char *flag_name(char out[FLAG_NAME_BYTES], const struct setting *setting) {
    (void)snprintf(out, FLAG_NAME_BYTES, "--%s", setting->key);
    for (char *at = out; (at = strchr(at, '_'));) *at = '-';
    return out;
}

/* NULL if there is none. A value that looks like a flag has to be joined on with `=`. */
static const char *take_value(struct parser *parser) {
    if (parser->joined_value) return parser->joined_value;
    return *parser->unread && strncmp(*parser->unread, "--", 2) != 0 ? *parser->unread++ : NULL;
}

static const struct option *find_option(struct bytes name) {
    for (const struct option *option = options; option < options + COUNT_OF(options); option++)
        if (bytes_are_word(name, option->name) ||
            (option->other_spelling && bytes_are_word(name, option->other_spelling)))
            return option;
    return NULL;
}

/* Our -c names a settings file, and memcached's a number of connections. */
static bool means_connection_limit(struct bytes flag, const char *value) {
    return bytes_equal(flag, bytes_of("-c")) && !value[strspn(value, "0123456789")] &&
           access(value, F_OK) != 0;
}

static bool read_option(struct parser *parser, const struct option *option, struct invocation *invocation) {
    if (option->takes) {
        const char *path = take_value(parser);
        if (!path || !*path)
            return failure_set(parser->failure, "%s: expected %s after it", option->name, option->takes);
        if (means_connection_limit(parser->name, path))
            return failure_set(
                parser->failure,
                "-c: there is no settings file called %s; for memcached's -c, the setting is max_clients",
                path);
        *(option->action == ACTION_VERIFY ? &invocation->verify_directory : &invocation->config_path) = path;
    } else if (parser->joined_value) {
        return failure_set(parser->failure, "%s takes no value", option->name);
    }
    if (option->action == ACTION_SERVE) return true;
    if (parser->mode && parser->mode != option && option->action != ACTION_HELP)
        return failure_set(parser->failure, "%s and %s cannot be combined", parser->mode->name, option->name);
    parser->mode = option;
    invocation->action = option->action;
    return true;
}

/* A repeated flag replaces its value, except that a list grows. */
static bool set(const struct setting *setting, struct settings *settings, const char *value,
                enum dialect dialect, struct failure *failure) {
    struct buffer text = {0};
    if (setting->type == SETTING_HOSTS && setting_source(setting, settings) == SOURCE_FLAG) {
        value_format(setting, settings, DIALECT_MAYFLY, &text);
        buffer_append_text(&text, " ");
    }
    buffer_append_text(&text, value);
    bool done = text.failed
                    ? failure_set(failure, "out of memory")
                    : value_parse(setting, settings, buffer_contents(&text), dialect, SOURCE_FLAG, failure);
    buffer_free(&text);
    return done;
}

static bool refuse_unknown(struct bytes name, struct failure *failure) {
    char shown[TEXT_SHOWN_BYTES], flag[FLAG_NAME_BYTES];
    text_show(shown, name);
    if (bytes_are_word(name, "redis-server") || bytes_are_word(name, "valkey-server") ||
        bytes_are_word(name, "memcached"))
        return failure_set(failure, "unexpected argument '%s'; leave the program's name out", shown);
    if (!bytes_start_with(name, bytes_of("-")))
        return failure_set(failure, "unexpected argument '%s'; a settings file goes after --config", shown);
    while (bytes_start_with(name, bytes_of("-"))) name = text_after(name, 1);

    const struct setting *setting = setting_suggest(name);
    const char *near = setting ? flag_name(flag, setting) : NULL;
    for (const struct option *option = options; !near && option < options + COUNT_OF(options); option++)
        if (spelling_is_near(spelling_distance(name, option->name + 2), option->name + 2))
            near = option->name;
    if (near) return failure_set(failure, "unknown flag %s; did you mean %s?", shown, near);
    return failure_set(failure, "unknown flag %s; mayfly --help lists the flags", shown);
}

static bool fail_on_flag(const struct parser *parser, const char *reason) {
    char shown[TEXT_SHOWN_BYTES];
    return failure_set(parser->failure, "%s: %s", text_show(shown, parser->name), reason);
}

/* A command line that passed through no shell still has its quotes, as in --save "". */
static struct bytes without_quotes(struct bytes value) {
    bool is_quoted =
        value.length >= 2 && strchr("\"'", value.data[0]) && value.data[value.length - 1] == value.data[0];
    return is_quoted ? (struct bytes){value.data + 1, value.length - 2} : value;
}

static bool read_foreign_option(struct parser *parser, const struct foreign_option *option,
                                struct invocation *invocation) {
    struct buffer value = {0};
    if (option->letter && parser->name.data[1] != '-' && parser->name.length > 2) {
        buffer_append_bytes(&value, text_after(parser->name, 2));
    } else {
        const char *first = take_value(parser);
        buffer_append_text(&value, first ? first : "");
    }
    /* Redis joins the arguments that follow a flag into one value, as in --save 60 1. */
    while (*parser->unread && isdigit((unsigned char)**parser->unread))
        buffer_printf(&value, " %s", *parser->unread++);
    bool taken = value.failed ? failure_set(parser->failure, "out of memory")
                              : foreign_take_flag(&invocation->redis, option,
                                                  without_quotes(buffer_contents(&value)), parser->failure);
    buffer_free(&value);
    return taken || fail_on_flag(parser, parser->failure->text);
}

static bool read_tuning(struct parser *parser, const struct tuning *tuning, struct settings *settings) {
    const char *value = take_value(parser);
    return tuning_parse(tuning, settings, without_quotes(bytes_of(value ? value : "")), parser->failure) ||
           fail_on_flag(parser, parser->failure->text);
}

/* As for Redis, each address may be an argument of its own. NULL after the last. */
static const char *take_further_host(struct parser *parser) {
    const char *next = *parser->unread;
    return next && (next[0] != '-' || (next[1] != '-' && hosts_is_optional(bytes_of(next))))
               ? *parser->unread++
               : NULL;
}

static bool read_setting(struct parser *parser, struct settings *settings, struct invocation *invocation) {
    bool is_long = bytes_start_with(parser->name, bytes_of("--"));
    struct bytes key = text_after(parser->name, is_long ? 2 : 0);
    const struct foreign_option *foreign = foreign_find_flag(parser->name);
    if (foreign) return read_foreign_option(parser, foreign, invocation);
    const struct tuning *tuning = is_long ? tuning_find(key) : NULL;
    if (tuning) return read_tuning(parser, tuning, settings);
    const struct setting *setting = setting_find(key);
    enum dialect dialect = setting ? DIALECT_MAYFLY : DIALECT_REDIS;
    if (!setting) setting = setting_find_alias(key);
    if (!setting || !is_long) return refuse_unknown(parser->name, parser->failure);

    invocation->redis.limits_memory |= bytes_are_word(key, "maxmemory");
    const char *value = take_value(parser);
    if (!value) return fail_on_flag(parser, "expected a value after it");
    /* Redis would take these quotes off, and a password must not silently keep them. */
    if (parser->name.data[parser->name.length] == ' ' && strpbrk(value, "\"'"))
        return fail_on_flag(parser, "give the value as an argument of its own, without the quotes");
    while (set(setting, settings, value, dialect, parser->failure))
        if (setting->type != SETTING_HOSTS || !(value = take_further_host(parser))) return true;
    if (dialect == DIALECT_REDIS)
        failure_set(parser->failure, "%s; here the setting is %s", parser->failure->text, setting->key);
    return fail_on_flag(parser, parser->failure->text);
}

bool flags_read(char *const *arguments, struct settings *settings, struct invocation *invocation,
                struct failure *failure) {
    struct parser parser = {.unread = *arguments ? arguments + 1 : arguments, .failure = failure};
    while (*parser.unread && invocation->action != ACTION_HELP) {
        const char *argument = *parser.unread++;
        parser.name = text_until(bytes_of(argument), argument[0] == '-' ? "= " : "=");
        parser.joined_value = argument[parser.name.length] ? argument + parser.name.length + 1 : NULL;
        const struct option *option = find_option(parser.name);
        if (!(option ? read_option(&parser, option, invocation)
                     : read_setting(&parser, settings, invocation)))
            return false;
    }
    return true;
}
