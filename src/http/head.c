#include "http/head.h"

#include "base/number.h"
#include "http/text.h"

static bool is_token(struct bytes text) {
    return text.length > 0 && text_is_made_of(text, "!#$%&'*+-.^_`|~");
}

bool head_take_line(struct bytes *text, struct bytes *line, struct refusal *refusal) {
    *line = text_take(text, '\n');
    if (line->length && line->data[line->length - 1] == '\r') line->length--;
    if (!memchr(line->data, '\0', line->length) && !memchr(line->data, '\r', line->length)) return true;
    return refusal_set(refusal, STATUS_BAD_REQUEST, "a line of the request has a NUL or a stray CR in it");
}

bool head_take_name(struct bytes *line, struct bytes *name, struct refusal *refusal) {
    bool has_colon = memchr(line->data, ':', line->length);
    *name = text_take(line, ':');
    return (has_colon && is_token(*name)) ||
           refusal_set(refusal, STATUS_BAD_REQUEST, "a header must be one line, Name: value");
}

bool head_next_header(struct bytes *headers, struct bytes *name, struct bytes *value) {
    struct refusal unused;
    if (!head_take_line(headers, value, &unused) || value->length == 0) return false;
    *name = text_take(value, ':');
    *value = text_trim(*value);
    return true;
}

/* ---- The request line ---- */

static bool is_digit(char byte) {
    return byte >= '0' && byte <= '9';
}

static bool is_version(struct bytes text) {
    return text.length == strlen("HTTP/1.1") && bytes_start_with(text, bytes_of("HTTP/")) &&
           is_digit(text.data[5]) && text.data[6] == '.' && is_digit(text.data[7]);
}

static bool has_control_byte(struct bytes text) {
    for (size_t i = 0; i < text.length; i++)
        if ((unsigned char)text.data[i] < ' ' || text.data[i] == 0x7f) return true;
    return false;
}

/* Takes "http://host:port" off a target that is a whole URL, as clients send to proxies (RFC 9112, 3.2.2). */
static bool take_authority(struct bytes *target, struct bytes *authority, struct refusal *refusal) {
    struct bytes scheme = text_take(target, ':');
    if ((!bytes_are_word(scheme, "http") && !bytes_are_word(scheme, "https")) ||
        !bytes_start_with(*target, bytes_of("//")))
        return refusal_set(refusal, STATUS_BAD_REQUEST, "the path must start with /, or be an http:// URL");
    bytes_take(target, strlen("//"));
    struct bytes rest = *target;
    struct bytes before_query = text_take(&rest, '?');
    *authority = text_take(&before_query, '/');
    bytes_take(target, authority->length);
    if (authority->length && authority->data[0] != ':' && !memchr(authority->data, '@', authority->length))
        return true;
    return refusal_set(refusal, STATUS_BAD_REQUEST, "the URL must have a host, and no user name or password");
}

/* Sets `authority` if the target has one. */
static bool parse_request_line(struct bytes line, struct head *head, struct bytes *authority,
                               struct refusal *refusal) {
    head->method = text_take(&line, ' ');
    head->target = text_take(&line, ' ');
    if (!is_token(head->method) || !is_version(line))
        return refusal_set(refusal, STATUS_BAD_REQUEST,
                           "the first line must be METHOD /path HTTP/1.1; write a space in a key as %%20");
    if (!bytes_start_with(line, bytes_of("HTTP/1.")))
        return refusal_set(refusal, STATUS_VERSION_NOT_SUPPORTED, "mayfly speaks HTTP/1.1 and HTTP/1.0");
    head->is_version_1_0 = text_is(line, "HTTP/1.0");
    if (has_control_byte(head->target))
        return refusal_set(refusal, STATUS_BAD_REQUEST,
                           "the URL has a control character in it; write a tab as %%09, and others likewise");
    /* These two have forms of their own, and are refused later, for their methods. */
    bool is_special =
        text_is(head->method, "CONNECT") || (text_is(head->method, "OPTIONS") && text_is(head->target, "*"));
    return is_special || bytes_start_with(head->target, bytes_of("/")) ||
           take_authority(&head->target, authority, refusal);
}

/* ---- The headers ---- */

struct framing_headers {
    struct bytes content_length, expect;
    bool has_transfer_encoding, has_other_coding, ends_with_chunked;
    unsigned chunked_count;
    bool says_close, says_keep_alive;
};

static struct bytes *find_field(struct head *head, struct framing_headers *framing, struct bytes name) {
    if (bytes_are_word(name, "host")) return &head->host;
    if (bytes_are_word(name, "origin")) return &head->origin;
    if (bytes_are_word(name, "authorization")) return &head->authorization;
    if (bytes_are_word(name, "sec-fetch-site")) return &head->fetch_site;
    if (bytes_are_word(name, "sec-fetch-mode")) return &head->fetch_mode;
    return bytes_are_word(name, "content-length") ? &framing->content_length : NULL;
}

static void parse_transfer_encoding(struct bytes list, struct framing_headers *framing) {
    framing->has_transfer_encoding = true;
    while (list.length) {
        struct bytes coding = text_trim(text_take(&list, ','));
        if (coding.length == 0) continue;
        framing->ends_with_chunked = bytes_are_word(coding, "chunked");
        framing->chunked_count += framing->ends_with_chunked;
        framing->has_other_coding |= !framing->ends_with_chunked;
    }
}

static void parse_connection(struct bytes list, struct framing_headers *framing) {
    while (list.length) {
        struct bytes option = text_trim(text_take(&list, ','));
        framing->says_close |= bytes_are_word(option, "close");
        framing->says_keep_alive |= bytes_are_word(option, "keep-alive");
    }
}

static bool parse_header(struct bytes line, struct head *head, struct framing_headers *framing,
                         struct refusal *refusal) {
    struct bytes name;
    if (!head_take_name(&line, &name, refusal)) return false;
    if (bytes_are_word(name, "connection")) parse_connection(line, framing);
    if (bytes_are_word(name, "transfer-encoding")) parse_transfer_encoding(line, framing);
    head->has_content_range |= bytes_are_word(name, "content-range");
    head->has_webdav_condition |= bytes_are_word(name, "if");
    if (bytes_are_word(name, "expect") && !framing->expect.data) framing->expect = text_trim(line);
    struct bytes *field = find_field(head, framing, name);
    if (field && field->data)
        return refusal_set(refusal, STATUS_BAD_REQUEST, "the header %.*s is there twice", QUOTED(name));
    if (field) *field = text_trim(line);
    return true;
}

static bool parse_framing(const struct framing_headers *framing, struct head *head, struct refusal *refusal) {
    head->is_chunked = framing->has_transfer_encoding;
    if (head->is_chunked &&
        (framing->content_length.data || !framing->ends_with_chunked || framing->chunked_count > 1))
        return refusal_set(refusal, STATUS_BAD_REQUEST,
                           "a body takes either Content-Length or Transfer-Encoding: chunked");
    if (framing->has_other_coding)
        return refusal_set(refusal, STATUS_NOT_IMPLEMENTED, "Transfer-Encoding can only be chunked");
    if (!framing->content_length.data ||
        number_parse_unsigned(framing->content_length, &head->content_length))
        return true;
    return refusal_set(refusal, STATUS_BAD_REQUEST, "Content-Length is not a number of bytes");
}

static bool parse_wishes(const struct framing_headers *framing, struct head *head, struct refusal *refusal) {
    /* HTTP/1.0 has no chunks, so a proxy may see the body end elsewhere (RFC 9112, 6.1). */
    head->keeps_alive =
        !framing->says_close && (!head->is_version_1_0 || (framing->says_keep_alive && !head->is_chunked));
    if (!framing->expect.data || head->is_version_1_0 || (!head->content_length && !head->is_chunked))
        return true;
    head->expects_continue = bytes_are_word(framing->expect, "100-continue");
    return head->expects_continue ||
           refusal_set(refusal, STATUS_EXPECTATION_FAILED, "Expect can only be 100-continue");
}

static bool parse(struct bytes text, struct head *head, struct refusal *refusal) {
    struct framing_headers framing = {0};
    struct bytes line, authority = {0};
    if (!head_take_line(&text, &line, refusal) || !parse_request_line(line, head, &authority, refusal))
        return false;
    head->headers = text;
    for (int count = 0; head_take_line(&text, &line, refusal); count++) {
        if (line.length == 0) {
            if (authority.data) head->host = authority;
            return parse_framing(&framing, head, refusal) && parse_wishes(&framing, head, refusal);
        }
        if (count == HEAD_MAX_HEADERS)
            return refusal_set(refusal, STATUS_HEADERS_TOO_LARGE, "there are more than %d headers",
                               HEAD_MAX_HEADERS);
        if (!parse_header(line, head, &framing, refusal)) return false;
    }
    return false;
}

/* ---- Finding a head in the input ---- */

/* True once `searched` is the length of the head. */
static bool find_end(struct bytes text, struct head_search *search) {
    for (const char *at = NULL;
         (at = memchr(text.data + search->searched, '\n', text.length - search->searched));) {
        search->searched = (size_t)(at - text.data) + 1;
        if (search->line_length == 0) {
            search->line_length = search->searched;
        } else if (at[-1] == '\n' || (at[-1] == '\r' && at[-2] == '\n')) {
            return true;
        }
    }
    search->searched = text.length;
    return false;
}

static bool check_so_far(struct bytes text, const struct head_search *search, struct refusal *refusal) {
    size_t line_length = search->line_length ? search->line_length : search->searched;
    if (text.length && (text.data[0] < 'A' || text.data[0] > 'Z'))
        return refusal_set(
            refusal, STATUS_BAD_REQUEST,
            "this is mayfly's http_port, which speaks plain HTTP: no TLS and no cache commands");
    if (line_length > HEAD_MAX_LINE_BYTES)
        return refusal_set(refusal, STATUS_URI_TOO_LONG, "the URL is too long: a key has at most %d bytes",
                           MAX_KEY_BYTES);
    if (search->searched - line_length <= HEAD_MAX_HEADER_BYTES) return true;
    return refusal_set(refusal, STATUS_HEADERS_TOO_LARGE, "the headers have more than %d bytes",
                       HEAD_MAX_HEADER_BYTES);
}

enum head_result head_read(struct bytes text, struct head_search *search, struct head *head,
                           struct refusal *refusal) {
    *head = (struct head){0};
    bool is_whole = find_end(text, search);
    if (!check_so_far(text, search, refusal)) return HEAD_REFUSED;
    if (!is_whole) return HEAD_INCOMPLETE;
    return parse((struct bytes){text.data, search->searched}, head, refusal) ? HEAD_READY : HEAD_REFUSED;
}

struct bytes head_path(struct bytes target) {
    struct bytes path = text_take(&target, '?');
    return path.length ? path : bytes_of("/");
}
