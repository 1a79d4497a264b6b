#include "options.h"

#include <inttypes.h>

#include "base/number.h"

enum kind { KIND_NUMBER, KIND_RANGE, KIND_CHOICE, KIND_TEXT, KIND_SWITCH };

struct flag {
    const char *name;
    enum kind kind;
    size_t offset;
    struct range allowed;
    const char *initial;
    const char *help; /* of a choice: its words, in the order of the enum */
};

/* memcached takes a longer ttl for a Unix time. */
enum { LONGEST_TTL_SECONDS = 30 * 24 * 3600 };

#define AT(field) offsetof(struct options, field)

static const struct flag flags[] = {
    {"--port", KIND_NUMBER, AT(port), {1, UINT16_MAX}, NULL, "a TCP port on 127.0.0.1"},
    {"--socket", KIND_TEXT, AT(socket), {0, 0}, NULL, "the path of a Unix socket"},
    {"--protocol", KIND_CHOICE, AT(protocol), {0, 0}, "resp", "resp|line|inline|memcached"},
    {"--connections", KIND_NUMBER, AT(connections), {1, 50000}, "50", "clients at once"},
    {"--depth", KIND_NUMBER, AT(depth), {1, 4096}, "1", "requests sent before their replies are awaited"},
    {"--rate", KIND_NUMBER, AT(rate), {1, 100000000}, NULL, "requests a second, each timed from when due"},
    {"--keys", KIND_NUMBER, AT(keys), {1, UINT32_MAX}, "1000000", "how many keys there are"},
    {"--first-key", KIND_NUMBER, AT(first_key), {0, UINT32_MAX}, "0", "the number of the first one"},
    {"--order", KIND_CHOICE, AT(order), {0, 0}, "random", "random|sequential|zipf|scans|shifting"},
    {"--hot-percent", KIND_NUMBER, AT(hot_percent), {0, 100}, "0", "share that goes to the first key"},
    {"--write-percent", KIND_NUMBER, AT(write_percent), {0, 100}, "10", "share of SETs"},
    {"--keys-per-read", KIND_NUMBER, AT(keys_per_read), {1, 4096}, "1", "above 1, reads are MGETs"},
    {"--values", KIND_CHOICE, AT(values), {0, 0}, "noise", "noise|records"},
    {"--value-bytes", KIND_RANGE, AT(value_bytes), {1, 1 << 28}, "32", "N, or LEAST-MOST"},
    {"--ttl-seconds",
     KIND_RANGE,
     AT(ttl_seconds),
     {0, LONGEST_TTL_SECONDS},
     "0",
     "N, or LEAST-MOST; 0: none"},
    {"--fill-misses", KIND_SWITCH, AT(fill_misses), {0, 0}, NULL, "SET each key that a read missed"},
    {"--seed", KIND_NUMBER, AT(seed), {0, UINT64_MAX}, "1", "of all random choices"},
    {"--warm-up", KIND_NUMBER, AT(warm_up), {0, UINT64_MAX}, "0", "requests before measuring starts"},
    {"--requests", KIND_NUMBER, AT(requests), {1, UINT64_MAX}, NULL, "stop after this many"},
    {"--duration-ms", KIND_NUMBER, AT(duration_ms), {1, UINT32_MAX}, NULL, "stop after this long"},
    {"--server-pid", KIND_NUMBER, AT(server_pid), {1, INT32_MAX}, NULL, "report this process's CPU time"},
};

static bool parse_number(const struct flag *flag, struct bytes text, uint64_t *number,
                         struct failure *failure) {
    if (number_parse_unsigned(text, number) && *number >= flag->allowed.least &&
        *number <= flag->allowed.most)
        return true;
    return failure_set(failure, "%s takes numbers from %" PRIu64 " to %" PRIu64 ", not '%.*s'", flag->name,
                       flag->allowed.least, flag->allowed.most, (int)text.length, text.data);
}

static bool parse_range(const struct flag *flag, const char *text, struct range *range,
                        struct failure *failure) {
    size_t dash = strcspn(text, "-");
    if (!parse_number(flag, (struct bytes){text, dash}, &range->least, failure) ||
        !parse_number(flag, bytes_of(text[dash] ? text + dash + 1 : text), &range->most, failure))
        return false;
    return range->least <= range->most || failure_set(failure, "%s %s runs backwards", flag->name, text);
}

static bool parse_choice(const struct flag *flag, const char *text, unsigned *choice,
                         struct failure *failure) {
    *choice = 0;
    for (const char *word = flag->help; *word; ++*choice) {
        size_t length = strcspn(word, "|");
        if (bytes_equal((struct bytes){word, length}, bytes_of(text))) return true;
        word += length + (word[length] == '|');
    }
    return failure_set(failure, "%s takes %s, not '%s'", flag->name, flag->help, text);
}

static bool apply(struct options *options, const struct flag *flag, const char *text,
                  struct failure *failure) {
    void *field = (char *)options + flag->offset;
    switch (flag->kind) {
    case KIND_NUMBER:
        return parse_number(flag, bytes_of(text), field, failure);
    case KIND_RANGE:
        return parse_range(flag, text, field, failure);
    case KIND_CHOICE:
        return parse_choice(flag, text, field, failure);
    case KIND_TEXT:
        *(const char **)field = text;
        break;
    case KIND_SWITCH:
        *(bool *)field = true;
        break;
    }
    return true;
}

static const struct flag *find_flag(const char *name) {
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        if (strcmp(flags[i].name, name) == 0) return &flags[i];
    return NULL;
}

bool options_parse(struct options *options, int argc, char **argv, struct failure *failure) {
    *options = (struct options){0};
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        if (flags[i].initial && !apply(options, &flags[i], flags[i].initial, failure)) return false;

    for (int i = 1; i < argc; i++) {
        const struct flag *flag = find_flag(argv[i]);
        if (!flag) return failure_set(failure, "unknown option '%s'", argv[i]);
        if (flag->kind != KIND_SWITCH && ++i == argc)
            return failure_set(failure, "%s needs a value", flag->name);
        if (!apply(options, flag, argv[i], failure)) return false;
    }
    if (!options->port == !options->socket) return failure_set(failure, "give either --port or --socket");
    if (options->values == VALUES_RECORDS &&
        (options->protocol == PROTOCOL_LINE || options->protocol == PROTOCOL_INLINE))
        return failure_set(failure, "--values records needs --protocol resp or memcached");
    if (!options->requests && !options->duration_ms)
        return failure_set(failure, "give --requests or --duration-ms");
    return true;
}

void options_print_usage(FILE *out) {
    (void)fputs("Loads a cache server on this machine, checks every reply, and prints the figures as JSON.\n"
                "SIGINT ends the measurement early.\n\n",
                out);
    for (const struct flag *flag = flags; flag < flags + COUNT_OF(flags); flag++) {
        (void)fprintf(out, "  %-17s%s", flag->name, flag->help);
        if (flag->initial) (void)fprintf(out, " (default %s)", flag->initial);
        (void)fputc('\n', out);
    }
}
