#include "base/base64.h"

#include <criterion/criterion.h>

#include "base/compiler.h"

Test(base64, decodes_every_length_and_digit) {
    static const char *const pairs[][2] = {
        {"", ""},        {"Zg==", "f"},        {"Zm8=", "fo"},
        {"Zm9v", "foo"}, {"Zm9vYg==", "foob"}, {"+/+/AZaz", "\xfb\xff\xbf\x01\x96\xb3"},
    };
    for (size_t i = 0; i < COUNT_OF(pairs); i++) {
        char out[16];
        size_t length = 0;
        cr_assert(base64_decode(bytes_of(pairs[i][0]), out, &length), "%s", pairs[i][0]);
        cr_assert(bytes_equal((struct bytes){out, length}, bytes_of(pairs[i][1])), "%s", pairs[i][0]);
    }
}

Test(base64, refuses_what_is_not_base64) {
    static const char *const texts[] = {"Zg", "Zg=", "Z===", "====", "Zg==Zg==", "Zm-v", "Zm v", "Zm9\xff"};
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        char out[16];
        size_t length = 0;
        cr_assert_not(base64_decode(bytes_of(texts[i]), out, &length), "%s", texts[i]);
    }
}
