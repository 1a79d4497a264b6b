/* Telling by a line's bytes that the client speaks something else. */
#pragma once

#include "base/bytes.h"

#define FOREIGN_UTF16_ERROR "ERR the input is UTF-16; save or send it as UTF-8"
#define FOREIGN_TLS_ERROR                                                                                    \
    "ERR this is a TLS handshake, and this port is plain; connect to tls_port or turn TLS off"
#define FOREIGN_HTTP_CAUSE "this is an HTTP request, and this port does not speak HTTP; see http_port"

/* Some editors start a file with it. It is passed over. */
#define FOREIGN_UTF8_MARK "\xef\xbb\xbf"

/* These look at the first four bytes of `input` at most, and say no while there are too few to tell. */
bool foreign_is_utf16(struct bytes input);
bool foreign_is_tls(struct bytes input);

/* Whether a whole line, without its line end, is a request line or a Host header. */
bool foreign_is_http(struct bytes line);

/* For a line that is not held whole. Its start is proof enough, except that GET is a command too: such a
 * line is told by its last bytes. */
enum { FOREIGN_HTTP_VERSION_BYTES = sizeof " HTTP/1.1" - 1 };
bool foreign_starts_like_http(struct bytes text);
bool foreign_starts_with_get(struct bytes text);
bool foreign_ends_like_http(struct bytes text);
