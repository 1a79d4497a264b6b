#include <criterion/criterion.h>

#include "protocol/transcript.h"

#define PING "[\"PING\"]"

Test(line, splits_words_at_spaces_and_tabs) {
    EXPECT("SET a b\n \tget\t\tA  \r\n", "[\"SET\",\"a\",\"b\"] [\"get\",\"A\"]");
    EXPECT("a b c d e f g h i j\n", "[\"a\",\"b\",\"c\",\"d\",\"e\",\"f\",\"g\",\"h\",\"i\",\"j\"]");
    EXPECT("GET a-key-that-is-longer-than-two-chunks-of-the-scan x\n",
           "[\"GET\",\"a-key-that-is-longer-than-two-chunks-of-the-scan\",\"x\"]");
}

Test(line, passes_over_blanks_comments_and_a_byte_order_mark) {
    EXPECT("\n\r\n \t\r\n# it's \"not run\n  #nor this\nPING\n# the end", PING);
    EXPECT("\xef\xbb\xbfPING\r\n\xef\xbb\xbf# note\n\xef\xbb\xbf*1\r\n$4\r\nPING\r\n", PING " *" PING);
    EXPECT("SET color #fff\n", "[\"SET\",\"color\",\"#fff\"]");
}

Test(line, a_quote_is_special_only_at_the_start_of_a_word) {
    EXPECT("O'Brien {\"a\":1} a\\n\n", "[\"O'Brien\",\"{\\\"a\\\":1}\",\"a\\\\n\"]");
    EXPECT("\"a b\" '' \"\" 'c \"d\" \\n\\'\t\"#'\"\n",
           "[\"a b\",\"\",\"\",\"c \\\"d\\\" \\\\n\\\\\",\"#'\"]");
}

Test(line, double_quotes_take_escapes) {
    EXPECT("\"\\\"\\\\\\/\\b\\f\\n\\r\\t\"\n", "[\"\\\"\\\\/\\b\\f\\n\\r\\t\"]");
    EXPECT("\"\\x41\\xfF\\x00\" \"\\u0041\\u00e9\\u20AC\\ud83d\\ude00\\udbff\\udfff\"\n",
           "[\"A\\xff\\u0000\",\"Aé€😀\xf4\x8f\xbf\xbf\"]");
}

Test(line, goes_on_after_bad_quoting) {
    EXPECT_ERROR("SET a \"b c\nPING\n", "refused " PING, "ERR unclosed quote at \"b c");
    EXPECT_ERROR("SET a 'b\r\nPING\n", "refused " PING, "closing '");
    EXPECT_ERROR("SET a \"\nPING\n", "refused " PING, "unclosed quote");
    EXPECT_ERROR("SET a \"b\\\"\nPING\n", "refused " PING, "unclosed quote");
    EXPECT_ERROR("SET a \"b\\\nPING\n", "refused " PING, "unclosed quote");
    EXPECT_ERROR("SET a \"b\"cd e\nPING\n", "refused " PING, "right after a closing quote: cd;");
    EXPECT_ERROR("SET a 'it's'\nPING\n", "refused " PING, "right after a closing quote: s';");
    EXPECT_ERROR("SET a \"C:\\dir\"\nPING\n", "refused " PING, "bad escape \\d ");
    EXPECT_ERROR("SET a \"\\é\"\n", "refused", "bad escape \\é ");
    EXPECT_ERROR("SET a \"\\x4g\"\n", "refused", "two hex digits");
    EXPECT_ERROR("SET a \"\\u12\n", "refused", "four hex digits");
    EXPECT_ERROR("SET a \"\\ud83d\"\n", "refused", "bad escape \\ud83d ");
    EXPECT_ERROR("SET a \"\\ud83d\\u0041\"\n", "refused", "surrogate");
    EXPECT_ERROR("SET a \"\\ude00\\ude00\"\n", "refused", "surrogate");
}

Test(line, keeps_raw_bytes_as_they_came) {
    EXPECT("SET k a\xffz \xff\xfe x\0y\rz\x1b \xff\n",
           "[\"SET\",\"k\",\"a\\xffz\",\"\\xff\\xfe\",\"x\\u0000y\\rz\\u001b\",\"\\xff\"]");
    EXPECT("GET a\xff\xfd\x01z\n", "[\"GET\",\"a\\xff\\xfd\\u0001z\"]");
}

Test(line, refuses_the_bytes_that_telnet_and_nc_mean_differently) {
    EXPECT_ERROR("SET k a\xff\xffz \xff\xff\xf4\r\nPING\n", "refused " PING, "\\xff");
    EXPECT("# \xff\xff\nPING\n", PING);
}

Test(line, marks_a_last_line_with_no_line_end) {
    EXPECT("PING\nGET a", PING " [\"GET\",\"a\"]~");
    EXPECT("GET a\r", "[\"GET\",\"a\"]~");
    EXPECT("GET a\xff", "[\"GET\",\"a\\xff\"]~");
    EXPECT_ERROR("GET \"a", "refused", "unclosed quote");
    EXPECT("PING\n  ", PING);
}

Test(line, passes_over_telnet_negotiation) {
    EXPECT("\xff\xfd&\xff\xfb&\xff\xfd\x03\xff\xfb\x18\xff\xfb \xff\xfb\"\xff\xfd\x05PING\r\n", PING);
    EXPECT("\xff\xfe\x01\xff\xfc\n\xff\xf1PING\r\n\xff\xfe\x03PING\r\n\xff\xfd", PING " " PING);
    EXPECT("\xff\xfa\x1f\0\x03\n\xff\xff\xf0\x04\xff\xf0PING\r\n", PING);
    EXPECT("\xff\xfd\x03\xff\xfd\x01PING\r\0\r\0\r\0PING\r\0", PING " " PING);
}

Test(line, hangs_up_on_ctrl_c_and_ctrl_d) {
    EXPECT("PING\r\n\xff\xf4\xff\xfd\x06", PING " hang-up");
    EXPECT("GE\xff\xf4\xff\xfd\x06", "hang-up");
    EXPECT("\xff\xed\xff\xfd\x06", "hang-up");
    EXPECT("\xff\xec", "hang-up");
    EXPECT("PING\r\n\x04PING\r\n", PING " hang-up");
    EXPECT("DEL a\x04", "hang-up");
    EXPECT("SET a \"b\x03", "hang-up");
}

Test(line, explains_closing_on_binary_data) {
    struct transcript got = transcript_of(RAW("SET k a\x03z\nPING\n"), &ROOMY_LIMITS, SIZE_MAX, 1);
    cr_assert_str_eq(got.text, "fatal");
    cr_assert(strstr(got.last_error.text, "\\xHH"));
}

Test(line, names_utf16) {
    EXPECT_ERROR("\xff\xfeP\0I\0N\0G\0\r\0\n\0", "fatal", "UTF-16");
    EXPECT_ERROR("\xff\xfe\r\0\n\0", "fatal", "UTF-16");
    EXPECT_ERROR("\xfe\xff\0P\0I\0N\0G\0\n", "fatal", "UTF-16");
    EXPECT_ERROR("P\0I\0N\0G\0\n\0", "fatal", "UTF-16");
    EXPECT_ERROR("\0P\0I\0N\0G\0\n", "fatal", "UTF-16");
    EXPECT_ERROR("#\0 \0\x14\x04\n\0", "fatal", "UTF-16");
    EXPECT_ERROR("\r\0\n\0P\0I\0N\0G\0\r\0\n\0", "fatal", "UTF-16");
    EXPECT_ERROR("\0\r\0\n\0P\0I\0N\0G\0\r\0\n", "fatal", "UTF-16");
    EXPECT_ERROR("\0\n\0P\0I\0N\0G\0\n", "fatal", "UTF-16");
    EXPECT_ERROR("*\0"
                 "1\0\r\0\n\0",
                 "*fatal", "UTF-16");
}

Test(line, names_a_tls_handshake) {
    EXPECT_ERROR("\x16\x03\x01\x02\0\x01", "fatal", "TLS handshake");
}

Test(line, stops_at_http) {
    EXPECT_ERROR("GET / HTTP/1.1\r\nHost: a\r\n\r\n", "http", "HTTP");
    EXPECT("POST /a?b='c HTTP/1.0\r\n\r\nFLUSHALL\r\n", "http");
    EXPECT("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", "http");
    EXPECT("GET \"/a HTTP/1.1\r\n\r\nFLUSHALL\r\n", "http");
    EXPECT("put \"\\q\"x HTTP/1.1\r\n\r\nFLUSHALL\r\n", "http");
    EXPECT("POST /\xff\xff HTTP/1.1\r\n\r\nFLUSHALL\r\n", "http");
    EXPECT("PING\nhOST:localhost\r\n\r\nFLUSHALL\r\n", PING " http");
}

Test(line, commands_may_mention_http) {
    EXPECT("SET proto HTTP/1.1\r\n", "[\"SET\",\"proto\",\"HTTP/1.1\"]");
    EXPECT("GET HTTP/1.1\r\n", "[\"GET\",\"HTTP/1.1\"]");
    EXPECT("GET /index.html\nGET Host:\n", "[\"GET\",\"/index.html\"] [\"GET\",\"Host:\"]");
}
