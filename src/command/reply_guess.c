#include "command/reply_guess.h"

#include "command/types/collection.h"

bool reply_guess_is_needless(const struct call *call) {
    enum { AMPLE_SHARE = 8 };
    size_t others_bytes = size_excess(clients_used_bytes(&call->service->clients),
                                      counter_read(&call->session->client.held_bytes));
    return LIKELY(others_bytes < call->options->max_client_buffers / AMPLE_SHARE);
}

static bool is_range_by_rank(const struct call *call) {
    command_handler *run = call->command->run;
    if (run != command_zrange) return run == command_lrange || run == command_zrevrange;
    for (size_t i = 4; i < call->count; i++)
        if (call_has_word(call, i, "byscore")) return false;
    return true;
}

static bool takes_count(command_handler *run) {
    return run == command_lpop || run == command_rpop || run == command_spop || run == command_zpopmin ||
           run == command_zpopmax || run == command_srandmember || run == command_hrandfield ||
           run == command_zrandmember;
}

/* Most writes answer with a number or a word, however large their items are. */
static bool returns_data(const struct call *call) {
    command_handler *run = call->command->run;
    if ((call->command->flags & (COMMAND_WRITES | COMMAND_SCRIPTING)) != COMMAND_WRITES) return true;
    for (size_t i = 3; run == command_set && i < call->count; i++)
        if (call_has_word(call, i, "get")) return true;
    return takes_count(run) || run == command_getset || run == command_getex || run == command_getdel ||
           run == command_lmove || run == command_rpoplpush;
}

/* How many of a collection's `total` elements the reply may hold. */
static size_t count_returned(const struct call *call, size_t total) {
    const struct command *command = call->command;
    int64_t first = 0, last = 0;
    if (takes_count(command->run)) {
        if (call->count < 3 || !number_parse(call->arguments[2], &first)) return 1;
        /* A negative count may repeat elements. */
        return first < 0 ? size_min(0 - (size_t)first, UINT32_MAX) : size_min((size_t)first, total);
    }
    if (is_range_by_rank(call) && number_parse(call->arguments[2], &first) &&
        number_parse(call->arguments[3], &last))
        return ranks_between(first, last, total).count;
    for (size_t i = 4; i + 2 < call->count && !(command->flags & COMMAND_SCRIPTING); i++)
        if (call_has_word(call, i, "limit") && number_parse(call->arguments[i + 2], &last))
            return size_min((size_t)last, total);
    /* A quick command returns at most an element for each of its arguments. */
    return command->flags & COMMAND_FAST ? size_max(call->count - 1 - call->key_count, 1) : total;
}

static size_t guess_for_item(const struct call *call, const struct store_item *item) {
    enum { FRAMING_BYTES = 8, SCORE_TEXT_BYTES = 24 };
    if (item->type == ITEM_STRING) return item->value.length;
    struct collection collection;
    store_open_item(call->access, item, &collection);
    size_t element_bytes = collection.cell_bytes / collection.count + FRAMING_BYTES;
    if (item->type == ITEM_HASH) element_bytes += FRAMING_BYTES;
    if (item->type == ITEM_SORTED_SET) element_bytes += SCORE_TEXT_BYTES;
    return count_returned(call, collection.count) * element_bytes;
}

size_t reply_guess_bytes(const struct call *call) {
    if (!returns_data(call)) return 0;
    size_t bytes = 0;
    for (size_t i = 0; i < call->key_count && bytes < call->options->max_client_buffers; i++) {
        struct store_item item;
        store_lock(call->access, &call->keys[i]);
        if (store_find(call->access, &call->keys[i], STORE_PEEK, &item)) bytes += guess_for_item(call, &item);
        store_unlock(call->access);
    }
    /* Escapes make a line longer than its values. */
    return size_min(call_is_typed(call) ? 2 * bytes : bytes, call->options->max_client_buffers);
}

bool reply_guess_claim(const struct call *call, size_t guessed_bytes) {
    enum { NEGLIGIBLE_BYTES = 64 << 10 };
    struct claim *claim = call_claim(call);
    if (guessed_bytes <= NEGLIGIBLE_BYTES ||
        claim_ahead(claim, size_min(guessed_bytes, call->options->max_client_buffers / 2)))
        return true;
    if (claim_is_worth_retrying(claim)) return false;
    bool was_final = claim->reply_is_final;
    claim_forgive(claim);
    claim->reply_is_final = was_final;
    return true;
}
