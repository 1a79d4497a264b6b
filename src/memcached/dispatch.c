#include "memcached/dispatch.h"

#include <stdio.h>

#include "command/set.h"
#include "command/slices.h"
#include "memcached/items.h"

#define UNAUTHENTICATED_ERROR "CLIENT_ERROR unauthenticated\r\n"

static void run_nothing(const struct memcached_call *call) {
    memcached_confirm(call, "MN");
}

/* The level is not taken over: log_level is a setting. */
static void run_verbosity(const struct memcached_call *call) {
    memcached_answer(call, "OK");
}

static void run_quit(const struct memcached_call *call) {
    if (call->request->is_binary) memcached_binary_confirm(call);
    call->session->closing = true;
}

struct handler {
    void (*run)(const struct memcached_call *call);
    bool needs_key_locked;
};

/* For the text protocol, and for the binary one. */
static const struct handler handlers[][2] = {
    [MEMCACHED_RETRIEVE] = {{memcached_retrieve, false}, {memcached_binary_get, true}},
    [MEMCACHED_STORE] = {{memcached_classic_store, true}, {memcached_binary_store, true}},
    [MEMCACHED_DELETE] = {{memcached_classic_delete, true}, {memcached_binary_delete, true}},
    [MEMCACHED_COUNT] = {{memcached_classic_count, true}, {memcached_binary_count, true}},
    [MEMCACHED_TOUCH] = {{memcached_classic_touch, true}, {memcached_binary_get, true}},
    [MEMCACHED_META_GET] = {{memcached_meta_get, true}},
    [MEMCACHED_META_SET] = {{memcached_meta_set, true}},
    [MEMCACHED_META_DELETE] = {{memcached_meta_delete, true}},
    [MEMCACHED_META_COUNT] = {{memcached_meta_count, true}},
    [MEMCACHED_META_DEBUG] = {{memcached_meta_debug, true}},
    [MEMCACHED_META_NOTHING] = {{run_nothing, false}, {run_nothing, false}},
    [MEMCACHED_FLUSH] = {{memcached_flush, false}, {memcached_flush, false}},
    [MEMCACHED_STATS] = {{memcached_stats, false}, {memcached_stats, false}},
    [MEMCACHED_VERSION] = {{memcached_version, false}, {memcached_version, false}},
    [MEMCACHED_VERBOSITY] = {{run_verbosity, false}},
    [MEMCACHED_QUIT] = {{run_quit, false}, {run_quit, false}},
    [MEMCACHED_CRAWL] = {{memcached_crawl, false}},
    [MEMCACHED_SASL_LIST] = {{0}, {memcached_sasl_list, false}},
    [MEMCACHED_SASL_LOGIN] = {{0}, {memcached_sasl_login, false}},
};

void memcached_execute(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    const struct handler *handler = &handlers[request->action][request->is_binary];
    atomic_store_explicit(&call->session->client.last_command, request->name, memory_order_relaxed);
    if (handler->needs_key_locked) store_lock(call->access, call->key);
    struct command_slot *timed = command_counter_begin(&call->executor->commands, request->name);
    handler->run(call);
    command_counter_end(&call->executor->commands, timed);
    if (handler->needs_key_locked) store_unlock(call->access);
    executor_count(call->executor, SERVICE_COMMANDS, 1);
}

OUT_OF_LINE bool memcached_execute_large(const struct memcached_call *call, struct bytes *value) {
    const struct memcached_request *request = call->request;
    struct blob *blob = NULL;
    if (request->action == MEMCACHED_STORE || request->action == MEMCACHED_META_SET) {
        bool extends = request->mode == MEMCACHED_APPEND || request->mode == MEMCACHED_PREPEND;
        size_t bytes = value->length + (extends ? set_peek_length(call->access, call->key) : 0);
        if (!slices_make_room(call->session, call->key, 1, bytes)) return false;
        if (!extends) blob = set_stage_value(call->access, call->session->upload, value);
    }
    store_offer_blob(call->access, blob);
    memcached_execute(call);
    store_offer_blob(call->access, NULL);
    blob_release(blob);
    return true;
}

/* Even to a request that said noreply. */
static void refuse_unauthenticated(const struct memcached_call *call) {
    command_counter_fail(&call->executor->commands, bytes_of(UNAUTHENTICATED_ERROR));
    buffer_append_text(call->out, UNAUTHENTICATED_ERROR);
}

/* As in memcached, a binary client may ask for the version first, and is closed for anything else. */
void memcached_execute_before_login(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    enum memcached_action action = request->action;
    if (action == MEMCACHED_QUIT || action == MEMCACHED_SASL_LIST || action == MEMCACHED_SASL_LOGIN ||
        (action == MEMCACHED_VERSION && request->is_binary)) {
        handlers[action][request->is_binary].run(call);
    } else if (request->is_binary) {
        command_counter_reject(&call->executor->commands, request->name);
        memcached_binary_refuse(call, MEMCACHED_STATUS_AUTH_ERROR);
        call->session->closing = true;
    } else if (action == MEMCACHED_STORE && memcached_overwrites(request)) {
        memcached_text_login(call);
    } else {
        command_counter_reject(&call->executor->commands, request->name);
        refuse_unauthenticated(call);
    }
}

static void answer_refusal(const struct memcached_call *call) {
    command_counter_reject(&call->executor->commands, call->request->name);
    if (call->request->is_binary) {
        memcached_binary_refuse(call, call->request->status);
    } else if (session_needs_auth(call->session)) {
        refuse_unauthenticated(call);
    } else {
        memcached_answer(call, call->request->error);
    }
}

void memcached_refuse(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    if (!request->name && request->is_binary) {
        char code[sizeof "0xff"];
        snprintf(code, sizeof code, "0x%02x", request->opcode);
        session_note_unknown_command(call->session, "binary opcode", bytes_of(code));
    } else if (!request->name && request->key.length) {
        session_note_unknown_command(call->session, "", request->key);
    }
    answer_refusal(call);
}

void memcached_refuse_too_large(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    executor_count(call->executor, SERVICE_MEMCACHED_TOO_LARGE, 1);
    answer_refusal(call);
    if (request->action == MEMCACHED_SASL_LOGIN || !memcached_overwrites(request)) return;
    struct store_key key = store_key(call->access, 0, request->key);
    store_lock(call->access, &key);
    store_delete(call->access, &key);
    store_unlock(call->access);
}

void memcached_refuse_for_good(const struct memcached_call *call) {
    if (call->request->is_binary) {
        answer_refusal(call);
    } else {
        command_counter_fail(&call->executor->commands, bytes_of(call->request->error));
        buffer_printf(call->out, "%s\r\n", call->request->error);
    }
}
