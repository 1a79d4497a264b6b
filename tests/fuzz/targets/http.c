/* Requests in a row are understood in the same way, whether they come at once or a few bytes at a time. */
#include "../fuzz.h"
#include "base/arithmetic.h"
#include "base/buffer.h"
#include "http/conditions.h"
#include "http/framing.h"
#include "http/url.h"

struct reading {
    struct bytes unsent;
    size_t bytes_at_once;
    struct buffer input;
    struct buffer record; /* of all that was understood */
    struct refusal refusal;
};

static bool receive(struct reading *reading) {
    size_t length = size_min(reading->unsent.length, reading->bytes_at_once);
    buffer_append(&reading->input, reading->unsent.data, length);
    reading->unsent = (struct bytes){reading->unsent.data + length, reading->unsent.length - length};
    return length > 0;
}

static void record_head(struct reading *reading, const struct head *head) {
    static const char *const names[] = {"key", "ttl", "search", "match", NULL};
    REQUIRE(!head->is_chunked || head->content_length == 0);
    struct bytes fields[] = {head->method, head->target, head->host, head->origin, head->authorization};
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        if (!fields[i].data) continue;
        for (size_t at = 0; at < fields[i].length; at++) REQUIRE(!strchr("\r\n", fields[i].data[at]));
        buffer_printf(&reading->record, "\n%zu %.*s", i, (int)fields[i].length, fields[i].data);
    }
    struct url url;
    struct refusal refusal;
    struct pattern pattern;
    if (url_parse(&url, head->target, names, &refusal) && url_pattern(&url, &pattern, &refusal))
        REQUIRE(url.path.length <= head->target.length && pattern.length <= sizeof pattern.text);
    url_free(&url);
    struct conditions conditions = {0};
    struct entity_tag tag = entity_tag_of_string(bytes_of("v"));
    if (conditions_read(&conditions, head)) {
        bool may_write = conditions_check(&conditions, true, &tag, &refusal);
        REQUIRE(may_write || conditions_are_given(&conditions));
        REQUIRE(!may_write || conditions_check(&conditions, false, &tag, &refusal));
    }
    conditions_free(&conditions);
}

static bool read_body(struct reading *reading, const struct head *head) {
    struct body_framing framing = framing_start(head);
    for (size_t body_bytes = 0;;) {
        struct bytes rest = buffer_contents(&reading->input), piece = {"", 0};
        enum framing_result result = framing_take(&framing, &rest, &piece, &reading->refusal);
        REQUIRE((result == FRAMING_PIECE) == (piece.length > 0));
        buffer_append_bytes(&reading->record, piece);
        body_bytes += piece.length;
        buffer_consume(&reading->input, buffer_length(&reading->input) - rest.length);
        if (result == FRAMING_REFUSED || (result == FRAMING_INCOMPLETE && !receive(reading))) return false;
        if (result != FRAMING_ENDED) continue;
        REQUIRE(head->is_chunked || body_bytes == head->content_length);
        return true;
    }
}

static bool read_request(struct reading *reading) {
    struct head_search search = {0};
    struct head head;
    enum head_result result;
    do {
        result = head_read(buffer_contents(&reading->input), &search, &head, &reading->refusal);
    } while (result == HEAD_INCOMPLETE && receive(reading));
    if (result != HEAD_READY) return false;
    record_head(reading, &head);
    buffer_consume(&reading->input, search.searched);
    return read_body(reading, &head);
}

static struct buffer read_all(struct bytes text, size_t bytes_at_once) {
    struct reading reading = {.unsent = text, .bytes_at_once = bytes_at_once};
    while (read_request(&reading)) continue;
    buffer_printf(&reading.record, "\n%d %s", reading.refusal.status, reading.refusal.why.text);
    buffer_free(&reading.input);
    return reading.record;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct bytes text = {(const char *)data, size};
    struct buffer whole = read_all(text, SIZE_MAX), in_pieces = read_all(text, 1 + size % 3);
    REQUIRE(bytes_equal(buffer_contents(&whole), buffer_contents(&in_pieces)));
    buffer_free(&whole);
    buffer_free(&in_pieces);
    return 0;
}
