#include "base/spelling.h"

#include <stdint.h>

static bool same_letter(char a, char b) {
    return byte_to_lower(a) == byte_to_lower(b);
}

static int least(int a, int b) {
    return a < b ? a : b;
}

size_t spelling_distance(struct bytes typed, const char *known) {
    size_t known_length = strlen(known);
    size_t longer = typed.length > known_length ? typed.length : known_length;
    size_t gap = 2 * longer - typed.length - known_length;
    if (longer > SPELLING_LONGEST || !spelling_is_near(gap, known)) return longer;

    /* edits[t][k] is the distance between the first t bytes typed and the first k bytes known. */
    uint8_t edits[SPELLING_LONGEST + 1][SPELLING_LONGEST + 1];
    for (size_t k = 0; k <= known_length; k++) edits[0][k] = (uint8_t)k;
    for (size_t t = 1; t <= typed.length; t++) {
        int row_best = edits[t][0] = (uint8_t)t;
        for (size_t k = 1; k <= known_length; k++) {
            int best = least(edits[t - 1][k], edits[t][k - 1]) + 1;
            best = least(best, edits[t - 1][k - 1] + !same_letter(typed.data[t - 1], known[k - 1]));
            if (t > 1 && k > 1 && same_letter(typed.data[t - 1], known[k - 2]) &&
                same_letter(typed.data[t - 2], known[k - 1]))
                best = least(best, edits[t - 2][k - 2] + 1);
            edits[t][k] = (uint8_t)best;
            row_best = least(row_best, best);
        }
        if (!spelling_is_near((size_t)row_best, known)) return longer;
    }
    return edits[typed.length][known_length];
}
