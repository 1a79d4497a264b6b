/* SLOWLOG and its subcommands. */
#include "command/server/handlers.h"

enum { USUAL_ENTRIES_SHOWN = 10 };

void command_slowlog_get(struct call *call) {
    int64_t wanted = USUAL_ENTRIES_SHOWN;
    if (call->count > 3) {
        call_fail_syntax(call, 3);
        return;
    }
    if (call->count == 3 && (!number_parse(call->arguments[2], &wanted) || wanted < -1)) {
        reply_error(call->reply, "ERR count should be greater than or equal to -1");
        return;
    }
    slowlog_reply(&call->service->slowlog, call->reply, (size_t)wanted);
}

void command_slowlog_len(struct call *call) {
    reply_integer(call->reply, (int64_t)slowlog_count(&call->service->slowlog));
}

void command_slowlog_reset(struct call *call) {
    slowlog_clear(&call->service->slowlog);
    reply_ok(call->reply);
}
