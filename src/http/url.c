#include "http/url.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/number.h"
#include "base/units.h"
#include "http/encoding.h"
#include "http/text.h"
#include "store/store.h"

/* Writes at `*next`, and moves it on. */
static bool decode(struct bytes text, bool in_query, char **next, struct bytes *decoded,
                   struct refusal *refusal) {
    decoded->data = *next;
    if (!percent_decode(text, in_query, *next, &decoded->length))
        return refusal_set(refusal, STATUS_BAD_REQUEST,
                           "a %% in the URL must be followed by two hex digits; write %% itself as %%25");
    *next += decoded->length;
    return true;
}

static int find_name(const struct url *url, struct bytes name) {
    for (int i = 0; url->names && url->names[i]; i++)
        if (text_is(name, url->names[i])) return i;
    return -1;
}

static bool refuse_name(const struct url *url, struct bytes name, struct refusal *refusal) {
    char known[128] = "";
    for (size_t i = 0; url->names[i]; i++)
        snprintf(known + strlen(known), sizeof known - strlen(known), "%s%s", i ? ", " : "", url->names[i]);
    return refusal_set(refusal, STATUS_BAD_REQUEST, "unknown parameter '%.*s': this request takes %s",
                       QUOTED(name), known);
}

bool url_parse(struct url *url, struct bytes target, const char *const *names, struct refusal *refusal) {
    *url = (struct url){.memory = malloc(target.length + 1), .names = names};
    char *next = url->memory;
    if (!next) return refusal_for_memory(refusal);
    if (!decode(text_take(&target, '?'), false, &next, &url->path, refusal)) return false;
    while (names && target.length) {
        struct bytes value = text_take(&target, '&');
        if (value.length == 0) continue;
        struct bytes name = text_take(&value, '=');
        int index = find_name(url, name);
        if (index < 0) return refuse_name(url, name, refusal);
        if (url->values[index].data)
            return refusal_set(refusal, STATUS_BAD_REQUEST, "the parameter %s is there twice", names[index]);
        if (!decode(value, true, &next, &url->values[index], refusal)) return false;
    }
    return true;
}

void url_free(struct url *url) {
    free(url->memory);
}

struct bytes url_text(const struct url *url, const char *name) {
    int index = find_name(url, bytes_of(name));
    return index < 0 ? (struct bytes){0} : url->values[index];
}

bool url_number(const struct url *url, const char *name, uint64_t least, uint64_t most, uint64_t *number,
                struct refusal *refusal) {
    struct bytes text = url_text(url, name);
    if (!text.data || (number_parse_unsigned(text, number) && *number >= least && *number <= most))
        return true;
    return refusal_set(refusal, STATUS_BAD_REQUEST,
                       "%s is a number from %" PRIu64 " to %" PRIu64 ", not '%.*s'", name, least, most,
                       QUOTED(text));
}

bool url_duration(const struct url *url, const char *name, int64_t *duration_ms, struct refusal *refusal) {
    struct bytes text = url_text(url, name);
    if (!text.data) return true;
    enum units_result result = units_parse_duration(text, duration_ms);
    if (result == UNITS_MALFORMED)
        return refusal_set(refusal, STATUS_BAD_REQUEST,
                           "%s is seconds, or a number with ms, s, m, h or d, not '%.*s'", name,
                           QUOTED(text));
    /* A deadline must fit as a Unix time too. */
    if (result == UNITS_OK && *duration_ms <= INT64_MAX / 2) return true;
    return refusal_set(refusal, STATUS_BAD_REQUEST, "%s is out of range", name);
}

bool url_database(const struct url *url, int *database, struct refusal *refusal) {
    uint64_t number = 0;
    if (!url_number(url, "db", 0, STORE_DATABASES - 1, &number, refusal)) return false;
    if (url_text(url, "db").data) *database = (int)number;
    return true;
}

static void write_search_as_glob(struct bytes search, struct pattern *pattern) {
    pattern->text[pattern->length++] = '*';
    for (size_t i = 0; i < search.length; i++) {
        if (search.data[i] && strchr("*?[\\", search.data[i])) pattern->text[pattern->length++] = '\\';
        pattern->text[pattern->length++] = search.data[i];
    }
    pattern->text[pattern->length++] = '*';
}

bool url_pattern(const struct url *url, struct pattern *pattern, struct refusal *refusal) {
    struct bytes search = url_text(url, "search");
    struct bytes match = url_text(url, "match");
    if (search.length && match.length)
        return refusal_set(refusal, STATUS_BAD_REQUEST, "give search or match, not both");
    if (search.length + match.length > URL_MAX_PATTERN_BYTES)
        return refusal_set(refusal, STATUS_BAD_REQUEST, "%s has at most %d bytes",
                           search.length ? "search" : "match", URL_MAX_PATTERN_BYTES);
    bytes_copy(pattern->text, match);
    pattern->length = match.length;
    if (search.length) write_search_as_glob(search, pattern);
    return true;
}
