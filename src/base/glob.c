#include "base/glob.h"

#include "base/arithmetic.h"

enum { GLANCE_EFFORT = 512 };

struct cursor {
    const unsigned char *at, *end;
};

static bool is_between(unsigned char byte, unsigned char one, unsigned char other) {
    return (one <= byte && byte <= other) || (other <= byte && byte <= one);
}

/* `pattern` is just past a `[`. A class that is never closed takes the rest of the pattern. */
static bool take_class(struct cursor *pattern, unsigned char byte) {
    const unsigned char *at = pattern->at, *end = pattern->end;
    bool negated = at < end && *at == '^';
    bool found = false;
    at += negated;
    while (at < end && *at != ']') {
        if (*at == '\\' && end - at >= 2) {
            found |= at[1] == byte;
            at += 2;
        } else if (end - at >= 3 && at[1] == '-') {
            found |= is_between(byte, at[0], at[2]);
            at += 3;
        } else {
            found |= *at++ == byte;
        }
    }
    pattern->at = at < end ? at + 1 : end;
    return found != negated;
}

/* Moves past one element that is not a star, and says whether `byte` fits it. */
static bool take_element(struct cursor *pattern, unsigned char byte) {
    unsigned char first = *pattern->at++;
    if (first == '?') return true;
    if (first == '[') return take_class(pattern, byte);
    if (first == '\\' && pattern->at < pattern->end) return *pattern->at++ == byte;
    return first == byte;
}

enum glob_result glob_advance(struct glob_progress *progress, struct bytes pattern, struct bytes text,
                              size_t effort) {
    if (pattern.length == 0) return text.length == 0 ? GLOB_MATCHES : GLOB_DIFFERS;
    const unsigned char *start = (const unsigned char *)pattern.data;
    struct cursor rest = {start + progress->in_pattern, start + pattern.length};
    struct glob_progress now = *progress;

    /* A mismatch backtracks to the last star only: any text that an earlier star could skip, the last one
     * can skip too. */
    for (size_t spent = 0; spent < effort; spent++) {
        const unsigned char *element = rest.at;
        if (element < rest.end && *element == '*') {
            if (++rest.at == rest.end) return GLOB_MATCHES;
            now.after_star = (size_t)(rest.at - start);
            now.star_took_until = now.in_text;
            continue;
        }
        if (now.in_text == text.length) return element == rest.end ? GLOB_MATCHES : GLOB_DIFFERS;
        bool fits = element < rest.end && take_element(&rest, (unsigned char)text.data[now.in_text]);
        spent += (size_t)(rest.at - element) / 2;
        if (fits) {
            now.in_text++;
        } else if (now.after_star) {
            rest.at = start + now.after_star;
            now.in_text = ++now.star_took_until;
        } else {
            return GLOB_DIFFERS;
        }
    }
    now.in_pattern = (size_t)(rest.at - start);
    *progress = now;
    return GLOB_UNDECIDED;
}

enum glob_result glob_glance(struct bytes pattern, struct bytes text) {
    if (pattern.length > GLANCE_EFFORT) return GLOB_UNDECIDED;
    return glob_advance(&(struct glob_progress){0}, pattern, text, GLANCE_EFFORT);
}

enum glob_result glob_match_within(struct bytes pattern, struct bytes text, size_t *allowance) {
    enum glob_result result = glob_glance(pattern, text);
    struct glob_progress progress = {0};
    /* A class is compared in one go, and may be as long as the pattern. */
    size_t effort = size_max(pattern.length, GLANCE_EFFORT);
    for (; result == GLOB_UNDECIDED && *allowance >= effort; *allowance -= effort)
        result = glob_advance(&progress, pattern, text, effort);
    return result;
}

bool glob_matches(struct bytes pattern, struct bytes text) {
    return glob_advance(&(struct glob_progress){0}, pattern, text, SIZE_MAX) == GLOB_MATCHES;
}

struct bytes glob_literal_prefix(struct bytes pattern) {
    static const char special[] = {'*', '?', '[', '\\'};
    size_t length = 0;
    while (length < pattern.length && !memchr(special, pattern.data[length], sizeof special)) length++;
    return (struct bytes){pattern.data, length};
}
