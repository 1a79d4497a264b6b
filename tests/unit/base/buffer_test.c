#include <criterion/criterion.h>
#include <stdint.h>

#include "base/buffer.h"

static bool holds(const struct buffer *buffer, const char *text) {
    return bytes_equal(buffer_contents(buffer), bytes_of(text));
}

Test(buffer, appends_consumes_and_truncates) {
    struct buffer buffer = {0};
    cr_assert(holds(&buffer, ""));
    buffer_append_text(&buffer, "hello ");
    buffer_printf(&buffer, "%s %d", "world", 42);
    cr_assert(holds(&buffer, "hello world 42"));
    buffer_consume(&buffer, 6);
    buffer_truncate(&buffer, 5);
    cr_assert(holds(&buffer, "world"));
    buffer_free(&buffer);
    cr_assert(holds(&buffer, ""));
}

Test(buffer, a_stream_keeps_its_order_in_bounded_memory) {
    struct buffer buffer = {0};
    uint32_t written = 0, read = 0;
    while (written < 100000) {
        for (int i = 0; i < 37; i++, written++) buffer_append(&buffer, &written, sizeof written);
        for (; written - read > 100; read++) {
            if (memcmp(buffer_contents(&buffer).data, &read, sizeof read) != 0) cr_assert_fail("at %u", read);
            buffer_consume(&buffer, sizeof read);
        }
    }
    cr_assert_lt(buffer.capacity, 4096);
    buffer_free(&buffer);
}

Test(buffer, drops_an_append_past_its_limit_and_remembers) {
    struct buffer buffer = {.limit = 1000};
    buffer_append_text(&buffer, "kept");
    buffer_printf(&buffer, "%2000d", 1);
    cr_assert(buffer.failed && holds(&buffer, "kept"));
    buffer_append_text(&buffer, "!");
    cr_assert(buffer.failed);
    buffer_clear(&buffer);
    cr_assert(!buffer.failed && holds(&buffer, ""));
    buffer_free(&buffer);
    cr_assert_eq(buffer.limit, 1000);
}

Test(buffer, refuses_a_size_that_would_overflow) {
    struct buffer buffer = {0};
    buffer_append_text(&buffer, "kept");
    cr_assert_null(buffer_reserve(&buffer, SIZE_MAX - 1));
    cr_assert(buffer.failed && holds(&buffer, "kept"));
    buffer_free(&buffer);
}

struct purse {
    struct payer payer;
    size_t bytes;
};

static size_t pay_least(struct payer *payer, size_t least, size_t wished) {
    struct purse *purse = (struct purse *)payer;
    cr_assert_geq(wished, least);
    if (least > purse->bytes) return 0;
    purse->bytes -= least;
    return least;
}

Test(buffer, grows_by_what_its_payer_grants) {
    struct purse purse = {{pay_least}, 10};
    struct buffer buffer = {.payer = &purse.payer};
    buffer_append_text(&buffer, "kept");
    buffer_append_text(&buffer, "too");
    cr_assert(!buffer.failed && buffer.capacity + purse.bytes == 10);
    buffer_append_text(&buffer, "dropped");
    cr_assert(buffer.failed && holds(&buffer, "kepttoo"));
    buffer_free(&buffer);
}
