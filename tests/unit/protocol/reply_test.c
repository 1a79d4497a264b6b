#include <criterion/criterion.h>

#include "protocol/reply.h"

static void expect_in(enum framing framing, void (*write)(struct reply *), const char *wanted) {
    struct buffer out = {0};
    struct reply reply = {.out = &out, .framing = framing};
    write(&reply);
    buffer_append(&out, "", 1);
    cr_assert_str_eq(buffer_contents(&out).data, wanted);
    cr_assert_eq(reply.depth, 0);
    buffer_free(&out);
}

static void write_scalars(struct reply *reply) {
    reply_ok(reply);
    reply_status(reply, "PONG");
    reply_integer(reply, INT64_MIN);
    reply_word(reply, "a\r\n");
    reply_string(reply, (struct bytes){0});
    reply_null(reply);
    reply_null_array(reply);
}

Test(reply, scalars) {
    expect_in(FRAMING_LINE, write_scalars,
              "+OK\r\n+PONG\r\n-9223372036854775808\r\n\"a\\r\\n\"\r\n\"\"\r\nnull\r\nnull\r\n");
    expect_in(FRAMING_RESP2, write_scalars,
              "+OK\r\n+PONG\r\n:-9223372036854775808\r\n$3\r\na\r\n\r\n$0\r\n\r\n$-1\r\n*-1\r\n");
    expect_in(FRAMING_RESP3, write_scalars,
              "+OK\r\n+PONG\r\n:-9223372036854775808\r\n$3\r\na\r\n\r\n$0\r\n\r\n_\r\n_\r\n");
}

static void write_containers(struct reply *reply) {
    reply_push(reply, 3);
    reply_array(reply, 0);
    reply_map(reply, 0);
    reply_map(reply, 2);
    reply_word(reply, "a");
    reply_integer(reply, 1);
    reply_word(reply, "b");
    reply_set(reply, 1);
    reply_integer(reply, 2);
    reply_ok(reply);
}

Test(reply, containers_close_by_themselves) {
    expect_in(FRAMING_LINE, write_containers, "[[],{},{\"a\":1,\"b\":[2]}]\r\n+OK\r\n");
    expect_in(FRAMING_RESP2, write_containers,
              "*3\r\n*0\r\n*0\r\n*4\r\n$1\r\na\r\n:1\r\n$1\r\nb\r\n*1\r\n:2\r\n+OK\r\n");
    expect_in(FRAMING_RESP3, write_containers,
              ">3\r\n*0\r\n%0\r\n%2\r\n$1\r\na\r\n:1\r\n$1\r\nb\r\n~1\r\n:2\r\n+OK\r\n");
}

static void write_transaction(struct reply *reply) {
    reply_array(reply, 4);
    reply_ok(reply);
    reply_status(reply, "PONG");
    reply_error(reply, "ERR \"%s\"", "a\n\xff");
    reply_text(reply, bytes_of("a\nb\n"));
}

Test(reply, everything_is_json_inside_a_line) {
    expect_in(FRAMING_LINE, write_transaction,
              "[\"OK\",\"PONG\",{\"error\":\"ERR \\\"a \\\\xff\\\"\"},\"a\\nb\\n\"]\r\n");
}

static void write_text(struct reply *reply) {
    reply_text(reply, bytes_of("a\r\n\nEND\n\x1bz"));
}

Test(reply, text_is_lines_and_then_end) {
    expect_in(FRAMING_LINE, write_text, "a\r\n\r\n END\r\n z\r\nEND\r\n");
    expect_in(FRAMING_RESP2, write_text, "$10\r\na\r\n\nEND\n\x1bz\r\n");
    expect_in(FRAMING_RESP3, write_text, "=14\r\ntxt:a\r\n\nEND\n\x1bz\r\n");
}

static void write_hostile_error(struct reply *reply) {
    reply_error(reply, "ERR unknown '%s'", "é\r\n+OK\x1b\xff");
}

Test(reply, an_error_is_one_printable_line) {
    expect_in(FRAMING_LINE, write_hostile_error, "-ERR unknown 'é  +OK \\xff'\r\n");
    expect_in(FRAMING_RESP2, write_hostile_error, "-ERR unknown 'é  +OK \\xff'\r\n");
}

Test(reply, a_long_error_is_cut_between_characters) {
    for (int padding = 1010; padding < 1014; padding++) {
        struct buffer out = {0};
        reply_error(&(struct reply){.out = &out}, "ERR%*s😀😀😀😀😀😀", padding, "");
        cr_assert_leq(buffer_length(&out), 1 + 1024 + 2);
        buffer_append(&out, "", 1);
        cr_assert(strstr(buffer_contents(&out).data, "😀...\r\n"));
        buffer_free(&out);
    }
}

Test(reply, nesting_too_deep_fails_the_buffer) {
    struct buffer out = {0};
    struct reply reply = {.out = &out};
    for (int i = 0; i < REPLY_MAX_DEPTH; i++) reply_array(&reply, 1);
    cr_assert_not(out.failed);
    reply_array(&reply, 1);
    cr_assert(out.failed);
    buffer_free(&out);
}

Test(reply, a_full_buffer_fails_and_is_not_overrun) {
    static const char zeros[1000];
    for (enum framing framing = FRAMING_LINE; framing <= FRAMING_RESP3; framing++) {
        struct buffer out = {.limit = 200};
        reply_string(&(struct reply){.out = &out, .framing = framing}, (struct bytes){zeros, sizeof zeros});
        cr_assert(out.failed);
        buffer_free(&out);
    }
}
