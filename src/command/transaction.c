#include "command/transaction.h"

#include <stdlib.h>

#include "command/demand.h"
#include "command/execute.h"
#include "command/reply_guess.h"
#include "command/server/handlers.h"
#include "service/stats.h"

enum {
    BYTES_PER_WATCH = 192,
    /* For malloc's header, and for a short reply or error, which EXEC cannot refuse. */
    EXTRA_BYTES_PER_COMMAND = 16 + 24,
    UNCLAIMED_BYTES = 8 << 10, /* a transaction this small is only charged, after its turn */
};

struct queued {
    struct list link;
    const struct command *command;
    uint32_t count;
    uint32_t added_bytes;     /* its part of the transaction's, up to 4 GiB */
    struct blob *blob;        /* held, or NULL */
    struct bytes arguments[]; /* followed by the bytes of those that are not in the blob */
};

struct transaction {
    struct list queue;
    size_t queued_bytes, watch_bytes;
    struct buffer watches;        /* of struct store_watch pointers */
    struct store_key_set stripes; /* of the keys that are queued or watched */
    struct plan plan;
    size_t key_count;
    size_t effects;       /* how many queued commands have any; a script counts as several */
    size_t scratch_bytes; /* the most that one of its commands takes */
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

static void drop_queue(struct transaction *transaction) {
    LIST_EACH(link, &transaction->queue) {
        struct queued *queued = CONTAINER_OF(link, struct queued, link);
        blob_release(queued->blob);
        free(queued);
    }
    list_init(&transaction->queue);
    transaction->queued_bytes = 0;
}

void transaction_end(struct session *session) {
    struct transaction *transaction = session->transaction;
    if (!transaction) return;
    for (size_t i = 0; i < count_watches(transaction); i++)
        store_unwatch(session->executor->access, watch_at(transaction, i));
    if (count_watches(transaction)) session->executor->service->runtime.watching_clients--;
    drop_queue(transaction);
    buffer_free(&transaction->watches);
    plan_forget_items(&transaction->plan);
    free(transaction);
    session->transaction = NULL;
    session->client.in_transaction = false;
    session->client.queued = 0;
}

size_t transaction_held_bytes(const struct transaction *transaction) {
    return transaction->queued_bytes + transaction->watch_bytes;
}

void transaction_spoil(struct session *session) {
    if (!session->client.in_transaction) return;
    session->transaction->spoiled = true;
    drop_queue(session->transaction);
}

/* False if the request falls short. */
static bool claim_more(const struct call *call, size_t bytes) {
    return transaction_held_bytes(call->session->transaction) + bytes <= UNCLAIMED_BYTES ||
           claim_to_keep(call_claim(call), bytes);
}

OUT_OF_LINE bool transaction_queue(const struct call *call) {
    struct transaction *transaction = call->session->transaction;
    if (!call->session->client.in_transaction || call->command->flags & COMMAND_NOT_QUEUED) return false;
    if (transaction->spoiled) {
        /* EXEC will refuse it, so there is no need to keep it. */
        call->session->client.queued++;
        reply_status(call->reply, "QUEUED");
        return true;
    }
    size_t bytes = sizeof(struct queued) + call->count * sizeof(struct bytes);
    for (size_t i = 0; i < call->count; i++)
        if (!set_value_lies_in(call->arguments[i], call->blob)) bytes += call->arguments[i].length;
    size_t blob_bytes = call->blob ? blob_capacity(call->blob) : 0;
    bool is_upload = call->blob == call->session->upload; /* which the client is charged for already */
    if (!claim_more(call, bytes + EXTRA_BYTES_PER_COMMAND + (is_upload ? 0 : blob_bytes))) return true;
    struct queued *queued = malloc(bytes);
    if (!queued) {
        transaction_spoil(call->session);
        call_fail_memory(call);
        return true;
    }
    *queued = (struct queued){.command = call->command, .count = (uint32_t)call->count, .blob = call->blob};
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
    transaction->queued_bytes += bytes + EXTRA_BYTES_PER_COMMAND + blob_bytes;
    transaction->scratch_bytes = size_max(transaction->scratch_bytes, execute_scratch_bytes(call));

    unsigned flags = call->command->flags;
    if (flags & COMMAND_HAS_EFFECTS) transaction->effects += flags & COMMAND_SCRIPTING ? 2 : 1;
    queued->added_bytes = (uint32_t)size_min(plan_command(&transaction->plan, call), UINT32_MAX);
    transaction->key_count += call->key_count;
    for (size_t i = 0; i < call->key_count; i++) store_key_set_add(&transaction->stripes, &call->keys[i]);
    if (flags & COMMAND_SCRIPTING) {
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

/* Calls `visit` for each queued command that has keys. Those are in the database that the command will run
 * in, which a queued SELECT changes. False when memory is short. */
static bool visit_keys(const struct call *exec, void (*visit)(const struct call *call, void *context),
                       void *context) {
    struct session *session = exec->session;
    uint8_t database = (uint8_t)session_database(session);
    bool has_memory = true;
    LIST_EACH(link, &session->transaction->queue) {
        struct call call = call_of(exec, CONTAINER_OF(link, struct queued, link));
        int64_t selected = 0;
        if (call.command->run == command_select && number_parse(call.arguments[1], &selected) &&
            selected >= 0 && selected < STORE_DATABASES)
            session->client.database = (uint8_t)selected;
        struct store_key key;
        struct scratch_mark mark = executor_mark_scratch(session->executor);
        if (call.command->keys.first == 1 && call.command->keys.last == 1 &&
            !(call.command->flags & COMMAND_HAS_DESTINATION)) {
            key = store_key(call.access, session_database(session), call.arguments[1]);
            call.keys = &key;
            call.key_count = 1;
        } else if (!(has_memory = execute_find_keys(&call))) {
            break;
        }
        if (call.key_count) visit(&call, context);
        executor_free_scratch(session->executor, &mark);
    }
    if (session_database(session) != database) session->client.database = database;
    return has_memory;
}

static void list_keys(const struct call *call, void *keys) {
    buffer_append(keys, call->keys, call->key_count * sizeof *call->keys);
}

bool transaction_must_wait(const struct call *exec) {
    const struct transaction *transaction = exec->session->transaction;
    if (transaction->spoiled) return false;
    /* Room is made ahead only for a large transaction, and then none of its keys may be evicted for it. */
    struct scratch_mark mark = executor_mark_scratch(exec->session->executor);
    struct buffer keys = {0};
    size_t list_bytes = (transaction->key_count + count_watches(transaction)) * sizeof(struct store_key);
    bool is_large = transaction->plan.stored_bytes >= SLICED_WRITE_BYTES &&
                    claim_if_spare(call_claim(exec), list_bytes) && buffer_reserve(&keys, list_bytes) &&
                    visit_keys(exec, list_keys, &keys);
    for (size_t i = 0; is_large && i < count_watches(transaction); i++)
        buffer_append(&keys, store_watch_key(watch_at(transaction, i)), sizeof(struct store_key));
    struct operation operation = {.keys = (const void *)keys.memory,
                                  .key_count = buffer_length(&keys) / sizeof *exec->keys,
                                  .changes_keys = true};
    struct write_size size = {transaction->queued_bytes,
                              is_large && !keys.failed ? transaction->plan.stored_bytes : 0};
    bool must_wait =
        !claim_fell_short(call_claim(exec)) && operation_must_wait(exec->session, &operation, size);
    buffer_free(&keys);
    if (!must_wait) executor_free_scratch(exec->session->executor, &mark);
    return must_wait;
}

/* ---- Admission to the store ---- */

static void pin_keys(const struct call *call, void *context) {
    (void)context;
    for (size_t i = 0; i < call->key_count; i++) store_pin(call->access, call->keys[i].hash);
}

static void pin_and_measure(const struct call *call, void *demand) {
    demand_pin_and_measure(demand, call,
                           CONTAINER_OF(call->arguments, const struct queued, arguments)->added_bytes);
}

/* A lone write is refused whole in any case. It gets its own error among the replies, as it would outside. */
static bool needs_admission(const struct transaction *transaction) {
    return transaction->plan.may_add && transaction->effects > 1;
}

/* With its keys locked. Pins them all, and asks the limits whether the transaction may begin. */
static enum store_result admit(const struct call *exec, const struct transaction *transaction) {
    struct store_access *access = exec->access;
    struct demand demand = demand_begin(access, &transaction->plan, transaction->key_count);
    store_begin_transaction(access);
    if (!visit_keys(exec, pin_and_measure, &demand) ||
        (demand.is_measured && !visit_keys(exec, pin_keys, NULL)))
        return STORE_NO_MEMORY;
    for (size_t i = 0; i < count_watches(transaction); i++)
        store_pin(access, store_watch_key(watch_at(transaction, i))->hash);
    if (!needs_admission(transaction)) return STORE_OK;
    return store_admit_transaction(access, demand_bytes(&demand, &transaction->plan), demand.new_items);
}

/* ---- EXEC ---- */

/* PUBLISH, SELECT and their like cannot be taken back. */
static bool finish_if_irrevocable(void *context, const struct call *call) {
    const struct transaction *transaction = context;
    unsigned flags = call->command->flags;
    bool is_final = flags & COMMAND_ACTS || !(call->key_count || flags & COMMAND_SCRIPTING);
    if (is_final && transaction->effects > 1) store_finish_transaction(call->access);
    return true;
}

/* Returns why the transaction was refused, if its first write was. Only reads have run then. */
static enum store_result run_queue(const struct call *exec, struct transaction *transaction) {
    reply_array(exec->reply, exec->session->client.queued);
    LIST_EACH(link, &transaction->queue) {
        struct call call = call_of(exec, CONTAINER_OF(link, struct queued, link));
        /* A later command may remove what this one was to return, as in LRANGE and then DEL. */
        call.fails_whole = transaction->effects > 0;
        execute_nested(&call, finish_if_irrevocable, transaction);
        if (claim_fell_short(call_claim(exec))) break;
        enum store_result refusal = store_transaction_refusal(call.access);
        if (UNLIKELY(refusal != STORE_OK) && transaction->effects > 1) return refusal;
    }
    return STORE_OK;
}

static void run_or_refuse(const struct call *exec, struct transaction *transaction) {
    struct reply_mark before = reply_mark(exec->reply);
    enum store_result result = admit(exec, transaction);
    if (result == STORE_OK) result = run_queue(exec, transaction);
    if (LIKELY(result == STORE_OK)) return;
    reply_rewind(exec->reply, &before);
    reply_error(exec->reply, "EXECABORT Transaction discarded because of: OOM command not allowed: %s",
                result == STORE_FULL ? service_why_full(exec->service)
                : result == STORE_TOO_LARGE
                    ? "its keys and values together could never fit in max_memory or max_items"
                    : "the system has no memory left");
}

static void guess_reply(const struct call *call, void *bytes) {
    *(size_t *)bytes += reply_guess_bytes(call);
}

/* With its keys locked. False if EXEC falls short. */
static bool claim_for_replies(const struct call *exec, const struct transaction *transaction) {
    bool only_reads = transaction->effects == 0 && !transaction->needs_every_key;
    if (only_reads || reply_guess_is_needless(exec)) return true;
    size_t bytes = 0;
    if (!visit_keys(exec, guess_reply, &bytes)) return call_fail_memory(exec);
    return reply_guess_claim(exec, bytes);
}

bool transaction_claim_scratch(const struct call *exec) {
    const struct transaction *transaction = exec->session->transaction;
    /* The other half of the queue pays for the errors of commands that find no room. */
    claim_note_large_request(call_claim(exec), transaction->queued_bytes / 2);
    return transaction->spoiled || claim_set_aside(call_claim(exec), transaction->scratch_bytes);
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
    uint8_t database = (uint8_t)session_database(call->session);
    if (transaction->has_script) store_lock_for_script(call->access);
    if (transaction->needs_every_key) {
        store_lock_all(call->access);
    } else {
        store_lock_set(call->access, &transaction->stripes);
    }
    if (any_watch_fired(call, transaction)) {
        reply_null_array(call->reply);
    } else if (claim_for_replies(call, transaction)) {
        run_or_refuse(call, transaction);
    }
    store_unlock(call->access);
    if (transaction->has_script) store_unlock(call->access);
    if (claim_fell_short(call_claim(call))) {
        call->session->client.database = database; /* it is run again, with any SELECT in it */
    } else {
        transaction_end(call->session);
    }
}

/* ---- Watches ---- */

void command_watch(struct call *call) {
    if (call->session->client.in_transaction) {
        reply_error(call->reply, "ERR WATCH inside MULTI is not allowed");
        return;
    }
    struct transaction *transaction = open_transaction(call);
    if (!transaction) return;
    size_t bytes = call->key_count * BYTES_PER_WATCH;
    for (size_t i = 0; i < call->key_count; i++) bytes += call->keys[i].name.length;
    if (!claim_more(call, bytes)) return;
    for (size_t i = 0; i < call->key_count; i++) {
        bool has_room = buffer_reserve(&transaction->watches, sizeof(struct store_watch *)) != NULL;
        struct store_watch *watch = has_room ? store_watch(call->access, &call->keys[i]) : NULL;
        if (!watch) {
            call_fail_memory(call);
            return;
        }
        if (!count_watches(transaction)) call->service->runtime.watching_clients++;
        buffer_append(&transaction->watches, (const void *)&watch, sizeof(struct store_watch *));
        store_key_set_add(&transaction->stripes, &call->keys[i]);
        transaction->watch_bytes += BYTES_PER_WATCH + call->keys[i].name.length;
    }
    reply_ok(call->reply);
}

void command_unwatch(struct call *call) {
    if (!call->is_nested) transaction_end(call->session);
    reply_ok(call->reply);
}
