/* For "did you mean" in error messages. */
#pragma once

#include "base/bytes.h"

enum { SPELLING_LONGEST = 64 };

/* How many bytes must be added, dropped, replaced or swapped with a neighbour to turn one word into the
 * other, ignoring ASCII letter case. If they are not near, or either is longer than SPELLING_LONGEST, it may
 * be the longer length instead. */
size_t spelling_distance(struct bytes typed, const char *known);

/* Whether a word at that distance is likely a slip for `known`: one edit, and one more for every five bytes.
 */
static inline bool spelling_is_near(size_t distance, const char *known) {
    return distance <= 1 + strlen(known) / 5;
}
