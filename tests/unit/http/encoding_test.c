#include <criterion/criterion.h>

#include "http/encoding.h"
#include "http/text.h"

Test(http_encoding, json_is_strict_and_stays_on_one_line) {
    static const char text[] = "a\"\\\0\n<&>\x7f\xc3\xa9\xff\xe2\x80\xa8\xe2\x80";
    struct buffer out = {0};
    json_append_string(&out, (struct bytes){text, sizeof text - 1});
    cr_assert(text_is(
        buffer_contents(&out),
        "\"a\\\"\\\\\\u0000\\u000A\\u003C\\u0026\\u003E\\u007F\xc3\xa9\\uFFFD\\u2028\\uFFFD\\uFFFD\""));
    buffer_free(&out);
}

Test(http_encoding, every_byte_comes_back_from_a_query) {
    char all[256];
    char decoded[3 * sizeof all];
    size_t length = 0;
    struct buffer out = {0};
    for (size_t i = 0; i < sizeof all; i++) all[i] = (char)i;
    percent_append(&out, (struct bytes){all, sizeof all});
    cr_assert(percent_decode(buffer_contents(&out), true, decoded, &length));
    cr_assert(bytes_equal((struct bytes){decoded, length}, (struct bytes){all, sizeof all}));
    buffer_free(&out);
}

Test(http_encoding, a_broken_escape_is_refused) {
    static const struct bytes broken[] = {{"%41", 1}, {"%41", 2}, {"%4g", 3}, {"%-1", 3}, {"%\0001", 3}};
    char decoded[4];
    size_t length = 0;
    for (size_t i = 0; i < COUNT_OF(broken); i++)
        cr_assert_not(percent_decode(broken[i], false, decoded, &length));
}
