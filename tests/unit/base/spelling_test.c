#include <criterion/criterion.h>

#include "base/spelling.h"

static size_t distance(const char *typed, const char *known) {
    return spelling_distance(bytes_of(typed), known);
}

Test(spelling, counts_edits) {
    cr_assert_eq(distance("get", "GET"), 0);
    cr_assert_eq(distance("gte", "GET"), 1);
    cr_assert_eq(distance("gett", "GET"), 1);
    cr_assert_eq(distance("gt", "GET"), 1);
    cr_assert_eq(distance("got", "GET"), 1);
    cr_assert_eq(distance("", "GET"), 3);
    cr_assert_eq(distance("get", ""), 3);
    cr_assert_eq(distance("kitten", "sittin"), 2);
    cr_assert_eq(distance("mxa_memroy", "max_memory"), 2);
    cr_assert_eq(distance("ge[", "GE{"), 1);
}

Test(spelling, gives_up_on_words_that_are_far_apart) {
    cr_assert_eq(distance("getrange", "GET"), 8);
    cr_assert_eq(distance("xyzrange", "GETRANGE"), 8);
}

Test(spelling, does_not_read_long_input) {
    cr_assert_eq(spelling_distance((struct bytes){"", 1 << 30}, "GET"), 1 << 30);
}

Test(spelling, longer_words_may_be_further_off) {
    cr_assert(spelling_is_near(1, "GET"));
    cr_assert_not(spelling_is_near(2, "GET"));
    cr_assert(spelling_is_near(3, "max_memory"));
}
