/* FETCH, FILL and RELEASE. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "command/ttl.h"
#include "command/types/handlers.h"
#include "store/fetch.h"

enum {
    USUAL_WAIT_MS = 10 * MS_PER_SECOND,
    USUAL_LEASE_MS = 5 * MS_PER_SECOND,
    LONGEST_MS = 24 * 3600 * MS_PER_SECOND,
    TOKEN_DIGITS = 16,
};

struct token_text {
    char digits[TOKEN_DIGITS + 1];
};

static struct token_text format_token(uint64_t token) {
    struct token_text text;
    snprintf(text.digits, sizeof text.digits, "%016" PRIx64, token);
    return text;
}

/* The three parts of FETCH's reply. */
static void reply_answer(struct reply *reply, const struct fetch_answer *answer) {
    static const char *const states[] = {[FETCH_HIT] = "hit",
                                         [FETCH_MISS] = "miss",
                                         [FETCH_REFRESH] = "refresh",
                                         [FETCH_STALE] = "stale",
                                         [FETCH_BUSY] = "timeout"};
    reply_word(reply, states[answer->state]);
    if (answer->state == FETCH_MISS || answer->state == FETCH_BUSY) {
        reply_null(reply);
    } else {
        reply_stored(reply, answer->item.value, answer->item.blob);
    }
    if (answer->state == FETCH_MISS || answer->state == FETCH_REFRESH) {
        reply_word(reply, format_token(answer->token).digits);
    } else {
        reply_null(reply);
    }
}

struct wait {
    struct task task;
    struct store_waiter *waiter;
    int64_t gives_up_ms;
    bool reply_is_begun;
};

static void begin_reply(struct wait *wait) {
    if (!wait->reply_is_begun) reply_array(&wait->task.reply, 3);
    wait->reply_is_begun = true;
}

static enum session_status step_wait(struct session *session, struct task *task, struct session_turn *turn) {
    struct wait *wait = CONTAINER_OF(task, struct wait, task);
    struct store_access *access = session->executor->access;
    if (turn->input.ended && !wait->reply_is_begun) {
        /* The client has left, or has only shut its side. Only bytes sent to it can tell which, so it gets
         * the start of its reply now. */
        store_waiter_defer(access, wait->waiter);
        begin_reply(wait);
    }
    struct fetch_answer answer;
    store_waiter_poll(access, wait->waiter, &answer);
    if (answer.state == FETCH_BUSY && store_now_ms(access) < wait->gives_up_ms) {
        turn->wake_at_ms = time_min(wait->gives_up_ms, answer.lease_deadline_ms);
        return SESSION_BLOCKED;
    }
    begin_reply(wait);
    reply_answer(&task->reply, &answer);
    return SESSION_IDLE;
}

static void end_wait(struct session *session, struct task *task) {
    struct wait *wait = CONTAINER_OF(task, struct wait, task);
    store_waiter_end(session->executor->access, wait->waiter);
    free(wait);
}

static void start_waiting(const struct call *call, int64_t wait_ms, int64_t lease_ms) {
    struct wait *wait = malloc(sizeof *wait);
    struct store_waiter *waiter =
        wait ? store_wait(call->access, call->keys, lease_ms, session_wake, call->session) : NULL;
    if (!waiter) {
        free(wait);
        call_fail_memory(call);
        return;
    }
    *wait = (struct wait){
        .task = {.step = step_wait, .end = end_wait, .held_bytes = sizeof *wait + call->keys->name.length},
        .waiter = waiter,
        /* The clock is cut to whole milliseconds, and a wait should never be short. */
        .gives_up_ms = call_now_ms(call) + wait_ms + 1,
    };
    call_start_task(call, &wait->task);
}

static bool parse_fetch_options(const struct call *call, int64_t *wait_ms, int64_t *lease_ms) {
    for (size_t i = 2; i < call->count; i += 2) {
        bool is_wait = call_has_word(call, i, "wait");
        if (i + 1 == call->count || (!is_wait && !call_has_word(call, i, "lease")))
            return call_fail_syntax(call, i);
        if (is_wait ? !call_duration(call, i + 1, "WAIT", 0, LONGEST_MS, wait_ms)
                    : !call_duration(call, i + 1, "LEASE", 1, LONGEST_MS, lease_ms))
            return false;
    }
    return true;
}

void command_fetch(struct call *call) {
    int64_t wait_ms = USUAL_WAIT_MS;
    struct fetch_request request = {.lease_ms = USUAL_LEASE_MS, .look = STORE_READ};
    if (!parse_fetch_options(call, &wait_ms, &request.lease_ms)) return;
    struct fetch_answer answer;
    store_fetch(call->access, call->keys, request, &answer);
    if (answer.state == FETCH_WRONG_TYPE) {
        call_check_stored(call, STORE_WRONG_TYPE);
    } else if (answer.item.type == ITEM_UNREADABLE) {
        call_fail_memory(call);
    } else if (answer.state == FETCH_REFUSED) {
        reply_error(call->reply,
                    "ERR no lease can be granted now: the limit is %d leases, with %d MiB of keys",
                    STORE_MAX_LEASES, STORE_MAX_LEASED_KEY_BYTES >> 20);
    } else if (answer.state == FETCH_BUSY && wait_ms > 0 && !call->is_nested) {
        start_waiting(call, wait_ms, request.lease_ms);
    } else {
        struct reply_mark before = call_reply_first(call);
        reply_array(call->reply, 3);
        reply_answer(call->reply, &answer);
        bool has_lease = answer.state == FETCH_MISS || answer.state == FETCH_REFRESH;
        if (!call_reply_has_fitted(call, &before, false) && has_lease)
            store_release(call->access, call->keys);
    }
}

static bool holds_lease(const struct call *call) {
    uint64_t token = store_lease_token(call->access, call->keys);
    return token && bytes_equal(call->arguments[2], bytes_of(format_token(token).digits));
}

void command_fill(struct call *call) {
    struct ttl_options ttl = {0};
    for (size_t i = 4; i < call->count; i++) {
        if (ttl_take_grace(call, &i, &ttl) || ttl_take_redis_time(call, &i, &ttl) ||
            ttl_take_duration(call, i, &ttl))
            continue;
        call_fail_syntax(call, i);
        return;
    }
    struct set_request request = {.value = call->arguments[3]};
    if (!ttl_metadata(call, &ttl, &request.metadata) || !call_check_value_size(call, request.value.length))
        return;
    if (!holds_lease(call)) {
        reply_integer(call->reply, 0);
    } else if (call_set(call, &request) == SET_STORED) {
        reply_integer(call->reply, 1);
    }
}

void command_release(struct call *call) {
    bool held = holds_lease(call);
    if (held) store_release(call->access, call->keys);
    reply_integer(call->reply, held);
}
