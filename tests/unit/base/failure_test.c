#include <criterion/criterion.h>
#include <string.h>

#include "base/failure.h"

Test(failure, formats_its_text_and_is_false) {
    struct failure failure;
    cr_assert_not(failure_set(&failure, "port %d is %s", 7411, "in use"));
    cr_assert_str_eq(failure.text, "port 7411 is in use");
}

Test(failure, cuts_a_long_text) {
    struct failure failure;
    failure_set(&failure, "%2000d", 1);
    cr_assert_eq(strlen(failure.text), sizeof failure.text - 1);
}

Test(failure, can_wrap_its_own_text) {
    struct failure failure;
    failure_set(&failure, "disk full");
    failure_set(&failure, "cannot save: %s", failure.text);
    cr_assert_str_eq(failure.text, "cannot save: disk full");
}
