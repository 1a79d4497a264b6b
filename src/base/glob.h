#pragma once

#include "base/bytes.h"

/* Matches Redis's patterns: `*`, `?`, `[a-c]`, `[^a]`, and `\` before a special byte. Allocates nothing,
 * and takes at worst the product of the two lengths in time. Unlike in Redis, any run of stars matches an
 * empty text. */
bool glob_matches(struct bytes pattern, struct bytes text);

/* The part of the pattern before its first special byte. Every matching text starts with this prefix. */
struct bytes glob_literal_prefix(struct bytes pattern);

/* The last `count` ordinary bytes that stand next to each other in the pattern, or NULL if there are none.
 * Every matching text contains them. */
const char *glob_last_literals(struct bytes pattern, size_t count);

enum glob_result { GLOB_DIFFERS, GLOB_MATCHES, GLOB_UNDECIDED };

/* Where a match stands. All zeros is the start. */
struct glob_progress {
    size_t in_pattern, in_text, after_star, star_took_until;
};

/* Continues a match for about `effort` comparisons. */
enum glob_result glob_advance(struct glob_progress *progress, struct bytes pattern, struct bytes text,
                              size_t effort);

/* Matches for a microsecond or two at most, for a caller who holds a lock. */
enum glob_result glob_glance(struct bytes pattern, struct bytes text);

/* Takes a glance, and then goes on while `allowance`, a number of comparisons, lasts. */
enum glob_result glob_match_within(struct bytes pattern, struct bytes text, size_t *allowance);

/* False if no pattern that starts with `stem` can match the text. The stem may end anywhere, even inside a
 * class. After a true, `progress` can be passed on with any longer stem that starts with this one, so
 * patterns share the work on their common start. Takes a glance, and more from `allowance`; if those run out,
 * the answer is true. */
bool glob_stem_may_match(struct glob_progress *progress, struct bytes stem, struct bytes text,
                         size_t *allowance);
