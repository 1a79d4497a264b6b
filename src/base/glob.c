#include "base/glob.h"

#include "base/arithmetic.h"

enum { GLANCE_EFFORT = 512, SKIPPED_BYTES_PER_COMPARISON = 16 };

struct cursor {
    const unsigned char *at, *end;
};

static bool is_special(unsigned char byte) {
    return byte == '*' || byte == '?' || byte == '[' || byte == '\\';
}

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

/* Whether the rest of a pattern that is cut off could change the meaning of its next element. A very long
 * class is treated as cut off too, which bounds the time spent on it. */
static bool is_cut_off(struct cursor rest) {
    if (rest.at == rest.end) return true;
    if (*rest.at != '[') return *rest.at == '\\' && rest.at + 1 == rest.end;
    rest.end = rest.at + size_min((size_t)(rest.end - rest.at), GLANCE_EFFORT);
    take_element(&rest, 0);
    return rest.at == rest.end;
}

/* How many bytes of the text, from `from` on, a star can take at once because they cannot start `element`. */
static size_t count_skippable(struct bytes text, size_t from, unsigned char element) {
    if (is_special(element)) return 0;
    size_t window = size_min(text.length - from, GLANCE_EFFORT);
    const char *found = memchr(text.data + from, element, window);
    return found ? (size_t)(found - text.data) - from : window;
}

/* Matches until the result is known or `effort` is used up, and subtracts what it spent. If `is_stem`, the
 * pattern is only the start of one, and reaching its end counts as a match.
 *
 * A mismatch backtracks to the last star only: any text that an earlier star could skip, the last one can
 * skip too. */
static inline enum glob_result match(struct glob_progress *progress, struct bytes pattern, struct bytes text,
                                     size_t *effort, bool is_stem) {
    if (pattern.length == 0) return is_stem || text.length == 0 ? GLOB_MATCHES : GLOB_DIFFERS;
    const unsigned char *start = (const unsigned char *)pattern.data;
    struct cursor rest = {start + progress->in_pattern, start + pattern.length};
    struct glob_progress now = *progress;
    enum glob_result result = GLOB_UNDECIDED;
    size_t spent = 0;
    for (size_t most = *effort; spent < most && result == GLOB_UNDECIDED; spent++) {
        const unsigned char *element = rest.at;
        if (is_stem && is_cut_off(rest)) {
            result = GLOB_MATCHES;
        } else if (element < rest.end && *element == '*') {
            if (++rest.at == rest.end) result = GLOB_MATCHES;
            now.after_star = (size_t)(rest.at - start);
            now.star_took_until = now.in_text;
        } else if (now.in_text == text.length) {
            result = element == rest.end ? GLOB_MATCHES : GLOB_DIFFERS;
        } else {
            bool fits = element < rest.end && take_element(&rest, (unsigned char)text.data[now.in_text]);
            spent += (size_t)(rest.at - element) / 2;
            if (fits) {
                now.in_text++;
            } else if (now.after_star) {
                rest.at = start + now.after_star;
                size_t skipped = count_skippable(text, ++now.star_took_until, *rest.at);
                now.in_text = now.star_took_until += skipped;
                spent += skipped / SKIPPED_BYTES_PER_COMPARISON;
            } else {
                result = GLOB_DIFFERS;
            }
        }
    }
    now.in_pattern = (size_t)(rest.at - start);
    *progress = now;
    *effort = size_excess(*effort, spent);
    return result;
}

enum glob_result glob_advance(struct glob_progress *progress, struct bytes pattern, struct bytes text,
                              size_t effort) {
    return match(progress, pattern, text, &effort, false);
}

/* The part of the stem after its last star has matched. If that part occurs nowhere later in the text, then
 * backtracking is futile, and saying so once spares each longer stem a search of the rest of the text. */
static void rule_out_backtracking(struct glob_progress *progress, struct bytes stem, struct bytes text,
                                  size_t *effort) {
    if (!progress->after_star || progress->star_took_until == text.length) return;
    size_t next = progress->star_took_until + 1;
    struct glob_progress later = {.in_pattern = progress->after_star,
                                  .in_text = next,
                                  .after_star = progress->after_star,
                                  .star_took_until = next};
    if (match(&later, stem, text, effort, true) == GLOB_DIFFERS) progress->after_star = 0;
}

bool glob_stem_may_match(struct glob_progress *progress, struct bytes stem, struct bytes text,
                         size_t *allowance) {
    size_t effort = GLANCE_EFFORT + *allowance;
    enum glob_result result = match(progress, stem, text, &effort, true);
    if (result == GLOB_MATCHES) rule_out_backtracking(progress, stem, text, &effort);
    *allowance = size_min(*allowance, effort);
    return result != GLOB_DIFFERS;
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
    size_t length = 0;
    while (length < pattern.length && !is_special((unsigned char)pattern.data[length])) length++;
    return (struct bytes){pattern.data, length};
}

const char *glob_last_literals(struct bytes pattern, size_t count) {
    if (pattern.length == 0) return NULL;
    const unsigned char *start = (const unsigned char *)pattern.data, *last = NULL;
    size_t run = 0;
    for (struct cursor rest = {start, start + pattern.length}; rest.at < rest.end;) {
        run = is_special(*rest.at) ? 0 : run + 1;
        take_element(&rest, 0);
        if (run >= count) last = rest.at - count;
    }
    return (const char *)last;
}
