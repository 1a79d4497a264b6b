#include "command/types/collection.h"

void command_sadd(struct call *call) {
    struct edit edit = {.type = ITEM_SET, .kind = EDIT_PUT};
    struct edit_outcome outcome;
    if (call_make_cells(call, ITEM_SET, 2, false, &edit.cells) &&
        call_edit(call, 0, &edit, CAUSE_SADD, &outcome))
        reply_integer(call->reply, (int64_t)outcome.added);
}

void command_srem(struct call *call) {
    collection_remove_members(call, ITEM_SET, CAUSE_SREM);
}

void command_scard(struct call *call) {
    collection_reply_count(call, ITEM_SET);
}

void command_sismember(struct call *call) {
    collection_reply_each(call, ITEM_SET, false, reply_presence);
}

void command_smismember(struct call *call) {
    collection_reply_each(call, ITEM_SET, true, reply_presence);
}

void command_smembers(struct call *call) {
    struct collection set;
    if (!call_open(call, 0, ITEM_SET, STORE_READ, &set)) return;
    reply_set(call->reply, set.count);
    reply_elements(call->reply, &set, (struct ranks){0, set.count}, true, SHAPE_MEMBER);
}

void command_smove(struct call *call) {
    struct collection from, to;
    struct bytes cell;
    if (!call_open(call, 0, ITEM_SET, STORE_PEEK, &from) ||
        (from.count > 0 && !call_open(call, 1, ITEM_SET, STORE_PEEK, &to)))
        return;
    bool found = collection_find(&from, call->arguments[3], NULL);
    if (!found || bytes_equal(call->keys[0].name, call->keys[1].name) ||
        (call_make_cell(call, ITEM_SET, (struct element){.member = call->arguments[3]}, &cell) &&
         call_check_stored(call, store_move_member(call->access, &call->keys[0], &call->keys[1], cell))))
        reply_integer(call->reply, found);
}
