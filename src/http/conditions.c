#include "http/conditions.h"

#include <inttypes.h>
#include <stdio.h>
#include <xxhash.h>

#include "http/text.h"

/* ---- Tags ---- */

static struct entity_tag tag_of_hash(XXH128_hash_t hash) {
    struct entity_tag tag;
    snprintf(tag.text, sizeof tag.text, "\"%016" PRIx64 "%016" PRIx64 "\"", hash.high64, hash.low64);
    return tag;
}

struct entity_tag entity_tag_of_string(struct bytes value) {
    return tag_of_hash(XXH3_128bits(value.data, value.length));
}

/* The elements of a hash or a set are in another order after a restart, so their hashes are summed, which no
 * order changes. In a list the order matters, and each element's rank goes into its hash. */
struct entity_tag entity_tag_of_collection(const struct collection *collection) {
    XXH128_hash_t sum = {0};
    struct collection_cursor cursor;
    collection_seek(collection, 0, &cursor);
    for (size_t rank = 0; rank < collection->count; rank++) {
        struct bytes cell = cell_at(collection->type, collection_next_cell(&cursor));
        uint64_t seed = collection->type + (collection->type == ITEM_LIST ? rank * ITEM_TYPE_COUNT : 0);
        XXH128_hash_t hash = XXH3_128bits_withSeed(cell.data, cell.length, seed);
        sum.high64 += hash.high64;
        sum.low64 += hash.low64;
    }
    return tag_of_hash(XXH3_128bits_withSeed(&sum, sizeof sum, collection->type));
}

/* ---- Reading the headers ---- */

static void add_line(struct buffer *list, struct bytes line) {
    buffer_append_bytes(list, line);
    buffer_append_text(list, ",");
}

bool conditions_read(struct conditions *conditions, const struct head *head) {
    struct bytes name, value;
    for (struct bytes lines = head->headers; head_next_header(&lines, &name, &value);) {
        if (bytes_are_word(name, "if-match")) add_line(&conditions->if_match, value);
        if (bytes_are_word(name, "if-none-match")) add_line(&conditions->if_none_match, value);
    }
    return !conditions->if_match.failed && !conditions->if_none_match.failed;
}

void conditions_free(struct conditions *conditions) {
    buffer_free(&conditions->if_match);
    buffer_free(&conditions->if_none_match);
}

/* ---- Checking ---- */

static bool is_wildcard(const struct buffer *list) {
    return text_is(buffer_contents(list), "*,");
}

static bool names_tags(const struct buffer *list) {
    return buffer_length(list) && !is_wildcard(list);
}

bool conditions_need_tag(const struct conditions *conditions) {
    return names_tags(&conditions->if_match) || names_tags(&conditions->if_none_match);
}

/* Takes a tag, with its quotes, off the front of a list. A tag may have commas in it, but no quote. */
static bool take_tag(struct bytes *list, struct bytes *tag, bool *is_weak) {
    *is_weak = bytes_start_with(*list, bytes_of("W/"));
    if (*is_weak) bytes_take(list, strlen("W/"));
    const char *end =
        bytes_start_with(*list, bytes_of("\"")) ? memchr(list->data + 1, '"', list->length - 1) : NULL;
    if (!end) return false;
    *tag = (struct bytes){list->data, (size_t)(end + 1 - list->data)};
    bytes_take(list, tag->length);
    return true;
}

enum list_result { LIST_HAS_TAG, LIST_LACKS_TAG, LIST_MALFORMED };

static enum list_result search_list(const struct buffer *lines, const struct entity_tag *wanted,
                                    bool accepts_weak) {
    if (is_wildcard(lines)) return wanted ? LIST_HAS_TAG : LIST_LACKS_TAG;
    enum list_result result = LIST_LACKS_TAG;
    for (struct bytes list = buffer_contents(lines), tag; (list = text_trim(list)).length;) {
        bool is_weak = false;
        if (list.data[0] != ',') {
            if (!take_tag(&list, &tag, &is_weak)) return LIST_MALFORMED;
            if (wanted && (accepts_weak || !is_weak) && text_is(tag, wanted->text)) result = LIST_HAS_TAG;
        }
        if (text_trim(text_take(&list, ',')).length) return LIST_MALFORMED;
    }
    return result;
}

static bool refuse_list(const char *header, enum status status, struct refusal *refusal) {
    return refusal_set(refusal, status, "%s takes * or a list of tags, each in its double quotes", header);
}

static bool check_if_match(const struct buffer *list, const struct entity_tag *tag, struct refusal *refusal) {
    enum list_result result = search_list(list, tag, false);
    if (result == LIST_MALFORMED) return refuse_list("If-Match", STATUS_PRECONDITION_FAILED, refusal);
    return result == LIST_HAS_TAG || refusal_set(refusal, STATUS_PRECONDITION_FAILED, "If-Match fails: %s",
                                                 tag ? "the value has another ETag" : "there is no such key");
}

/* A list that cannot be understood stops a write, which might destroy what the client meant to spare. */
static bool check_if_none_match(const struct buffer *list, bool is_write, const struct entity_tag *tag,
                                struct refusal *refusal) {
    enum list_result result = search_list(list, tag, true);
    if (result == LIST_MALFORMED && is_write)
        return refuse_list("If-None-Match", STATUS_BAD_REQUEST, refusal);
    return result != LIST_HAS_TAG ||
           refusal_set(refusal, is_write ? STATUS_PRECONDITION_FAILED : STATUS_NOT_MODIFIED,
                       "If-None-Match fails: %s",
                       is_wildcard(list) ? "the key is there" : "the value has that ETag");
}

/* The order is that of RFC 9110, 13.2.2. */
bool conditions_check(const struct conditions *conditions, bool is_write, const struct entity_tag *tag,
                      struct refusal *refusal) {
    if (buffer_length(&conditions->if_match) && !check_if_match(&conditions->if_match, tag, refusal))
        return false;
    return check_if_none_match(&conditions->if_none_match, is_write, tag, refusal);
}
