#include <criterion/criterion.h>
#include <stdlib.h>

#include "base/compiler.h"
#include "protocol/key_guess.h"

#define TEXT(literal)                                                                                        \
    { literal, sizeof(literal) - 1 }

static const struct bytes requests[] = {
    TEXT("GET user:1\n"),
    TEXT("set user:1 0 0 1\r\nv\r\n"),
    TEXT("mg user:1\r\n"),
    TEXT("*2\r\n$3\r\nGET\r\n$6\r\nuser:1\r\n"),
    TEXT("*3\r\n$3\r\nSET\r\n$6\r\nuser:1\r\n$1\r\nv\r\n"),
    TEXT("\x80\x1d\0\6\4\0\0\0\0\0\0\12\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\1user:1"),
};

Test(key_guess, finds_the_key_in_every_protocol) {
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        cr_assert(bytes_equal(key_guess(requests[i]), bytes_of("user:1")), "request %zu", i);
}

Test(key_guess, finds_none_in_a_request_without_one) {
    cr_assert_eq(key_guess(bytes_of("PING\r\n")).length, 0);
    cr_assert_eq(key_guess(bytes_of("*1\r\n$4\r\nPING\r\n")).length, 0);
}

Test(key_guess, stays_within_a_request_that_is_cut_short) {
    for (size_t i = 0; i < COUNT_OF(requests); i++) {
        for (size_t length = 1; length < requests[i].length; length++) {
            char *cut = malloc(length);
            cr_assert_not_null(cut);
            memcpy(cut, requests[i].data, length);
            struct bytes key = key_guess((struct bytes){cut, length});
            cr_assert(key.length == 0 || (key.data >= cut && key.data + key.length <= cut + length));
            free(cut);
        }
    }
}
