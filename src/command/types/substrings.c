/* Commands on a part of a value. */
#include "command/ttl.h"
#include "command/types/handlers.h"

static void reply_length(const struct call *call, enum store_look look) {
    size_t length = 0;
    if (call_string_length(call, look, &length)) reply_integer(call->reply, (int64_t)length);
}

void command_strlen(struct call *call) {
    reply_length(call, STORE_READ);
}

void command_getrange(struct call *call) {
    int64_t first = 0;
    int64_t last = 0;
    struct store_item item;
    bool found = false;
    if (!call_integer(call, 2, &first) || !call_integer(call, 3, &last) ||
        !call_get_string(call, STORE_READ, &item, &found))
        return;
    if (!found) item = (struct store_item){0};
    struct bytes value = item.value;
    int64_t length = (int64_t)value.length;
    if (first < 0 && last < 0 && first > last) length = 0;
    if (first < 0) first = first < -length ? 0 : first + length;
    if (last < 0) last = last < -length ? 0 : last + length;
    if (last >= length) last = length - 1;
    struct bytes part =
        first > last ? bytes_of("") : (struct bytes){value.data + first, (size_t)(last - first + 1)};
    reply_stored(call->reply, part, item.blob);
}

/* Writes `part` at `offset`, and replies with the length. */
static void write_part(const struct call *call, size_t offset, struct bytes part, enum store_cause cause) {
    if (!call_check_value_size(call, offset + part.length)) return;
    enum store_result result = store_patch(call->access, call->keys, offset, part, cause);
    if (result == STORE_MISSING)
        result = store_put_padded(call->access, call->keys, offset, part,
                                  ttl_default_metadata(call->options, call_now_ms(call)), cause);
    if (call_check_stored(call, result)) reply_length(call, STORE_PEEK);
}

void command_append(struct call *call) {
    size_t length = 0;
    if (call_string_length(call, STORE_PEEK, &length))
        write_part(call, length, call->arguments[2], CAUSE_APPEND);
}

void command_setrange(struct call *call) {
    int64_t offset = 0;
    if (!call_integer(call, 2, &offset)) return;
    if (offset < 0) {
        reply_error(call->reply, "ERR offset is out of range");
    } else if (call->arguments[3].length == 0) {
        reply_length(call, STORE_PEEK);
    } else if (call_string_length(call, STORE_PEEK, &(size_t){0})) {
        write_part(call, (size_t)offset, call->arguments[3], CAUSE_SETRANGE);
    }
}
