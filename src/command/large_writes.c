#include "command/large_writes.h"

#include "command/slices.h"
#include "command/types/handlers.h"

enum { ITEM_OVERHEAD_BYTES = 24 };

static size_t patched_length(const struct call *call) {
    int64_t offset = 0;
    size_t part_length = call->arguments[call->count - 1].length;
    bool appends = call->command->run == command_append;
    if (part_length == 0 || (!appends && (!number_parse(call->arguments[2], &offset) || offset < 0)))
        return 0;
    size_t length = (size_t)offset + part_length;
    if (appends && length >= SLICED_WRITE_BYTES) length += set_peek_length(call->access, call->keys);
    return set_allows_length(call->options, length) ? length : 0;
}

size_t large_write_bytes(const struct call *call) {
    if (call->command->run == command_append || call->command->run == command_setrange)
        return patched_length(call);
    if (!(call->command->flags & COMMAND_STORES)) return 0;
    size_t bytes = call->key_count * ITEM_OVERHEAD_BYTES;
    for (size_t i = 1; i < call->count; i++) bytes += call->arguments[i].length;
    return bytes;
}

void large_write_stage(struct call *call) {
    if (!(call->command->flags & COMMAND_STORES)) return;
    /* A request's arguments are in the executor's arena. */
    struct bytes *arguments = (struct bytes *)call->arguments;
    struct bytes *largest = arguments;
    for (size_t i = 1; i < call->count; i++)
        if (arguments[i].length > largest->length) largest = &arguments[i];
    call->blob = set_stage_value(call->access, call->session->upload, largest);
}
