/* The one way in to the store, for RESP, lines, memcached's protocols, HTTP and scripts.
 *
 * A protocol describes what a request is about to do as a `struct operation`, and then:
 *
 *   1. asks write_wait_begin whether it has to wait, for the disk or for room, with nothing locked;
 *   2. calls operation_begin, which locks the keys and counts the call;
 *   3. does its work, and calls operation_end;
 *   4. if the work fell short of memory (service/claim.h), asks operation_wait_for_room what to do.
 *
 * So a rule that must hold in every protocol is written here, once. */
#pragma once

#include "command/session_state.h"

struct operation {
    const char *name; /* in the statistics. NULL: it is not counted, like a later part of a long request. */
    const struct store_key *keys;
    size_t key_count;
    bool changes_keys;
    bool runs_script;  /* its keys are locked as the script comes to them */
    struct blob *blob; /* holds its large value, which the store may then take without a copy; or NULL */
    struct command_slot *timed; /* operation_begin's own */
};

static ALWAYS_INLINE void operation_begin(struct executor *executor, struct operation *operation) {
    if (UNLIKELY(operation->runs_script)) {
        store_lock_for_script(executor->access);
        executor->claim.reply_is_final = false; /* a script may return anything */
    } else if (operation->key_count) {
        store_lock_keys(executor->access, operation->keys, operation->key_count);
    }
    if (UNLIKELY(operation->blob)) store_offer_blob(executor->access, operation->blob);
    operation->timed = operation->name ? command_counter_begin(&executor->commands, operation->name) : NULL;
}

static ALWAYS_INLINE void operation_end(struct executor *executor, const struct operation *operation) {
    if (operation->name) command_counter_end(&executor->commands, operation->timed);
    if (UNLIKELY(operation->blob)) store_offer_blob(executor->access, NULL);
    if (operation->key_count || operation->runs_script) store_unlock(executor->access);
    if (operation->name) executor_count(executor, SERVICE_COMMANDS, 1);
}

/* ---- Waiting to write ---- */

enum {
    SLICE_NS = 200000,              /* how long a slice of work takes before other clients are served */
    SLICED_WRITE_BYTES = 256 << 10, /* a smaller write makes its own room quickly enough */
};

/* A write waits for two things: for the disk, while that is behind with the change log, and for room, which a
 * large write makes in slices so that it holds no other client up. It waits only once. Others may take the
 * room before it runs, but if it waited again it might never run. */
struct write_wait;

struct write_size {
    size_t request_bytes;
    size_t stored_bytes; /* about what its keys' items will take afterwards; 0 if that is little */
};

/* NULL if the operation may run now. `wake` runs on any thread, and means that the wait should be polled. */
struct write_wait *write_wait_begin(struct executor *executor, const struct operation *operation,
                                    struct write_size size, void (*wake)(void *context), void *context);

/* SESSION_IDLE once the operation may run. After SESSION_BUSY poll again when others have had their turn, and
 * after SESSION_BLOCKED when woken or at `*retry_at_ms`. */
enum session_status write_wait_poll(struct executor *executor, struct write_wait *wait, int64_t *retry_at_ms);

void write_wait_end(struct write_wait *wait);

/* The same for a session. If true, the session has a task that waits: leave the request in the input, and run
 * it again afterwards. */
bool operation_must_wait(struct session *session, const struct operation *operation, struct write_size size);

/* ---- Waiting for room in max_client_buffers ---- */

/* For a request or a task that fell short, with nothing locked. Takes back what it has replied. If true, the
 * session waits, and runs the request or the task's step again when its turn has come. If false, waiting is
 * of no use: reply with an error that names the limit. */
bool operation_wait_for_room(struct session *session);

/* The same for an operation that has ended. It counts as a call only when it is run again, and its hits and
 * misses count only this time. */
bool operation_retry(struct session *session, const char *name);

/* After any request that has used the claim. */
void operation_conclude_rerun(struct session *session);

/* set_stage_value, unless the budget has no room to spare for a copy. */
struct blob *operation_stage_value(struct session *session, struct bytes *value);

/* ---- Waiting for the store to settle ---- */

/* After a flush or new limits: holds the reply, which is the text from `reply_start` on, back until the store
 * has freed what it must. */
void operation_reply_when_settled(struct session *session, struct buffer *out, size_t reply_start);
