/* Commands that give a collection's elements at random. */
#include <stdlib.h>

#include "command/types/collection.h"

/* A negative count asks for a reply of any size, whatever the collection's. */
enum { MOST_REPEATED_BYTES = 256 << 20, SPARSE_SHARE = 16 };

static int by_rank(const void *one, const void *other) {
    uint32_t first = *(const uint32_t *)one, second = *(const uint32_t *)other;
    return (first > second) - (first < second);
}

static void draw_among_many(struct store_access *access, size_t total, uint32_t *ranks, size_t count) {
    for (size_t distinct = 0; distinct < count;) {
        while (distinct < count) ranks[distinct++] = (uint32_t)store_random_below(access, total);
        qsort(ranks, count, sizeof *ranks, by_rank);
        distinct = 1;
        for (size_t i = 1; i < count; i++)
            if (ranks[i] != ranks[distinct - 1]) ranks[distinct++] = ranks[i];
    }
}

static void draw_among_few(struct store_access *access, size_t total, uint32_t *ranks, size_t count) {
    for (size_t rank = 0, drawn = 0; drawn < count; rank++)
        if (store_random_below(access, total - rank) < count - drawn) ranks[drawn++] = (uint32_t)rank;
}

/* Different ranks in no order, at most `total`. NULL after an error. */
static uint32_t *draw_ranks(const struct call *call, size_t total, size_t count) {
    uint32_t *ranks = call_allocate(call, (count + 1) * sizeof *ranks);
    if (!ranks) return NULL;
    (count < total / SPARSE_SHARE ? draw_among_many : draw_among_few)(call->access, total, ranks, count);
    for (size_t left = count; left > 1; left--) {
        size_t chosen = store_random_below(call->access, left);
        uint32_t rank = ranks[chosen];
        ranks[chosen] = ranks[left - 1];
        ranks[left - 1] = rank;
    }
    return ranks;
}

static void reply_at(const struct call *call, const struct collection *collection, size_t rank,
                     enum element_shape shape) {
    struct element element = collection_at(collection, rank);
    reply_element(call->reply, collection->type, &element, shape);
}

static void reply_distinct(const struct call *call, const struct collection *collection, size_t count,
                           enum element_shape shape) {
    if (count >= collection->count) {
        reply_ranks(call->reply, collection, (struct ranks){0, collection->count}, true, shape);
        return;
    }
    const uint32_t *ranks = draw_ranks(call, collection->count, count);
    if (ranks) reply_element_array(call->reply, count, shape);
    for (size_t i = 0; ranks && i < count && !call->reply->out->failed; i++)
        reply_at(call, collection, ranks[i], shape);
}

static void reply_repeated(const struct call *call, const struct collection *collection, size_t count,
                           enum element_shape shape) {
    enum { FRAMING_BYTES = 16 };
    if (!call_require(
            call, count <= MOST_REPEATED_BYTES / (collection->cell_bytes / collection->count + FRAMING_BYTES),
            "value is out of range: the reply would be larger than 256 MiB"))
        return;
    reply_element_array(call->reply, count, shape);
    while (count-- > 0 && !call->reply->out->failed)
        reply_at(call, collection, store_random_below(call->access, collection->count), shape);
}

/* `with_word` asks for values or scores too, and is NULL for a set. */
static void reply_random(const struct call *call, enum item_type type, const char *with_word) {
    int64_t count = 0;
    bool has_word = with_word && call->count == 4 && call_has_word(call, 3, with_word);
    if ((call->count > 2 && (with_word || call->count == 3) && !call_signed_count(call, 2, &count)) ||
        (call->count > 3 && !has_word && !call_fail_syntax(call, 3)) ||
        !call_require(call, !has_word || llabs(count) <= INT64_MAX / 2, "value is out of range"))
        return;
    struct collection collection;
    if (!call_open(call, 0, type, STORE_READ, &collection)) return;
    enum element_shape shape = has_word ? SHAPE_PAIR : SHAPE_MEMBER;
    if (call->count > 2) {
        (count < 0 && collection.count ? reply_repeated : reply_distinct)(call, &collection,
                                                                          (size_t)llabs(count), shape);
    } else if (collection.count) {
        reply_at(call, &collection, store_random_below(call->access, collection.count), shape);
    } else {
        reply_null(call->reply);
    }
}

void command_hrandfield(struct call *call) {
    reply_random(call, ITEM_HASH, "withvalues");
}

void command_srandmember(struct call *call) {
    reply_random(call, ITEM_SET, NULL);
}

void command_zrandmember(struct call *call) {
    reply_random(call, ITEM_SORTED_SET, "withscores");
}

static void pop_random(const struct call *call, const struct collection *set, size_t count,
                       const struct reply_mark *mark) {
    const uint32_t *ranks = draw_ranks(call, set->count, count);
    if (!ranks) return;
    if (call->count > 2) reply_set(call->reply, count);
    struct buffer cells = {.payer = &call_claim(call)->for_scratch};
    for (size_t i = 0; i < count && !cells.failed && !call->reply->out->failed; i++) {
        struct collection_cursor cursor;
        collection_seek(set, ranks[i], &cursor);
        const char *cell = collection_next_cell(&cursor);
        reply_string(call->reply, cell_member(cell));
        buffer_append_bytes(&cells, cell_at(ITEM_SET, cell));
    }
    struct edit edit = {ITEM_SET, EDIT_REMOVE, .cells = buffer_contents(&cells)};
    if (cells.failed) {
        call_check_stored_since(call, mark, STORE_NO_MEMORY);
    } else if (call_reply_has_fitted(call, mark, false)) {
        call_check_stored_since(call, mark, store_edit(call->access, call->keys, &edit, CAUSE_SPOP, NULL));
    }
    buffer_free(&cells);
}

void command_spop(struct call *call) {
    struct collection set;
    size_t count = 0;
    if (!call_open_for_pop(call, ITEM_SET, &set, &count)) return;
    struct reply_mark mark = call_reply_first(call);
    if (set.count == 0 && call->count == 2) {
        reply_null(call->reply);
    } else {
        pop_random(call, &set, count, &mark);
    }
}
