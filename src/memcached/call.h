/* One memcached request being run, and the functions that run them. */
#pragma once

#include "command/session_state.h"
#include "protocol/memcached_binary.h"
#include "protocol/memcached_reply.h"

#define MEMCACHED_NO_CLIENT_ROOM_ERROR                                                                       \
    "SERVER_ERROR out of memory: max_client_buffers has no room for this request"

struct memcached_call {
    const struct memcached_request *request;
    const struct store_key *key; /* the request's first, if it has one */
    struct buffer *out;
    struct session *session;
    struct executor *executor;
    struct store_access *access;
};

/* It has no request yet. */
static inline struct memcached_call memcached_call_for(struct session *session,
                                                       const struct session_turn *turn) {
    return (struct memcached_call){.out = turn->out,
                                   .session = session,
                                   .executor = session->executor,
                                   .access = session->executor->access};
}

static inline int64_t memcached_now_ms(const struct memcached_call *call) {
    return store_now_ms(call->access);
}

static inline void memcached_answer(const struct memcached_call *call, const char *line) {
    /* ERROR, CLIENT_ERROR or SERVER_ERROR */
    if (UNLIKELY(line[0] == 'C' || (line[0] == 'E' && line[1] == 'R') || (line[0] == 'S' && line[1] == 'E')))
        command_counter_fail(&call->executor->commands, bytes_of(line));
    memcached_reply_line(call->out, call->request, line);
}

/* An error is counted under the code that the text protocol has for it. */
static inline void memcached_binary_refuse(const struct memcached_call *call, enum memcached_status status) {
    if (status != MEMCACHED_STATUS_NOT_FOUND && status != MEMCACHED_STATUS_EXISTS &&
        status != MEMCACHED_STATUS_NOT_STORED) {
        bool is_ours = status == MEMCACHED_STATUS_TOO_LARGE || status == MEMCACHED_STATUS_NO_MEMORY;
        const char *code = is_ours ? "SERVER_ERROR" : "CLIENT_ERROR";
        command_counter_fail(&call->executor->commands,
                             bytes_of(status == MEMCACHED_STATUS_UNKNOWN_COMMAND ? "ERROR" : code));
    }
    memcached_binary_reply_error(call->out, call->request, status);
}

static inline void memcached_binary_confirm(const struct memcached_call *call) {
    if (!memcached_has(call->request, 'q'))
        memcached_binary_reply(call->out, call->request, &(struct memcached_response){0});
}

/* For a command that has worked: `line` in the text protocol, and an empty response in the binary one. */
static inline void memcached_confirm(const struct memcached_call *call, const char *line) {
    if (call->request->is_binary) {
        memcached_binary_confirm(call);
    } else {
        memcached_answer(call, line);
    }
}

/* With the key locked. */
void memcached_classic_store(const struct memcached_call *call);
void memcached_classic_delete(const struct memcached_call *call);
void memcached_classic_count(const struct memcached_call *call);
void memcached_classic_touch(const struct memcached_call *call);
void memcached_meta_get(const struct memcached_call *call);
void memcached_meta_set(const struct memcached_call *call);
void memcached_meta_delete(const struct memcached_call *call);
void memcached_meta_count(const struct memcached_call *call);
void memcached_meta_debug(const struct memcached_call *call);
void memcached_binary_get(const struct memcached_call *call);
void memcached_binary_store(const struct memcached_call *call);
void memcached_binary_delete(const struct memcached_call *call);
void memcached_binary_count(const struct memcached_call *call);

/* With the key locked if there is only one. */
void memcached_retrieve(const struct memcached_call *call);

/* With nothing locked. */
void memcached_flush(const struct memcached_call *call);
void memcached_stats(const struct memcached_call *call);
void memcached_version(const struct memcached_call *call);
void memcached_crawl(const struct memcached_call *call);
void memcached_text_login(const struct memcached_call *call);
void memcached_sasl_list(const struct memcached_call *call);
void memcached_sasl_login(const struct memcached_call *call);

/* `stats cachedump`, with the words after that. */
void memcached_dump_class(const struct memcached_call *call, struct bytes arguments);
