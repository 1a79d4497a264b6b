/* HSCAN, SSCAN and ZSCAN. */
#include "command/filter.h"
#include "command/types/collection.h"

struct element_scan {
    struct filter filter;
    int64_t count;
    bool only_members;
    struct buffer found; /* of struct element */
};

static bool parse_scan_options(const struct call *call, const char *only_members_word,
                               struct element_scan *scan) {
    for (size_t i = 3; i < call->count; i++) {
        bool has_next = i + 1 < call->count;
        if (has_next && call_has_word(call, i, "match")) {
            scan->filter = filter_of(call->arguments[++i]);
        } else if (has_next && call_has_word(call, i, "count")) {
            if (!call_integer(call, ++i, &scan->count)) return false;
            if (scan->count < 1) return call_fail_syntax(call, i);
        } else if (only_members_word && call_has_word(call, i, only_members_word)) {
            scan->only_members = true;
        } else {
            return call_fail_syntax(call, i);
        }
    }
    return true;
}

static void collect_element(void *context, const struct element *element) {
    struct element_scan *scan = context;
    if (filter_takes(&scan->filter, element->member)) buffer_append(&scan->found, element, sizeof *element);
}

/* Scores are strings here, also in RESP3. */
static void reply_scanned(struct reply *reply, enum item_type type, uint64_t cursor,
                          const struct element_scan *scan) {
    const struct element *elements = (const struct element *)(const void *)scan->found.memory;
    size_t count = buffer_length(&scan->found) / sizeof *elements;
    char digits[NUMBER_MAX_DOUBLE_LENGTH];
    reply_array(reply, 2);
    reply_string(reply, (struct bytes){digits, number_format_unsigned(digits, cursor)});
    reply_array(reply, scan->only_members ? count : 2 * count);
    for (size_t i = 0; i < count; i++) {
        reply_string(reply, elements[i].member);
        if (scan->only_members) continue;
        reply_string(reply, type == ITEM_HASH
                                ? elements[i].value
                                : (struct bytes){digits, number_format_double(digits, elements[i].score)});
    }
}

/* COUNT is only a hint. A page of average elements takes at most half of max_client_buffers, as it is
 * collected and as a reply. */
static size_t limit_count(const struct call *call, const struct collection *collection, int64_t count) {
    enum { FRAMING_BYTES = 32 };
    size_t element_bytes =
        sizeof(struct element) + FRAMING_BYTES + collection->cell_bytes / size_max(collection->count, 1);
    return size_min((size_t)count, call->options->max_client_buffers / 2 / element_bytes + 1);
}

static void scan_elements(const struct call *call, enum item_type type, const char *only_members_word) {
    uint64_t cursor = 0;
    struct collection collection;
    struct element_scan scan = {.count = USUAL_SCAN_COUNT,
                                .only_members = type == ITEM_SET,
                                .found.payer = &call_claim(call)->for_scratch};
    if (!call_require(call, number_parse_unsigned(call->arguments[2], &cursor), "invalid cursor") ||
        !call_open(call, 0, type, STORE_READ, &collection) ||
        (collection.count > 0 && !parse_scan_options(call, only_members_word, &scan)))
        return;
    cursor = collection_scan(&collection, cursor, limit_count(call, &collection, scan.count), collect_element,
                             &scan);
    if (filter_check(call, &scan.filter) && (!scan.found.failed || call_fail_memory(call)))
        reply_scanned(call->reply, type, cursor, &scan);
    buffer_free(&scan.found);
}

void command_hscan(struct call *call) {
    scan_elements(call, ITEM_HASH, "novalues");
}

void command_sscan(struct call *call) {
    scan_elements(call, ITEM_SET, NULL);
}

void command_zscan(struct call *call) {
    scan_elements(call, ITEM_SORTED_SET, "noscores");
}
