/* The dialects of the main port and of redis_port: requests, as lines or RESP, to commands. */
#include "command/dispatch.h"
#include "command/operation.h"
#include "command/table.h"
#include "command/transaction.h"
#include "protocol/parser.h"
#include "session/batch.h"

struct batch {
    struct call call;
    struct reply reply;
    struct request requests[BATCH_REQUESTS];
    const struct command *commands[BATCH_REQUESTS];
    enum request_result last_result;
    bool lacks_room; /* that result is a refusal for max_client_buffers */
    struct failure error;
};

/* NULL unless the request names exactly one key. */
static const struct bytes *only_key(const struct command *command, const struct request *request) {
    const struct bytes *words = request->arguments;
    if (!command || request->count < 2) return NULL;
    if (LIKELY(command->keys.first == 1)) {
        bool has_one =
            request->count == 2 || (command->keys.last == 1 && !(command->flags & COMMAND_HAS_DESTINATION));
        return has_one ? &words[1] : NULL;
    }
    bool is_script = command->keys.first == 3 && command->flags & COMMAND_COUNTED_KEYS;
    return is_script && request->count > 3 && bytes_equal(words[2], bytes_of("1")) ? &words[3] : NULL;
}

/* There was no room for the request's arguments. */
OUT_OF_LINE static enum request_result handle_shortfall(struct batch *batch, size_t index,
                                                        enum request_result result) {
    struct session *session = batch->call.session;
    /* Otherwise the request is incomplete or has another fault, and its arguments are not needed. */
    bool is_whole = result == REQUEST_REFUSED && !session->parser.skipping;
    if (!is_whole || index > 0) claim_forgive(session_claim(session));
    if (!is_whole) return result;
    batch->lacks_room = index == 0 && !operation_wait_for_room(session);
    if (batch->lacks_room) return result;
    /* It is parsed again, as the first of a batch. */
    batch->requests[index].consumed = 0;
    return REQUEST_SKIPPED;
}

HOT_PATH static inline struct parsed parse(void *context, size_t index, const struct request_limits *limits,
                                           struct request_input input) {
    struct batch *batch = context;
    struct session *session = batch->call.session;
    struct request *request = &batch->requests[index];
    enum request_result result =
        request_parse(&session->parser, limits, input, &session->executor->arena, request, &batch->error);
    if (UNLIKELY(result != REQUEST_READY)) {
        batch->lacks_room = false;
        if (claim_fell_short(session_claim(session))) result = handle_shortfall(batch, index, result);
        batch->last_result = result;
        return (struct parsed){result == REQUEST_INCOMPLETE ? PARSE_INCOMPLETE : PARSE_OTHER,
                               request->consumed, NULL};
    }
    const struct command *command = batch->commands[index] = lookup_command(request->arguments[0]);
    return (struct parsed){PARSE_REQUEST, request->consumed, only_key(command, request)};
}

static enum framing framing_of(const struct session *session, const struct request *request) {
    if (!request->is_resp) return FRAMING_LINE;
    return atomic_load_explicit(&session->client.resp_version, memory_order_relaxed) == 3 ? FRAMING_RESP3
                                                                                          : FRAMING_RESP2;
}

static void begin_reply(struct batch *batch, const struct request *request) {
    batch->reply.framing = framing_of(batch->call.session, request);
    batch->reply.depth = 0;
}

/* Takes back what a request was answered with, unless it turned replies on. */
static void mute(struct batch *batch, const struct reply_mark *before) {
    struct session *session = batch->call.session;
    if (session->reply_mode == REPLIES_ON) return;
    if (session->reply_mode == REPLIES_SKIP_THIS) session->reply_mode = REPLIES_ON;
    if (session->task) session->task->is_muted = true;
    reply_rewind(&batch->reply, before);
}

static struct reply_mark prepare_to_mute(struct batch *batch) {
    struct session *session = batch->call.session;
    if (session->reply_mode == REPLIES_SKIP_NEXT) session->reply_mode = REPLIES_SKIP_THIS;
    return reply_mark(&batch->reply);
}

OUT_OF_LINE static enum dispatch_result dispatch_muted(struct batch *batch, struct store_key *key,
                                                       const struct request *request) {
    struct reply_mark before = prepare_to_mute(batch);
    enum dispatch_result result = dispatch_request(&batch->call, key, request);
    if (result == DISPATCH_RAN && batch->call.command->flags & COMMAND_PUSHES)
        before = reply_mark(&batch->reply);
    if (result != DISPATCH_POSTPONED) mute(batch, &before);
    return result;
}

HOT_PATH static inline enum timing run(void *context, size_t index, struct store_key *key) {
    struct batch *batch = context;
    const struct request *request = &batch->requests[index];
    struct call *call = &batch->call;
    begin_reply(batch, request);
    call->command = batch->commands[index];
    call->arguments = request->arguments;
    call->count = request->count;
    enum dispatch_result result = LIKELY(call->session->reply_mode == REPLIES_ON)
                                      ? dispatch_request(call, key, request)
                                      : dispatch_muted(batch, key, request);
    if (UNLIKELY(result != DISPATCH_RAN))
        return result == DISPATCH_POSTPONED ? TIMING_POSTPONED : TIMING_NEVER;
    return call->command->flags & COMMAND_FAST ? TIMING_IF_LARGE : TIMING_ALWAYS;
}

OUT_OF_LINE static void log_slow(void *context, int64_t took_us) {
    const struct call *call = &((struct batch *)context)->call;
    size_t name_words = strchr(call->command->name, '|') ? 2 : 1;
    slowlog_add(&call->service->slowlog, &call->session->client, call->arguments, call->count,
                call->command->flags & COMMAND_SECRET ? name_words : call->count, took_us);
}

static void rewind_parser(struct session *session) {
    session->parser = (struct request_parser){0};
}

OUT_OF_LINE static enum session_status handle_other(void *context, size_t index) {
    struct batch *batch = context;
    enum request_result result = batch->last_result;
    if (result == REQUEST_SKIPPED) return SESSION_BUSY;
    if (result == REQUEST_HANG_UP) return SESSION_DONE;
    begin_reply(batch, &batch->requests[index]);
    struct reply_mark before = prepare_to_mute(batch);
    if (batch->call.session->shortage == SHORTAGE_OF_MEMORY) {
        call_fail_memory(&batch->call);
    } else if (batch->lacks_room || batch->call.session->shortage) {
        call_refuse_for_room(&batch->call, false);
    } else {
        reply_error(&batch->reply, "%s", batch->error.text);
    }
    if (result == REQUEST_REFUSED) mute(batch, &before);
    transaction_spoil(batch->call.session);
    if (result == REQUEST_HTTP) session_log_stray_http(batch->call.session);
    return result == REQUEST_REFUSED ? SESSION_BUSY : SESSION_DONE;
}

HOT_PATH static enum session_status run_batch(struct session *session, struct session_turn *turn) {
    static const struct batch_steps steps = {parse, run, log_slow, rewind_parser, handle_other};
    struct executor *executor = session->executor;
    struct batch batch;
    batch.reply.out = turn->out;
    batch.reply.listener = &executor->commands.errors;
    batch.call = (struct call){.reply = &batch.reply,
                               .session = session,
                               .service = executor->service,
                               .access = executor->access,
                               .options = &executor->options};
    return batch_run(session, turn, &steps, &batch);
}

static struct request_outline outline(const struct session *session, struct bytes input) {
    return request_outline(&session->parser, input);
}

const struct session_dialect redis_dialect = {run_batch, outline};
const struct session_dialect redis_port_dialect = {run_batch, outline};
