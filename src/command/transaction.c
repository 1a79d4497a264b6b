#include "command/transaction.h"

#include <stdlib.h>

#include "command/execute.h"

enum { BYTES_PER_WATCH = 192 };

struct queued {
    struct list link;
    const struct command *command;
    size_t count;
    struct blob *blob;        /* held, or NULL */
    struct bytes arguments[]; /* followed by the bytes of those that are not in the blob */
};

struct transaction {
    struct list queue;
    size_t held_bytes, written_bytes;
    struct buffer watches; /* of struct store_watch pointers */
    struct store_key_set keys;
    bool needs_every_key; /* a queued command names none, and may touch any */
    bool has_script;
    bool spoiled;
};

static struct transaction *open_transaction(const struct call *call) {
    struct session *session = call->session;
    if (!session->transaction && (session->transaction = calloc(1, sizeof *session->transaction)))
        list_init(&session->transaction->queue);
    if (!session->transaction) call_fail_memory(call);
    return session->transaction;
}

static size_t count_watches(const struct transaction *transaction) {
    return buffer_length(&transaction->watches) / sizeof(struct store_watch *);
}

static struct store_watch *watch_at(const struct transaction *transaction, size_t index) {
    return ((struct store_watch **)(void *)transaction->watches.memory)[index];
}

void transaction_end(struct session *session) {
    struct transaction *transaction = session->transaction;
    if (!transaction) return;
    for (size_t i = 0; i < count_watches(transaction); i++)
        store_unwatch(session->executor->access, watch_at(transaction, i));
    LIST_EACH(link, &transaction->queue) {
        struct queued *queued = CONTAINER_OF(link, struct queued, link);
        blob_release(queued->blob);
        free(queued);
    }
    buffer_free(&transaction->watches);
    free(transaction);
    session->transaction = NULL;
    session->client.in_transaction = false;
    session->client.queued = 0;
}

size_t transaction_held_bytes(const struct transaction *transaction) {
    return transaction->held_bytes;
}

void transaction_spoil(struct session *session) {
    if (session->client.in_transaction) session->transaction->spoiled = true;
}

OUT_OF_LINE bool transaction_queue(const struct call *call) {
    struct transaction *transaction = call->session->transaction;
    if (!call->session->client.in_transaction || call->command->flags & COMMAND_NOT_QUEUED) return false;
    size_t bytes = sizeof(struct queued) + call->count * sizeof(struct bytes);
    for (size_t i = 0; i < call->count; i++)
        if (!set_value_lies_in(call->arguments[i], call->blob)) bytes += call->arguments[i].length;
    struct queued *queued = malloc(bytes);
    if (!queued) {
        transaction->spoiled = true;
        call_fail_memory(call);
        return true;
    }
    *queued = (struct queued){.command = call->command, .count = call->count, .blob = call->blob};
    if (call->blob) blob_hold(call->blob);
    char *at = (char *)&queued->arguments[call->count];
    for (size_t i = 0; i < call->count; i++) {
        queued->arguments[i] = call->arguments[i];
        if (set_value_lies_in(call->arguments[i], call->blob)) continue;
        queued->arguments[i].data = at;
        at = bytes_copy(at, call->arguments[i]);
    }
    list_append(&transaction->queue, &queued->link);
    call->session->client.queued++;
    transaction->held_bytes += bytes + (call->blob ? blob_capacity(call->blob) : 0);
    transaction->written_bytes += execute_stored_bytes(call);
    for (size_t i = 0; i < call->key_count; i++) store_key_set_add(&transaction->keys, &call->keys[i]);
    if (call->command->flags & COMMAND_SCRIPTING) {
        transaction->has_script = true;
    } else if (call->key_count == 0) {
        transaction->needs_every_key = true;
    }
    reply_status(call->reply, "QUEUED");
    return true;
}

void command_multi(struct call *call) {
    if (call->session->client.in_transaction) {
        reply_error(call->reply, "ERR MULTI calls can not be nested");
    } else if (open_transaction(call)) {
        call->session->client.in_transaction = true;
        reply_ok(call->reply);
    }
}

void command_discard(struct call *call) {
    if (!call->session->client.in_transaction) {
        reply_error(call->reply, "ERR DISCARD without MULTI");
        return;
    }
    transaction_end(call->session);
    reply_ok(call->reply);
}

static bool any_watch_fired(const struct call *call, const struct transaction *transaction) {
    for (size_t i = 0; i < count_watches(transaction); i++)
        if (store_watch_fired(call->access, watch_at(transaction, i))) return true;
    return false;
}

static struct call call_of(const struct call *exec, const struct queued *queued) {
    struct call call = *exec;
    call.command = queued->command;
    call.arguments = queued->arguments;
    call.count = queued->count;
    call.blob = queued->blob;
    call.is_nested = true;
    return call;
}

bool transaction_must_wait(const struct call *exec) {
    const struct transaction *transaction = exec->session->transaction;
    if (transaction->spoiled) return false;
    struct buffer keys = {0};
    LIST_EACH(link, &transaction->queue) {
        if (transaction->written_bytes < SLICED_WRITE_BYTES) break;
        struct call call = call_of(exec, CONTAINER_OF(link, struct queued, link));
        if (execute_find_keys(&call) && call.key_count)
            buffer_append(&keys, call.keys, call.key_count * sizeof *call.keys);
    }
    struct operation operation = {.keys = (const void *)keys.memory,
                                  .key_count = buffer_length(&keys) / sizeof *exec->keys,
                                  .changes_keys = true};
    struct write_size size = {transaction->held_bytes, keys.failed ? 0 : transaction->written_bytes};
    bool must_wait = operation_must_wait(exec->session, &operation, size);
    buffer_free(&keys);
    return must_wait;
}

static void run_queue(const struct call *exec, struct transaction *transaction) {
    reply_array(exec->reply, exec->session->client.queued);
    LIST_EACH(link, &transaction->queue) {
        struct call call = call_of(exec, CONTAINER_OF(link, struct queued, link));
        if (execute_find_keys(&call)) {
            execute_command(&call);
        } else {
            call_fail_memory(&call);
        }
    }
    /* Unused capacity counts against max_client_buffers too. */
    struct buffer *out = exec->reply->out;
    if (out->capacity > out->limit && !out->failed) buffer_resize(out, buffer_length(out) + 1);
}

void command_exec(struct call *call) {
    struct transaction *transaction = call->session->transaction;
    if (!call->session->client.in_transaction) {
        reply_error(call->reply, "ERR EXEC without MULTI");
        return;
    }
    if (transaction->spoiled) {
        reply_error(call->reply, "EXECABORT Transaction discarded because of previous errors.");
        transaction_end(call->session);
        return;
    }
    if (transaction->has_script) store_lock_for_script(call->access);
    if (transaction->needs_every_key) {
        store_lock_all(call->access);
    } else {
        store_lock_set(call->access, &transaction->keys);
    }
    if (any_watch_fired(call, transaction)) {
        reply_null_array(call->reply);
    } else {
        run_queue(call, transaction);
    }
    store_unlock(call->access);
    if (transaction->has_script) store_unlock(call->access);
    transaction_end(call->session);
}

void command_watch(struct call *call) {
    if (call->session->client.in_transaction) {
        reply_error(call->reply, "ERR WATCH inside MULTI is not allowed");
        return;
    }
    struct transaction *transaction = open_transaction(call);
    if (!transaction) return;
    for (size_t i = 0; i < call->key_count; i++) {
        bool has_room = buffer_reserve(&transaction->watches, sizeof(struct store_watch *)) != NULL;
        struct store_watch *watch = has_room ? store_watch(call->access, &call->keys[i]) : NULL;
        if (!watch) {
            call_fail_memory(call);
            return;
        }
        buffer_append(&transaction->watches, (const void *)&watch, sizeof(struct store_watch *));
        store_key_set_add(&transaction->keys, &call->keys[i]);
        transaction->held_bytes += BYTES_PER_WATCH + call->keys[i].name.length;
    }
    reply_ok(call->reply);
}

void command_unwatch(struct call *call) {
    if (!call->is_nested) transaction_end(call->session);
    reply_ok(call->reply);
}
