/* Commands about the connection itself. */
#include "command/server/handlers.h"
#include "command/server/subscription.h"
#include "command/transaction.h"

void command_ping(struct call *call) {
    if (call->count > 2) {
        call_fail_arity(call);
    } else if (subscription_is_exclusive(call) && !call_is_scripted(call)) {
        reply_array(call->reply, 2);
        reply_word(call->reply, "pong");
        reply_string(call->reply, call->count == 2 ? call->arguments[1] : bytes_of(""));
    } else if (call->count == 2) {
        reply_string(call->reply, call->arguments[1]);
    } else {
        reply_status(call->reply, "PONG");
    }
}

void command_echo(struct call *call) {
    reply_string(call->reply, call->arguments[1]);
}

void command_quit(struct call *call) {
    call->session->closing = true;
    reply_ok(call->reply);
}

void command_select(struct call *call) {
    int64_t database = 0;
    if (!call_integer(call, 1, &database)) return;
    if (database < 0 || database >= STORE_DATABASES) {
        reply_error(call->reply, "ERR DB index is out of range");
        return;
    }
    call->session->client.database = (uint8_t)database;
    reply_ok(call->reply);
}

void command_reset(struct call *call) {
    struct session *session = call->session;
    transaction_end(session);
    subscription_reset(session);
    clients_set_label(&call->service->clients, &session->client, LABEL_NAME, bytes_of(""));
    session->reply_mode = REPLIES_ON;
    session->client.database = 0;
    session->client.resp_version = 2;
    session->client.password_serial = 0;
    session->authenticated = !call->options->has_password;
    reply_status(call->reply, "RESET");
}
