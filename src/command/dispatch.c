#include "command/dispatch.h"

#include "command/admission.h"
#include "command/batch.h"
#include "command/transaction.h"

struct batch {
    size_t count, key_count;
    struct planned {
        struct request request;
        const struct command *command;
        struct store_key *key; /* if it has exactly one */
    } requests[BATCH_REQUESTS];
    struct store_key keys[BATCH_REQUESTS];
};

/* Where the keys end; 0 if there are none. */
static size_t keys_end(const struct call *call) {
    struct key_positions keys = call->command->keys;
    size_t end = keys.last < 0 ? call->count + 1 - (size_t)-keys.last : (size_t)keys.last + 1;
    int64_t counted = 0;
    if (call->command->flags & COMMAND_COUNTED_KEYS) {
        if (!number_parse(call->arguments[1], &counted) || counted <= 0 || (size_t)counted > call->count)
            return 0;
        end = size_min(end, (size_t)keys.first + (size_t)counted * (size_t)keys.step);
    }
    return keys.first ? end : 0;
}

OUT_OF_LINE bool dispatch_find_keys(struct call *call) {
    size_t first = (size_t)call->command->keys.first;
    size_t step = (size_t)call->command->keys.step;
    size_t end = keys_end(call);
    call->key_count = end > first ? (end - first + step - 1) / step : 0;
    if (call->key_count == 0) return true;
    struct store_key *keys =
        request_arena_allocate(&call->session->executor->arena, call->key_count * sizeof *keys);
    if (!keys) return false;
    for (size_t i = 0; i < call->key_count; i++)
        keys[i] = store_key(call->access, session_database(call->session), call->arguments[first + i * step]);
    call->keys = keys;
    return true;
}

static bool check_key_lengths(const struct call *call) {
    for (size_t i = 0; i < call->key_count; i++) {
        if (LIKELY(call->keys[i].name.length <= STORE_MAX_KEY_BYTES)) continue;
        reply_error(call->reply, "ERR key is too long: %zu bytes, and the limit is 64 KiB (%d bytes)",
                    call->keys[i].name.length, STORE_MAX_KEY_BYTES);
        return false;
    }
    return true;
}

static void lock_keys(const struct call *call) {
    if (LIKELY(call->key_count == 1)) {
        store_lock(call->access, call->keys);
        return;
    }
    struct store_key_set set = {0};
    for (size_t i = 0; i < call->key_count; i++) store_key_set_add(&set, &call->keys[i]);
    store_prefetch(call->access, call->keys, call->key_count);
    store_lock_set(call->access, &set);
}

static bool prepare(struct call *call, struct planned *planned) {
    if (!admission_allows(call, planned->request.lacks_line_end)) return false;
    if (LIKELY(planned->key)) {
        unsigned database = session_database(call->session);
        if (UNLIKELY(planned->key->database != database))
            *planned->key = store_key(call->access, database, planned->key->name);
        call->keys = planned->key;
        call->key_count = 1;
    } else if (!dispatch_find_keys(call)) {
        return call_fail_memory(call);
    }
    return check_key_lengths(call);
}

OUT_OF_LINE static void note_if_slow(const struct call *call) {
    int64_t took_us = 0;
    if (!batch_command_was_slow(call->session->executor, &took_us)) return;
    size_t name_words = strchr(call->command->name, '|') ? 2 : 1;
    slowlog_add(&call->service->slowlog, &call->session->client, call->arguments, call->count,
                call->command->flags & COMMAND_SECRET ? name_words : call->count, took_us);
}

static void run_request(struct call *call, struct planned *planned) {
    struct session *session = call->session;
    call->command = planned->command;
    call->arguments = planned->request.arguments;
    call->count = planned->request.count;
    if (UNLIKELY(!prepare(call, planned))) {
        transaction_spoil(session);
        return;
    }
    atomic_store_explicit(&session->client.last_command, call->command->name, memory_order_relaxed);
    if (UNLIKELY(session->transaction) && transaction_queue(call)) return;

    size_t reply_start = buffer_length(call->reply->out);
    if (call->key_count) lock_keys(call);
    call->command->run(call);
    if (call->key_count) store_unlock(call->access);
    executor_count(session->executor, SERVICE_COMMANDS, 1);
    size_t moved_bytes = planned->request.consumed + buffer_length(call->reply->out) - reply_start;
    if (UNLIKELY(!(call->command->flags & COMMAND_FAST)) ||
        batch_times_fast_command(session->executor, moved_bytes))
        note_if_slow(call);
}

static void plan(const struct session *session, struct batch *batch) {
    struct planned *planned = &batch->requests[batch->count++];
    const struct request *request = &planned->request;
    const struct command *command =
        lookup_command(&session->executor->service->lookup, request->arguments[0]);
    planned->command = command;
    planned->key = NULL;
    if (command && command->keys.first == 1 && request->count > 1 &&
        (command->keys.last == 1 || request->count == 2)) {
        planned->key = &batch->keys[batch->key_count++];
        *planned->key =
            store_key(session->executor->access, session_database(session), request->arguments[1]);
    }
}

static enum framing framing_of(const struct session *session, const struct request *request) {
    if (!request->is_resp) return FRAMING_LINE;
    return atomic_load_explicit(&session->client.resp_version, memory_order_relaxed) == 3 ? FRAMING_RESP3
                                                                                          : FRAMING_RESP2;
}

/* Parses whole requests into the batch. Returns what came instead of the next one, which is then described
 * by the batch's first unused request. */
static enum request_result gather(struct session *session, const struct session_turn *turn,
                                  struct batch *batch, struct request_parser *parser, struct failure *error) {
    struct request_limits limits = session_request_limits(session);
    struct request_input input = turn->input;
    size_t most = batch_most_requests(&limits);
    batch->count = batch->key_count = 0;
    while (batch->count < most) {
        if (input.bytes.length == 0) return REQUEST_INCOMPLETE;
        struct request *request = &batch->requests[batch->count].request;
        enum request_result result =
            request_parse(parser, &limits, input, &session->executor->arena, request, error);
        if (result != REQUEST_READY) return result;
        input.bytes =
            (struct bytes){input.bytes.data + request->consumed, input.bytes.length - request->consumed};
        plan(session, batch);
    }
    return REQUEST_READY;
}

OUT_OF_LINE static enum session_status handle_non_request(struct session *session, struct session_turn *turn,
                                                          enum request_result result,
                                                          const struct request *request,
                                                          const struct failure *error) {
    session_consume(turn, request->consumed);
    if (result == REQUEST_SKIPPED) return SESSION_BUSY;
    if (result == REQUEST_HANG_UP) return SESSION_DONE;
    reply_error(&(struct reply){.out = turn->out, .framing = framing_of(session, request)}, "%s",
                error->text);
    transaction_spoil(session);
    if (result == REQUEST_HTTP) session_log_stray_http(session);
    return result == REQUEST_REFUSED ? SESSION_BUSY : SESSION_DONE;
}

HOT_PATH enum session_status dispatch_run(struct session *session, struct session_turn *turn) {
    struct executor *executor = session->executor;
    struct batch batch;
    struct failure error;
    struct request_parser parser = session->parser;
    enum request_result next = gather(session, turn, &batch, &parser, &error);
    if (batch.key_count > 1) store_prefetch(executor->access, batch.keys, batch.key_count);

    struct reply reply;
    reply.out = turn->out;
    struct call call = {.reply = &reply,
                        .session = session,
                        .service = executor->service,
                        .access = executor->access,
                        .options = &executor->options};
    for (size_t i = 0; i < batch.count; i++) {
        reply.framing = framing_of(session, &batch.requests[i].request);
        reply.depth = 0;
        run_request(&call, &batch.requests[i]);
        session_consume(turn, batch.requests[i].request.consumed);
        if (session_must_end_batch(session, turn)) {
            session->parser = (struct request_parser){0};
            return SESSION_BUSY;
        }
    }
    session->parser = parser;
    if (next == REQUEST_READY) return turn->input.bytes.length ? SESSION_BUSY : SESSION_IDLE;
    if (next == REQUEST_INCOMPLETE) return SESSION_IDLE;
    return handle_non_request(session, turn, next, &batch.requests[batch.count].request, &error);
}

bool dispatch_guess_key(struct session *session, struct bytes input, struct store_key *key) {
    struct executor *executor = session->executor;
    struct request_limits limits = session_request_limits(session);
    struct request request;
    struct failure error;
    enum request_result result =
        request_parse(&(struct request_parser){0}, &limits, (struct request_input){input, false},
                      &executor->arena, &request, &error);
    if (result != REQUEST_READY || request.count < 2) return false;
    *key = store_key(executor->access, session_database(session), request.arguments[1]);
    return true;
}
