#include <criterion/criterion.h>

#include "base/buffer.h"
#include "http/head.h"
#include "http/text.h"

static enum head_result read_whole(struct bytes text, struct refusal *refusal) {
    struct head head;
    return head_read(text, &(struct head_search){0}, &head, refusal);
}

Test(http_head, is_ready_at_its_last_byte_however_it_is_split) {
    static const char *const texts[] = {
        "PUT /k?a HTTP/1.1\r\nhOST:  here \r\nX:\r\nContent-Length: 007\r\n\r\n",
        "PUT /k?a HTTP/1.0\nHost:here\nContent-Length:\t7\t\n\n",
    };
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        struct head_search search = {0};
        struct head head;
        struct refusal refusal;
        for (size_t length = 0; length < strlen(texts[i]); length++)
            cr_assert_eq(head_read((struct bytes){texts[i], length}, &search, &head, &refusal),
                         HEAD_INCOMPLETE);
        cr_assert_eq(head_read(bytes_of(texts[i]), &search, &head, &refusal), HEAD_READY);
        cr_assert(text_is(head.method, "PUT") && text_is(head_path(head.target), "/k") &&
                  text_is(head.host, "here"));
        cr_assert(head.content_length == 7 && !head.is_chunked && !head.origin.data);
    }
}

Test(http_head, refuses_what_could_be_read_in_two_ways) {
    static const char *const texts[] = {
        "GET /\r\n\r\n",
        "GET  / HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.10\r\n\r\n",
        "G(T / HTTP/1.1\r\n\r\n",
        "GET * HTTP/1.1\r\n\r\n",
        "GET ftp://other/ HTTP/1.1\r\n\r\n",
        "GET http:/a HTTP/1.1\r\n\r\n",
        "GET http:///a HTTP/1.1\r\n\r\n",
        "GET http://:80/ HTTP/1.1\r\n\r\n",
        "GET http://localhost@other/ HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.1\r\nA(b): c\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\nhost: b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost : a\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a\r\n folded: b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost\r\n\r\n",
        "GET / HTTP/1.1\r\nX: a\rHost: b\r\n\r\n",
        "PUT / HTTP/1.1\r\nContent-Length: +1\r\n\r\n",
        "PUT / HTTP/1.1\r\nContent-Length:\r\n\r\n",
        "PUT / HTTP/1.1\r\nContent-Length: 99999999999999999999\r\n\r\n",
        "PUT / HTTP/1.1\r\nTransfer-Encoding:\r\n\r\n",
        "PUT / HTTP/1.1\r\nTransfer-Encoding: gzip\r\n\r\n",
        "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked, gzip\r\n\r\n",
        "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n",
        "PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n",
    };
    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        struct refusal refusal;
        cr_assert_eq(read_whole(bytes_of(texts[i]), &refusal), HEAD_REFUSED, "%s", texts[i]);
        cr_assert_eq(refusal.status, STATUS_BAD_REQUEST);
    }
}

Test(http_head, a_later_minor_version_is_read_as_1_1) {
    struct head head;
    struct refusal refusal;
    struct bytes text = bytes_of("GET / HTTP/1.2\r\n\r\n");
    cr_assert_eq(head_read(text, &(struct head_search){0}, &head, &refusal), HEAD_READY);
    cr_assert(head.keeps_alive && !head.is_version_1_0);
}

/* The request line has 16 bytes beside its padding, a header 5, and the empty line 2. */
static enum status status_of(int line_padding, int header_count, int header_padding) {
    struct buffer text = {0};
    buffer_printf(&text, "GET /%0*d HTTP/1.1\r\n", line_padding, 0);
    for (int i = 0; i < header_count; i++) buffer_printf(&text, "X: %0*d\r\n", header_padding, 0);
    buffer_append_text(&text, "\r\n");
    struct refusal refusal;
    enum head_result result = read_whole(buffer_contents(&text), &refusal);
    buffer_free(&text);
    cr_assert_neq(result, HEAD_INCOMPLETE);
    return result == HEAD_READY ? STATUS_OK : refusal.status;
}

Test(http_head, limits_are_exact) {
    cr_assert_eq(status_of(HEAD_MAX_LINE_BYTES - 16, 1, HEAD_MAX_HEADER_BYTES - 7), STATUS_OK);
    cr_assert_eq(status_of(HEAD_MAX_LINE_BYTES - 15, 0, 0), STATUS_URI_TOO_LONG);
    cr_assert_eq(status_of(1, 1, HEAD_MAX_HEADER_BYTES - 6), STATUS_HEADERS_TOO_LARGE);
    cr_assert_eq(status_of(1, HEAD_MAX_HEADERS, 1), STATUS_OK);
    cr_assert_eq(status_of(1, HEAD_MAX_HEADERS + 1, 1), STATUS_HEADERS_TOO_LARGE);
}
