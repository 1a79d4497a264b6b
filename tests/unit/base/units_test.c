#include <criterion/criterion.h>

#include "base/compiler.h"
#include "base/units.h"

struct spelling {
    const char *text;
    int64_t amount;
};

Test(units, reads_durations) {
    static const struct spelling cases[] = {
        {"0", 0},
        {"90", 90000},
        {"100ms", 100},
        {"100MS", 100},
        {"10m", 600000},
        {"1.5h", 5400000},
        {"2d", 172800000},
        {".5", 500},
        {"0.1", 100},
        {"007s", 7000},
        {"30 s", 30000},
        {"-1", -1000},
        {"9223372036854775807ms", INT64_MAX},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        int64_t duration_ms = 1;
        cr_assert_eq(units_parse_duration(bytes_of(cases[i].text), &duration_ms), UNITS_OK, "%s",
                     cases[i].text);
        cr_assert_eq(duration_ms, cases[i].amount, "%s", cases[i].text);
    }
}

Test(units, a_short_duration_never_becomes_zero) {
    static const struct spelling cases[] = {
        {"0.0001", 1}, {"-0.0001", -1}, {"1.1ms", 2}, {"0.000000000000000000000000000001d", 1}, {"0.000", 0},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        int64_t duration_ms = 7;
        cr_assert_eq(units_parse_duration(bytes_of(cases[i].text), &duration_ms), UNITS_OK, "%s",
                     cases[i].text);
        cr_assert_eq(duration_ms, cases[i].amount, "%s", cases[i].text);
    }
}

Test(units, reads_microseconds) {
    int64_t duration_us = 0;
    cr_assert_eq(units_parse_duration_us(bytes_of("250us"), &duration_us), UNITS_OK);
    cr_assert_eq(duration_us, 250);
    cr_assert_eq(units_parse_duration_us(bytes_of("0.5ms"), &duration_us), UNITS_OK);
    cr_assert_eq(duration_us, 500);
}

Test(units, reads_sizes_in_powers_of_1024) {
    static const struct spelling cases[] = {
        {"0", 0},
        {"12", 12},
        {"12b", 12},
        {"1k", 1024},
        {"1KiB", 1024},
        {"64mb", 64 << 20},
        {"64 MB", 64 << 20},
        {"512Mi", 512 << 20},
        {"1.5g", 1536 << 20},
        {"2tb", INT64_C(2) << 40},
        {"0.1k", 103},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        uint64_t size = 1;
        cr_assert_eq(units_parse_size(bytes_of(cases[i].text), &size), UNITS_OK, "%s", cases[i].text);
        cr_assert_eq(size, (uint64_t)cases[i].amount, "%s", cases[i].text);
    }
}

Test(units, refuses_what_is_no_amount) {
    static const char *const cases[] = {"",     "-",     ".",  "m",  "world", "1x", "1e3",   "0x10",
                                        "1,5m", "1.2.3", " 1", "1 ", "--1",   "+1", "1h30m", "inf"};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        int64_t duration_ms = 7;
        uint64_t size = 7;
        cr_assert_eq(units_parse_duration(bytes_of(cases[i]), &duration_ms), UNITS_MALFORMED, "%s", cases[i]);
        cr_assert_eq(units_parse_size(bytes_of(cases[i]), &size), UNITS_MALFORMED, "%s", cases[i]);
        cr_assert(duration_ms == 7 && size == 7);
    }
    uint64_t size;
    cr_assert_eq(units_parse_size(bytes_of("-1"), &size), UNITS_MALFORMED);
    cr_assert_eq(units_parse_size((struct bytes){"1k\0", 3}, &size), UNITS_MALFORMED);
}

Test(units, tells_overflow_from_nonsense) {
    int64_t duration_ms;
    uint64_t size;
    cr_assert_eq(units_parse_duration(bytes_of("9223372036854775808ms"), &duration_ms), UNITS_OUT_OF_RANGE);
    cr_assert_eq(units_parse_duration(bytes_of("9223372036854775807.1ms"), &duration_ms), UNITS_OUT_OF_RANGE);
    cr_assert_eq(units_parse_duration(bytes_of("9223372036854776"), &duration_ms), UNITS_OUT_OF_RANGE);
    cr_assert_eq(units_parse_size(bytes_of("8388608tb"), &size), UNITS_OUT_OF_RANGE);
    cr_assert_eq(units_parse_size(bytes_of("99999999999999999999999x"), &size), UNITS_MALFORMED);
}

Test(units, prints_the_largest_exact_unit) {
    char text[UNITS_TEXT_BYTES];
    cr_assert_str_eq(units_format_duration(text, 0), "0");
    cr_assert_str_eq(units_format_duration(text, 1500), "1500ms");
    cr_assert_str_eq(units_format_duration(text, 90000), "90s");
    cr_assert_str_eq(units_format_duration(text, -7200000), "-2h");
    cr_assert_str_eq(units_format_duration(text, INT64_MIN), "-9223372036854775808ms");
    cr_assert_str_eq(units_format_duration_us(text, 1500), "1500us");
    cr_assert_str_eq(units_format_size(text, 1000), "1000");
    cr_assert_str_eq(units_format_size(text, 1536 << 20), "1536mb");
    cr_assert_str_eq(units_format_size(text, 1 << 30), "1gb");
}
