#include <criterion/criterion.h>
#include <float.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "base/compiler.h"
#include "base/number.h"

static void expect_round_trip(int64_t number) {
    char ours[NUMBER_MAX_DIGITS], theirs[NUMBER_MAX_DIGITS + 1];
    snprintf(theirs, sizeof theirs, "%" PRId64, number);
    struct bytes text = {ours, number_format(ours, number)};
    cr_assert(bytes_equal(text, bytes_of(theirs)), "%s", theirs);
    int64_t parsed;
    cr_assert(number_parse(text, &parsed) && parsed == number, "%s", theirs);
}

Test(number, formats_and_parses_integers_of_every_length) {
    expect_round_trip(INT64_MIN);
    expect_round_trip(INT64_MAX);
    for (uint64_t power = 1; power <= INT64_MAX; power *= 10) {
        expect_round_trip((int64_t)power);
        expect_round_trip((int64_t)power - 1);
        expect_round_trip(-(int64_t)power);
    }
}

Test(number, takes_only_the_plain_spelling) {
    static const char *const bad[] = {"",
                                      "-",
                                      "+1",
                                      " 1",
                                      "1 ",
                                      "01",
                                      "-0",
                                      "-01",
                                      "1.0",
                                      "1:",
                                      "/",
                                      "--1",
                                      "9223372036854775808",
                                      "-9223372036854775809",
                                      "18446744073709551617"};
    int64_t number = 5;
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        cr_assert_not(number_parse(bytes_of(bad[i]), &number), "%s", bad[i]);
    cr_assert_eq(number, 5);
}

Test(number, unsigned_numbers_fill_64_bits) {
    uint64_t number;
    cr_assert(number_parse_unsigned(bytes_of("00018446744073709551615"), &number) && number == UINT64_MAX);
    cr_assert_not(number_parse_unsigned(bytes_of("18446744073709551616"), &number));
    cr_assert_not(number_parse_unsigned(bytes_of("-1"), &number));
    char text[NUMBER_MAX_DIGITS];
    cr_assert(bytes_equal((struct bytes){text, number_format_unsigned(text, UINT64_MAX)},
                          bytes_of("18446744073709551615")));
}

Test(number, parses_floats_whole) {
    long double number;
    cr_assert(number_parse_float((struct bytes){"5.0e39", 5}, &number) && number == 5000);
    cr_assert(number_parse_float(bytes_of("-inf"), &number) && isinf(number));
    static const char *const bad[] = {"", " 1", "1 ", "1x", "nan", "1e99999", "1e-99999", "."};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        cr_assert_not(number_parse_float(bytes_of(bad[i]), &number), "%s", bad[i]);
    cr_assert_not(number_parse_float((struct bytes){"1\0", 2}, &number));
}

Test(number, formats_floats_as_incrbyfloat_does) {
    static const struct {
        long double number;
        const char *text;
    } cases[] = {{10.5L + 0.1L, "10.6"},
                 {0.1L + 0.2L, "0.3"},
                 {5200, "5200"},
                 {0, "0"},
                 {-1e-30L, "0"},
                 {-1.5L, "-1.5"},
                 {1e20L, "100000000000000000000"},
                 {1e-17L, "0.00000000000000001"}};
    char text[NUMBER_MAX_FLOAT_LENGTH];
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct bytes got = {text, number_format_float(text, cases[i].number)};
        cr_assert(bytes_equal(got, bytes_of(cases[i].text)), "%s", cases[i].text);
    }
    cr_assert_eq(number_format_float(text, -LDBL_MAX), LDBL_MAX_10_EXP + 2);
}
