/* Parses a request's line and headers. Whatever a proxy in front could read in another way is refused.
 *
 * No library fits: libevent's evhttp cannot refuse a request before it has buffered the body, libmicrohttpd
 * sends error pages of its own and brings in GnuTLS, and http-parser is no longer maintained. */
#pragma once

#include <stdint.h>

#include "base/bytes.h"
#include "base/limits.h"
#include "http/status.h"
#include "store/store.h"

enum {
    HEAD_MAX_LINE_BYTES = 3 * MAX_KEY_BYTES + 1024, /* the longest key, with every byte escaped */
    HEAD_MAX_HEADER_BYTES = 32 << 10,
    HEAD_MAX_HEADERS = 100,
};

/* Views into the text. A header that is absent has no data. */
struct head {
    struct bytes method;
    struct bytes target;  /* the path and the query, also of a target that was a whole URL */
    struct bytes host;    /* from such a URL, or else from the header */
    struct bytes headers; /* all their lines, for head_next_header */
    struct bytes origin, authorization, fetch_site, fetch_mode;
    uint64_t content_length;
    bool is_chunked, is_version_1_0, keeps_alive, expects_continue;
    bool has_content_range, has_webdav_condition;
};

/* Where the search for a head's end has got to. It starts as all zeros. */
struct head_search {
    size_t searched, line_length;
};

enum head_result { HEAD_READY, HEAD_INCOMPLETE, HEAD_REFUSED };

/* Call again with the same search when `text` has grown. */
enum head_result head_read(struct bytes text, struct head_search *search, struct head *head,
                           struct refusal *refusal);

/* Takes a line off the text, and gives it without its LF or CR LF. */
bool head_take_line(struct bytes *text, struct bytes *line, struct refusal *refusal);

/* Takes the name and the colon off a header's or a trailer's line. */
bool head_take_name(struct bytes *line, struct bytes *name, struct refusal *refusal);

/* Takes the next header off a copy of a parsed head's `headers`. False after the last. */
bool head_next_header(struct bytes *headers, struct bytes *name, struct bytes *value);

/* The target without its query. A URL with no path has the path "/". */
struct bytes head_path(struct bytes target);
