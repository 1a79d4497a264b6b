#include "command/operation.h"

#include <stdlib.h>

#include "command/set.h"

/* ---- Waiting to write ---- */

struct write_wait {
    struct task task;          /* used only by a session */
    struct throttle *throttle; /* NULL once the disk has caught up */
    struct throttle_waiter waiter;
    size_t stored_bytes, key_count;
    struct store_key keys[]; /* followed by their names, since the request is parsed anew afterwards */
};

static struct write_wait *create_wait(struct claim *claim, const struct store_key *keys, size_t key_count,
                                      size_t stored_bytes) {
    size_t bytes = sizeof(struct write_wait) + key_count * sizeof *keys;
    for (size_t i = 0; i < key_count; i++) bytes += keys[i].name.length;
    /* Without room for a copy of its keys, a write waits only for the disk, and makes its room as it runs. */
    if (key_count && !claim_if_spare(claim, bytes)) return create_wait(claim, keys, 0, 0);
    struct write_wait *wait = malloc(bytes);
    if (!wait) return NULL;
    *wait =
        (struct write_wait){.task.held_bytes = bytes, .stored_bytes = stored_bytes, .key_count = key_count};
    char *at = (char *)&wait->keys[key_count];
    for (size_t i = 0; i < key_count; i++) {
        wait->keys[i] = keys[i];
        wait->keys[i].name.data = at;
        at = bytes_copy(at, keys[i].name);
    }
    return wait;
}

static bool make_room(const struct executor *executor, const struct store_key *keys, size_t key_count,
                      size_t stored_bytes) {
    return stored_bytes < SLICED_WRITE_BYTES ||
           store_make_room_ahead(executor->access, keys, key_count, stored_bytes, SLICE_NS);
}

struct write_wait *write_wait_begin(struct executor *executor, const struct operation *operation,
                                    struct write_size size, void (*wake)(void *context), void *context) {
    if (!operation->changes_keys) return NULL;
    struct service *service = executor->service;
    /* A short request that rewrites a large value leaves the old one to any readers who have stalled. A long
     * request has had them recounted as an upload. */
    if (size.stored_bytes >= SLICED_WRITE_BYTES && size.request_bytes < SLICED_WRITE_BYTES)
        clients_recount_if_due(&service->clients, store_loose_bytes(service->store),
                               executor->options.max_client_buffers);
    bool is_throttled = service_throttles_writes(executor->service);
    if (!is_throttled && make_room(executor, operation->keys, operation->key_count, size.stored_bytes))
        return NULL;
    size_t spared_keys = size.stored_bytes < SLICED_WRITE_BYTES ? 0 : operation->key_count;
    struct write_wait *wait = create_wait(&executor->claim, operation->keys, spared_keys, size.stored_bytes);
    if (wait && is_throttled) {
        wait->throttle = persist_throttle(executor->service->persist);
        wait->waiter =
            (struct throttle_waiter){.wake = wake, .context = context, .request_bytes = size.request_bytes};
    }
    return wait;
}

static void leave_throttle(struct write_wait *wait) {
    if (wait->throttle) throttle_leave(wait->throttle, &wait->waiter);
    wait->throttle = NULL;
}

enum session_status write_wait_poll(struct executor *executor, struct write_wait *wait,
                                    int64_t *retry_at_ms) {
    if (wait->throttle && throttle_wait(wait->throttle, &wait->waiter, retry_at_ms)) return SESSION_BLOCKED;
    leave_throttle(wait);
    return make_room(executor, wait->keys, wait->key_count, wait->stored_bytes) ? SESSION_IDLE : SESSION_BUSY;
}

void write_wait_end(struct write_wait *wait) {
    leave_throttle(wait);
    free(wait);
}

static enum session_status step_wait(struct session *session, struct task *task, struct session_turn *turn) {
    enum session_status status =
        write_wait_poll(session->executor, CONTAINER_OF(task, struct write_wait, task), &turn->wake_at_ms);
    session->has_waited_to_write = session->had_waited_to_write = status == SESSION_IDLE;
    return status;
}

static void end_wait(struct session *session, struct task *task) {
    (void)session;
    write_wait_end(CONTAINER_OF(task, struct write_wait, task));
}

bool operation_must_wait(struct session *session, const struct operation *operation, struct write_size size) {
    bool has_waited = session->has_waited_to_write;
    session->has_waited_to_write = false;
    struct write_wait *wait =
        has_waited ? NULL : write_wait_begin(session->executor, operation, size, session_wake, session);
    if (!wait) return false;
    wait->task.step = step_wait;
    wait->task.end = end_wait;
    wait->task.ends_by_itself = wait->task.outlives_client = true;
    session->task = &wait->task;
    return true;
}

/* ---- Waiting for room in max_client_buffers ---- */

OUT_OF_LINE bool operation_wait_for_room(struct session *session) {
    struct claim *claim = session_claim(session);
    bool waits = claim_is_worth_retrying(claim);
    if (waits) session->awaited_bytes = claim->lacking_bytes;
    claim_take_back_reply(claim);
    claim_forgive(claim);
    return waits;
}

bool operation_retry(struct session *session, const char *name) {
    command_counter_take_back(&session->executor->commands, name);
    executor_count(session->executor, SERVICE_COMMANDS, (uint64_t)-1);
    session->has_counted_lookups = operation_wait_for_room(session);
    return session->has_counted_lookups;
}

void operation_conclude_rerun(struct session *session) {
    if (session->has_counted_lookups)
        store_set_lookups(session->executor->access, session->executor->lookups_before_rerun);
    session->has_counted_lookups = false;
}

struct blob *operation_stage_value(struct session *session, struct bytes *value) {
    bool may_stage =
        set_value_lies_in(*value, session->upload) || claim_if_spare(session_claim(session), value->length);
    return may_stage ? set_stage_value(session->executor->access, session->upload, value) : NULL;
}

/* ---- Waiting for the store to settle ---- */

struct held_reply {
    struct task task;
    size_t length;
    char text[];
};

static enum session_status step_settle(struct session *session, struct task *task,
                                       struct session_turn *turn) {
    if (!store_settle(session->executor->access, SLICE_NS)) return SESSION_BUSY;
    const struct held_reply *held = CONTAINER_OF(task, struct held_reply, task);
    buffer_append(turn->out, held->text, held->length);
    return SESSION_IDLE;
}

static void end_settle(struct session *session, struct task *task) {
    (void)session;
    free(CONTAINER_OF(task, struct held_reply, task));
}

void operation_reply_when_settled(struct session *session, struct buffer *out, size_t reply_start) {
    if (store_settle(session->executor->access, SLICE_NS)) return;
    struct bytes reply = {buffer_contents(out).data + reply_start, buffer_length(out) - reply_start};
    struct held_reply *held = malloc(sizeof *held + reply.length);
    if (!held) return; /* the timer settles the store then */
    *held = (struct held_reply){{.step = step_settle, .end = end_settle}, reply.length};
    bytes_copy(held->text, reply);
    buffer_truncate(out, reply_start);
    session->task = &held->task;
}
