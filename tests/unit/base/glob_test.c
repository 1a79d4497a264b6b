#include <criterion/criterion.h>

#include "base/compiler.h"
#include "base/glob.h"

Test(glob, matches_as_redis_does) {
    static const struct {
        const char *pattern, *text;
        bool matches;
    } cases[] = {
        {"*", "", true},           {"", "", true},
        {"", "a", false},          {"?", "", false},
        {"user:*", "user:", true}, {"a*b*c", "abcbc", true},
        {"a*b", "abc", false},     {"A", "a", false},
        {"h[ae]y", "hey", true},   {"[^a]", "a", false},
        {"[!a]", "b", false},      {"[a-c]", "b", true},
        {"[c-a]", "b", true},      {"[a-]", "-", false},
        {"[a-]", "^", true},       {"[ab", "b", true},
        {"[", "[", false},         {"[^", "x", true},
        {"[]", "]", false},        {"[^]", "]", true},
        {"[\\]]", "]", true},      {"[\\", "\\", true},
        {"\\*", "*", true},        {"\\*", "a", false},
        {"a\\", "a\\", true},      {"[a-\xff]", "\xe9", true},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        cr_assert_eq(glob_matches(bytes_of(cases[i].pattern), bytes_of(cases[i].text)), cases[i].matches,
                     "%s on %s", cases[i].pattern, cases[i].text);
}

static bool reference(const char *pattern, const char *text);

static bool reference_class(const char *pattern, const char *text, bool wanted, bool found) {
    if (!*pattern || *pattern == ']') return found == wanted && reference(pattern + !!*pattern, text + 1);
    if (*pattern == '\\' && pattern[1])
        return reference_class(pattern + 2, text, wanted, found || pattern[1] == *text);
    if (pattern[1] == '-' && pattern[2])
        return reference_class(pattern + 3, text, wanted,
                               found || (*text - pattern[0]) * (*text - pattern[2]) <= 0);
    return reference_class(pattern + 1, text, wanted, found || *pattern == *text);
}

static bool reference(const char *pattern, const char *text) {
    if (*pattern == '*') return reference(pattern + 1, text) || (*text && reference(pattern, text + 1));
    if (!*pattern || !*text) return !*pattern && !*text;
    if (*pattern == '[')
        return reference_class(pattern + 1 + (pattern[1] == '^'), text, pattern[1] != '^', false);
    if (*pattern == '\\' && pattern[1]) return pattern[1] == *text && reference(pattern + 2, text + 1);
    return (*pattern == '?' || *pattern == *text) && reference(pattern + 1, text + 1);
}

/* The `index`th string over the alphabet, shortest first. */
static const char *spell(char out[16], const char *alphabet, size_t index) {
    size_t length = 0, letters = strlen(alphabet);
    for (; index > 0; index = (index - 1) / letters) out[length++] = alphabet[(index - 1) % letters];
    out[length] = '\0';
    return out;
}

Test(glob, agrees_with_a_recursive_reference) {
    enum { PATTERNS_UP_TO_FIVE_BYTES = 66430, TEXTS_UP_TO_FIVE_BYTES = 1365, TEXTS_A_PATTERN = 12 };
    char pattern[16], text[16];
    for (size_t i = 0; i < PATTERNS_UP_TO_FIVE_BYTES; i++) {
        spell(pattern, "ab*?[]^-\\", i);
        for (size_t j = 0; j < TEXTS_A_PATTERN; j++) {
            spell(text, "ab]\\", j < 5 ? j : (i * j) % (j < 9 ? 85 : TEXTS_UP_TO_FIVE_BYTES));
            if (glob_matches(bytes_of(pattern), bytes_of(text)) != reference(pattern, text))
                cr_assert_fail("%s on %s", pattern, text);
        }
    }
}

/* Trying every way to share the text among the stars would never end. */
Test(glob, many_stars_are_not_exponential) {
    char pattern[201], text[5000];
    for (size_t i = 0; i < sizeof pattern; i++) pattern[i] = i % 2 ? '*' : 'a';
    pattern[sizeof pattern - 1] = 'b';
    memset(text, 'a', sizeof text);
    cr_assert_not(glob_matches((struct bytes){pattern, sizeof pattern}, (struct bytes){text, sizeof text}));
    text[sizeof text - 1] = 'b';
    cr_assert(glob_matches((struct bytes){pattern, sizeof pattern}, (struct bytes){text, sizeof text}));
}
