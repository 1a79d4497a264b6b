/* EVENTS. */
#include "command/server/handlers.h"
#include "command/server/pushes.h"
#include "command/server/subscription.h"

static bool parse_filter(const struct call *call, struct event_filter *filter) {
    for (size_t i = 1; i < call->count; i++) {
        struct bytes unknown;
        if (call_has_word(call, i, "values")) {
            filter->with_values = true;
        } else if (call_has_word(call, i, "match") && i + 1 < call->count) {
            filter->pattern = call->arguments[++i];
        } else if (!call_has_word(call, i, "types") || i + 1 == call->count) {
            return call_fail_syntax(call, i);
        } else if (!event_types_parse(call->arguments[++i], &filter->types, &unknown)) {
            reply_error(call->reply,
                        "ERR unknown event type '%.*s': TYPES takes any of set,del,evict,expire,clear",
                        SHOWN(unknown));
            return false;
        }
    }
    return true;
}

void command_events(struct call *call) {
    struct event_filter filter = {.types = EVENT_ALL_TYPES};
    struct broker *broker = &call->service->broker;
    if (call->session->subscription) {
        reply_error(call->reply, "ERR this connection has subscriptions; RESET ends them");
        return;
    }
    if (!parse_filter(call, &filter) || !subscription_start(call, true)) return;
    if (broker_join_stream(broker, &call->session->client, &filter)) {
        reply_ok(call->reply);
    } else {
        pushes_flush(call->session, call->reply->out);
        subscription_end(call->session);
        call_fail_memory(call);
    }
    broker_update_observer(broker, call->access);
}
