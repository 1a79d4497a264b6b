#include "command/types/collection.h"

bool call_open(const struct call *call, size_t key, enum item_type type, enum store_look look,
               struct collection *collection) {
    return store_open_collection(call->access, &call->keys[key], type, look, collection) ||
           call_check_stored(call, STORE_WRONG_TYPE);
}

bool call_edit(const struct call *call, size_t key, const struct edit *edit, enum store_cause cause,
               struct edit_outcome *outcome) {
    return call_check_stored(call, store_edit(call->access, &call->keys[key], edit, cause, outcome));
}

/* ---- Arguments ---- */

void *call_allocate(const struct call *call, size_t bytes) {
    void *memory = request_arena_allocate(&call->session->executor->arena, bytes);
    if (!memory) call_fail_memory(call);
    return memory;
}

bool call_make_cell(const struct call *call, enum item_type type, struct element element,
                    struct bytes *cell) {
    char *start =
        call_allocate(call, element.member.length + element.value.length + CELL_MOST_OVERHEAD_BYTES);
    if (start) *cell = (struct bytes){start, (size_t)(cell_write(type, start, &element) - start)};
    return start != NULL;
}

bool call_make_cells(const struct call *call, enum item_type type, size_t first, bool reversed,
                     struct bytes *cells) {
    enum { ONE_BYTE_LENGTHS = 128 };
    size_t step = type == ITEM_HASH || type == ITEM_SORTED_SET ? 2 : 1;
    size_t bytes = type == ITEM_SORTED_SET ? (call->count - first) / step * CELL_MOST_OVERHEAD_BYTES : 0;
    for (size_t i = first; i < call->count; i++) {
        size_t length = call->arguments[i].length;
        if (!call_check_value_size(call, length)) return false;
        bytes += length + (length < ONE_BYTE_LENGTHS ? 1 : VARINT_32_BYTES);
    }
    char *start = call_allocate(call, bytes), *end = start;
    if (!start) return false;
    for (size_t i = first; i < call->count; i += step) {
        struct element element = {.member = call->arguments[reversed ? call->count - 1 - (i - first) : i]};
        if (type == ITEM_HASH) element.value = call->arguments[i + 1];
        if (type == ITEM_SORTED_SET) {
            element.member = call->arguments[i + 1];
            if (!call_score(call, i, &element.score)) return false;
        }
        end = cell_write(type, end, &element);
    }
    *cells = (struct bytes){start, (size_t)(end - start)};
    return true;
}

bool call_at_least(const struct call *call, size_t index, int64_t least, const char *error, int64_t *number) {
    return call_require(call, number_parse(call->arguments[index], number) && *number >= least, error);
}

bool call_pop_count(const struct call *call, size_t index, int64_t *count) {
    return call_at_least(call, index, 0, "value is out of range, must be positive", count);
}

bool call_open_for_pop(const struct call *call, enum item_type type, struct collection *set, size_t *count) {
    int64_t wanted = 1;
    if ((call->count > 3 && !call_fail_syntax(call, 3)) ||
        (call->count == 3 && !call_pop_count(call, 2, &wanted)) || !call_open(call, 0, type, STORE_PEEK, set))
        return false;
    *count = size_min((size_t)wanted, set->count);
    return true;
}

bool call_signed_count(const struct call *call, size_t index, int64_t *count) {
    return call_integer(call, index, count) &&
           call_require(
               call, *count != INT64_MIN,
               "value is out of range, value must between -9223372036854775807 and 9223372036854775807");
}

bool call_score(const struct call *call, size_t index, double *score) {
    return call_require(call, number_parse_double(call->arguments[index], score),
                        "value is not a valid float");
}

struct ranks ranks_between(int64_t first, int64_t last, size_t total) {
    if (first < 0) first = first < -(int64_t)total ? 0 : first + (int64_t)total;
    if (last < 0) last += (int64_t)total;
    if (last >= (int64_t)total) last = (int64_t)total - 1;
    return first > last ? (struct ranks){0} : (struct ranks){(size_t)first, (size_t)(last - first + 1)};
}

/* ---- Replies ---- */

void reply_score(struct reply *reply, double score) {
    char digits[NUMBER_MAX_DOUBLE_LENGTH];
    reply_double(reply, (struct bytes){digits, number_format_double(digits, score)});
}

static bool is_nested(const struct reply *reply, enum element_shape shape) {
    return shape == SHAPE_PAIR && reply->framing != FRAMING_RESP2;
}

void reply_element(struct reply *reply, enum item_type type, const struct element *element,
                   enum element_shape shape) {
    if (is_nested(reply, shape)) reply_array(reply, 2);
    if (shape != SHAPE_VALUE) reply_string(reply, element->member);
    if (shape == SHAPE_MEMBER) return;
    if (type == ITEM_HASH) {
        reply_string(reply, element->value);
    } else {
        reply_score(reply, element->score);
    }
}

void reply_element_array(struct reply *reply, size_t count, enum element_shape shape) {
    reply_array(reply, shape >= SHAPE_FLAT && !is_nested(reply, shape) ? 2 * count : count);
}

void reply_elements(struct reply *reply, const struct collection *collection, struct ranks ranks,
                    bool forwards, enum element_shape shape) {
    struct collection_cursor cursor;
    collection_seek(collection, forwards ? ranks.start : ranks.start + ranks.count, &cursor);
    for (size_t i = 0; i < ranks.count && !reply->out->failed; i++) {
        struct element element = collection_advance(&cursor, forwards);
        reply_element(reply, collection->type, &element, shape);
    }
}

void reply_ranks(struct reply *reply, const struct collection *collection, struct ranks ranks, bool forwards,
                 enum element_shape shape) {
    reply_element_array(reply, ranks.count, shape);
    reply_elements(reply, collection, ranks, forwards, shape);
}

/* ---- Whole commands ---- */

void collection_reply_count(const struct call *call, enum item_type type) {
    struct collection collection;
    if (call_open(call, 0, type, STORE_READ, &collection))
        reply_integer(call->reply, (int64_t)collection.count);
}

void collection_remove_members(const struct call *call, enum item_type type, enum store_cause cause) {
    struct edit edit = {.type = type, .kind = EDIT_REMOVE};
    struct edit_outcome outcome;
    if (call_make_cells(call, ITEM_SET, 2, false, &edit.cells) && call_edit(call, 0, &edit, cause, &outcome))
        reply_integer(call->reply, (int64_t)outcome.removed);
}

void collection_reply_each(const struct call *call, enum item_type type, bool as_array,
                           void (*answer)(struct reply *reply, const struct element *element)) {
    struct collection collection;
    if (!call_open(call, 0, type, STORE_READ, &collection)) return;
    if (as_array) reply_array(call->reply, call->count - 2);
    for (size_t i = 2; i < call->count && !call->reply->out->failed; i++) {
        struct element element;
        answer(call->reply, collection_find(&collection, call->arguments[i], &element) ? &element : NULL);
    }
}

void reply_presence(struct reply *reply, const struct element *element) {
    reply_integer(reply, element != NULL);
}

void collection_pop(const struct call *call, const struct collection *collection, size_t count,
                    bool from_start, enum store_cause cause, const struct reply_mark *mark,
                    enum element_shape shape) {
    struct ranks ranks = {from_start ? 0 : collection->count - count, count};
    reply_elements(call->reply, collection, ranks, from_start, shape);
    if (!call_reply_has_fitted(call, mark, false)) return;
    struct edit edit = {collection->type, EDIT_CUT, .start = ranks.start, .count = count};
    call_check_stored_since(call, mark, store_edit(call->access, call->keys, &edit, cause, NULL));
}
