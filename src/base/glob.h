#pragma once

#include "base/bytes.h"

/* Matches Redis's patterns: `*`, `?`, `[a-c]`, `[^a]`, and `\` before a special byte. Allocates nothing,
 * and takes at worst the product of the two lengths in time. Unlike in Redis, any run of stars matches an
 * empty text. */
bool glob_matches(struct bytes pattern, struct bytes text);

/* The part of the pattern before its first special byte. Every matching text starts with this prefix. */
struct bytes glob_literal_prefix(struct bytes pattern);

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
