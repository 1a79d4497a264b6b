/* Commands about the connection itself: PING, SELECT, RESET and the like, and logging in. */
#include "base/version.h"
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

void command_readonly(struct call *call) {
    call->session->client.reads_only = true;
    reply_ok(call->reply);
}

void command_readwrite(struct call *call) {
    call->session->client.reads_only = false;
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
    session->client.reads_only = session->client.no_evict = session->client.no_touch = false;
    store_set_no_touch(call->access, false);
    session->authenticated = !call->options->has_password;
    reply_status(call->reply, "RESET");
}

/* ---- AUTH and HELLO ---- */

/* One attempt to log in. After wrong guesses the answer has to wait (see password.h), so end_attempt takes
 * back whatever was replied since start_attempt, and sends it later. */
struct attempt {
    struct reply_mark before;
    int64_t answer_at_ms;
};

static struct attempt start_attempt(const struct call *call) {
    return (struct attempt){reply_mark(call->reply), call_now_ms(call)};
}

static bool try_password(const struct call *call, struct attempt *attempt, struct bytes user,
                         struct bytes guess) {
    struct password_verdict verdict = {.right = true, .answer_at_ms = call_now_ms(call)};
    if (call->options->has_password)
        verdict =
            password_check(&call->service->password, call->session->client.peer, guess, call_now_ms(call));
    attempt->answer_at_ms = verdict.answer_at_ms;
    if (!verdict.right || !bytes_equal(user, bytes_of("default"))) {
        reply_error(call->reply, "WRONGPASS invalid username-password pair or user is disabled.");
        return false;
    }
    call->session->authenticated = true;
    call->session->client.password_serial = verdict.serial;
    return true;
}

static void end_attempt(const struct call *call, const struct attempt *attempt) {
    if (attempt->answer_at_ms <= call_now_ms(call)) return;
    struct bytes written = buffer_contents(call->reply->out);
    session_answer_later(
        call->session,
        (struct bytes){written.data + attempt->before.length, written.length - attempt->before.length},
        attempt->answer_at_ms);
    reply_rewind(call->reply, &attempt->before);
}

void command_auth(struct call *call) {
    if (call->count > 3) {
        call_fail_syntax(call, 3);
        return;
    }
    if (call->count == 2 && !call->options->has_password) {
        reply_error(call->reply,
                    "ERR AUTH <password> called without any password configured for the default user. "
                    "Are you sure your configuration is correct?");
        return;
    }
    struct attempt attempt = start_attempt(call);
    if (try_password(call, &attempt, call->count == 3 ? call->arguments[1] : bytes_of("default"),
                     call->arguments[call->count - 1]))
        reply_ok(call->reply);
    end_attempt(call, &attempt);
}

struct hello {
    int64_t version;
    size_t auth_index, name_index; /* of the options' first values; 0: none */
};

static bool parse_hello(const struct call *call, struct hello *hello) {
    if (call->count > 1 && !number_parse(call->arguments[1], &hello->version)) {
        reply_error(call->reply, "ERR Protocol version is not an integer or out of range");
        return false;
    }
    if (hello->version != 2 && hello->version != 3) {
        reply_error(call->reply, "NOPROTO unsupported protocol version");
        return false;
    }
    for (size_t i = 2; i < call->count; i++) {
        if (call_has_word(call, i, "auth") && i + 2 < call->count) {
            hello->auth_index = i + 1;
            i += 2;
        } else if (call_has_word(call, i, "setname") && i + 1 < call->count) {
            hello->name_index = ++i;
            if (!command_check_client_label(call, LABEL_NAME, call->arguments[i])) return false;
        } else {
            reply_error(call->reply, "ERR Syntax error in HELLO option '%.*s'", SHOWN(call->arguments[i]));
            return false;
        }
    }
    return true;
}

static void greet(const struct call *call, const struct hello *hello) {
    struct reply *reply = call->reply;
    if (session_needs_auth(call->session)) {
        reply_error(
            reply,
            "NOAUTH HELLO needs the password: send AUTH first, or HELLO <version> AUTH default <password>");
        return;
    }
    if (hello->name_index && !command_set_client_label(call, LABEL_NAME, call->arguments[hello->name_index]))
        return;
    call->session->client.resp_version = (uint8_t)hello->version;
    if (!call_is_typed(call)) reply->framing = hello->version == 3 ? FRAMING_RESP3 : FRAMING_RESP2;
    bool mimics_redis = call->session->mimics_redis;
    reply_map(reply, mimics_redis ? 8 : 7);
    reply_word(reply, "server");
    reply_word(reply, mimics_redis ? "redis" : "mayfly");
    reply_word(reply, "version");
    reply_word(reply, mimics_redis ? MAYFLY_REDIS_PORT_VERSION : MAYFLY_REDIS_VERSION);
    reply_word(reply, "proto");
    reply_integer(reply, hello->version);
    reply_word(reply, "id");
    reply_integer(reply, (int64_t)call->session->client.id);
    reply_word(reply, "mode");
    reply_word(reply, "standalone");
    reply_word(reply, "role");
    reply_word(reply, "master");
    reply_word(reply, "modules");
    reply_array(reply, 0);
    if (!mimics_redis) return;
    reply_word(reply, "mayfly_version");
    reply_word(reply, MAYFLY_VERSION);
}

void command_hello(struct call *call) {
    struct hello hello = {.version = call->session->client.resp_version};
    if (!parse_hello(call, &hello)) return;
    struct attempt attempt = start_attempt(call);
    if (!hello.auth_index || try_password(call, &attempt, call->arguments[hello.auth_index],
                                          call->arguments[hello.auth_index + 1]))
        greet(call, &hello);
    end_attempt(call, &attempt);
}
