/* One command being run, and the helpers that handlers share. A helper that returns false has replied with
 * the error. */
#pragma once

#include "base/arithmetic.h"
#include "base/number.h"
#include "command/command.h"
#include "command/session_state.h"
#include "command/set.h"

struct call {
    const struct command *command;
    const struct bytes *arguments; /* the first is the command's name */
    size_t count;
    const struct store_key *keys; /* locked, in the order of the table's key positions */
    size_t key_count;
    struct reply *reply;
    struct session *session;
    struct service *service;
    struct store_access *access;
    const struct service_options *options;
    struct blob *blob; /* that its large value lies in, or NULL */
    bool is_nested;    /* a transaction or a script holds the locks, so the handler may not wait */
    bool fails_whole;  /* in EXEC: if it finds no room before anything has changed, all of EXEC is refused */
    struct timespec *script_time; /* in a script: what TIME answers there; zero until it is first asked */
    bool (*must_stop)(const struct call *call); /* in a script: whether it is out of time, or was killed */
};

/* A handler writes exactly one reply, or starts a task that will. The number of arguments has been checked,
 * and the keys are locked. */
typedef void command_handler(struct call *call);

static inline int64_t call_now_ms(const struct call *call) {
    return store_now_ms(call->access);
}

static inline struct claim *call_claim(const struct call *call) {
    return session_claim(call->session);
}

static inline bool call_has_word(const struct call *call, size_t index, const char *word) {
    return bytes_are_word(call->arguments[index], word);
}

static inline bool call_is_typed(const struct call *call) {
    return call->reply->framing == FRAMING_LINE;
}

static inline bool call_is_scripted(const struct call *call) {
    return call->must_stop != NULL;
}

/* For "%.*s": as much of a word as an error should repeat. */
#define SHOWN(word) (int)size_min((word).length, 64), (word).data

/* These name the argument and show the usage in a line, and keep to Redis's words in RESP. */
bool call_fail_syntax(const struct call *call, size_t index);
bool call_fail_arity(const struct call *call);

/* After an allocation or a claim has failed. If the request fell short of max_client_buffers, this replies
 * nothing, since the request is then run again or refused as a whole. */
bool call_fail_memory(const struct call *call);

/* The error for a request that fell short, and will not be run again. */
void call_refuse_for_room(const struct call *call, bool is_for_reply);

/* A write whose reply may be long, such as a pop, writes the reply between these two calls, and changes its
 * key only if the second is true. `removes_values`: the reply's values from the store will outlive their
 * items. */
struct reply_mark call_reply_first(const struct call *call);
bool call_reply_has_fitted(const struct call *call, const struct reply_mark *mark, bool removes_values);

/* `error` starts with its code. */
bool call_fail(const struct call *call, const char *error);

/* Replies "ERR " and the error unless it holds. */
bool call_require(const struct call *call, bool holds, const char *error);

bool call_integer(const struct call *call, size_t index, int64_t *number);

/* `what` names it in the error. */
bool call_duration(const struct call *call, size_t index, const char *what, int64_t least_ms, int64_t most_ms,
                   int64_t *duration_ms);

bool call_check_value_size(const struct call *call, size_t bytes);
bool call_check_stored(const struct call *call, enum store_result result);

/* The error takes the place of what was replied since the mark. */
bool call_check_stored_since(const struct call *call, const struct reply_mark *mark,
                             enum store_result result);

/* Looks for the string of the call's first key. False if that has a collection, or memory is short. */
static inline bool call_get_string(const struct call *call, enum store_look look, struct store_item *item,
                                   bool *found) {
    *found = store_get_any(call->access, call->keys, look, item);
    return !*found || LIKELY(item->type == ITEM_STRING) ||
           call_check_stored(call, item->type == ITEM_UNREADABLE ? STORE_NO_MEMORY : STORE_WRONG_TYPE);
}

/* The same for its length only, which decompresses nothing. 0 if the key is missing. */
bool call_string_length(const struct call *call, enum store_look look, size_t *length);

/* set_value on the call's key. Replies only with an error, and then gives SET_FAILED. */
enum set_outcome call_set(const struct call *call, const struct set_request *request);

/* For the buffers of a task that the call starts. If one fails and the request has fallen short, the task's
 * step asks operation_wait_for_room, unless the call is nested; then the step just ends. */
static inline struct payer *call_task_payer(const struct call *call) {
    return call->is_nested ? &call_claim(call)->for_scratch : &call_claim(call)->for_keeping;
}

/* Runs a task: to its end at once if the call is nested, else over the session's next turns. A script that
 * is being stopped leaves it unfinished. */
void call_start_task(const struct call *call, struct task *task);

/* After a flush or new limits. Inside EXEC a large cache is left to the timer. */
void call_reply_ok_when_settled(const struct call *call);

/* Sends what was built in `text` for people to read, and frees it. */
void call_reply_text(const struct call *call, struct buffer *text);

/* "CONFIG GET" */
void command_append_name(struct buffer *text, const struct command *command);

/* "CONFIG GET pattern [pattern ...]" */
void command_append_usage(struct buffer *text, const struct command *command);
