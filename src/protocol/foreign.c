#include "protocol/foreign.h"

#include "base/compiler.h"

static bool is_ascii_text(char byte) {
    return (byte >= ' ' && byte <= '~') || byte == '\t';
}

bool foreign_is_utf16(struct bytes input) {
    const char *at = input.data;
    if (bytes_start_with(input, bytes_of("\xfe\xff"))) return true;
    if (bytes_start_with(input, (struct bytes){"\0\n", 2})) return true;
    if (input.length >= 3 && at[0] == '\0' && at[2] == '\0') return is_ascii_text(at[1]) || at[1] == '\r';
    if (input.length < 4 || at[3] != '\0') return false;
    /* The little-endian mark is also telnet's DONT, but no NUL follows that and its option. */
    if (bytes_start_with(input, bytes_of("\xff\xfe"))) return true;
    return is_ascii_text(at[0]) && at[1] == '\0' && at[2] != '\n';
}

bool foreign_is_tls(struct bytes input) {
    return bytes_start_with(input, bytes_of("\x16\x03")); /* a handshake record, of version 3.x */
}

static bool starts_with_any_case(struct bytes text, const char *prefix) {
    size_t length = strlen(prefix);
    return text.length >= length && strncasecmp(text.data, prefix, length) == 0;
}

/* A list, and not any word, because `SET proto HTTP/1.1` is a command. Host gives the other methods away. */
static bool starts_with_method(struct bytes text) {
    static const char *const methods[] = {"GET ",     "HEAD ",    "POST ",  "PUT ",   "DELETE ",
                                          "CONNECT ", "OPTIONS ", "TRACE ", "PATCH ", "PRI "};
    for (size_t i = 0; i < COUNT_OF(methods); i++)
        if (starts_with_any_case(text, methods[i])) return true;
    return false;
}

static bool is_host_header(struct bytes text) {
    return text.length > 4 && text.data[4] == ':' && starts_with_any_case(text, "Host");
}

bool foreign_ends_like_http(struct bytes text) {
    if (text.length < FOREIGN_HTTP_VERSION_BYTES) return false;
    const char *version = text.data + text.length - FOREIGN_HTTP_VERSION_BYTES;
    return memcmp(version, " HTTP/", 6) == 0 && version[7] == '.';
}

bool foreign_is_http(struct bytes line) {
    if (!foreign_ends_like_http(line)) return is_host_header(line);
    /* Without the version, so that `GET HTTP/1.1`, which has no target, stays a command. */
    line.length -= FOREIGN_HTTP_VERSION_BYTES;
    return is_host_header(line) || starts_with_method(line);
}

bool foreign_starts_like_http(struct bytes text) {
    return is_host_header(text) || (starts_with_method(text) && !foreign_starts_with_get(text));
}

bool foreign_starts_with_get(struct bytes text) {
    return starts_with_any_case(text, "GET ");
}
