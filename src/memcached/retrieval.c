/* get, gets, gat and gats. A long one is answered in parts, each an atomic step, so that it holds neither
 * the store nor a buffer of the whole reply. */
#include <stdlib.h>

#include "command/operation.h"
#include "memcached/items.h"
#include "protocol/memcached_words.h"

enum { PART_KEYS = 1024, PART_BYTES = 4 << 20, UNCLAIMED_NAME_BYTES = 8 << 10 };

/* With no memory for its CAS value an item is left out, and with none for its new deadline it keeps the old:
 * an error has no place among values. */
static inline void retrieve_key(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    struct store_item item;
    bool found = store_get(call->access, call->key, STORE_READ, &item);
    if (UNLIKELY(memcached_has(request, 'T'))) memcached_record_touch(call, found);
    bool wants_cas = memcached_has(request, 'c');
    if (!found || (wants_cas && memcached_ensure_cas(call, &item) != OUTCOME_DONE)) return;
    memcached_reply_value(call->out, call->key->name, item.value, item.blob, item.metadata.flags,
                          wants_cas ? item.version : 0);
    if (UNLIKELY(memcached_has(request, 'T')) && !call->out->failed)
        (void)memcached_touch(call, item.metadata);
}

/* Answers keys until the part is full or a value finds no room. Returns the first key that is not answered.
 * After a value without room, the claim's reply starts where that value would have. */
static const struct store_key *retrieve_keys(struct memcached_call call, const struct store_key *keys,
                                             size_t count) {
    struct claim *claim = &call.executor->claim;
    size_t full_at_bytes = output_written_bytes(call.out) + PART_BYTES;
    for (call.key = keys; call.key < keys + count; call.key++) {
        size_t length = buffer_length(call.out), attached_bytes = output_attached_bytes(call.out);
        if (length + attached_bytes >= full_at_bytes) break;
        retrieve_key(&call);
        if (LIKELY(!claim_fell_short(claim))) continue;
        claim->start_length = length;
        claim->start_attached_bytes = attached_bytes;
        break;
    }
    return call.key;
}

/* Answers the first part of `names`, and takes it off. True if the reply is complete. */
static bool retrieve_part(struct memcached_call call, struct bytes *names) {
    struct claim *claim = &call.executor->claim;
    struct store_key keys[PART_KEYS];
    size_t count = 0;
    const char *end = names->data + names->length;
    for (struct bytes name; count < PART_KEYS && (name = memcached_take_word(names)).length; count++)
        keys[count] = store_key(call.access, 0, name);
    if (count) {
        store_prefetch(call.access, keys, count);
        struct operation part = {
            .keys = keys, .key_count = count, .changes_keys = memcached_has(call.request, 'T')};
        claim->reply_is_final = false;
        operation_begin(call.executor, &part);
        const struct store_key *next = retrieve_keys(call, keys, count);
        operation_end(call.executor, &part);
        if (next < keys + count) *names = (struct bytes){next->name.data, (size_t)(end - next->name.data)};
    }
    if (claim_fell_short(claim) && !operation_wait_for_room(call.session)) {
        memcached_answer(&call, MEMCACHED_NO_CLIENT_ROOM_ERROR);
        return true;
    }
    claim->reply_is_final = true;
    if (names->length == 0) buffer_append_text(call.out, "END\r\n");
    return names->length == 0;
}

struct long_retrieval {
    struct task task;
    struct memcached_request request; /* only its flags and its exptime */
    struct bytes names;               /* what is left of `text` */
    char text[];
};

static enum session_status step_retrieval(struct session *session, struct task *task,
                                          struct session_turn *turn) {
    struct long_retrieval *retrieval = CONTAINER_OF(task, struct long_retrieval, task);
    if (session_must_pause(turn)) return SESSION_BUSY;
    struct memcached_call call = memcached_call_for(session, turn);
    call.request = &retrieval->request;
    return retrieve_part(call, &retrieval->names) ? SESSION_IDLE : SESSION_BUSY;
}

static void end_retrieval(struct session *session, struct task *task) {
    (void)session;
    free(CONTAINER_OF(task, struct long_retrieval, task));
}

static void retrieve_later(const struct memcached_call *call, struct bytes names) {
    struct long_retrieval *retrieval = malloc(sizeof *retrieval + names.length);
    if (!retrieval) {
        memcached_answer(call, "SERVER_ERROR out of memory writing get response");
        return;
    }
    *retrieval = (struct long_retrieval){
        .task = {.step = step_retrieval,
                 .end = end_retrieval,
                 .held_bytes = sizeof *retrieval + names.length},
        .request = {.letters = call->request->letters, .exptime = call->request->exptime},
        .names = {retrieval->text, names.length},
    };
    bytes_copy(retrieval->text, names);
    call->session->task = &retrieval->task;
}

void memcached_retrieve(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    if (request->rest.length) {
        /* The first key lies just before the others. */
        struct bytes names = {request->key.data, request->key.length + request->rest.length};
        /* What is left after the first part is copied, and by then it is too late to wait. */
        if (names.length > UNCLAIMED_NAME_BYTES && !claim_to_keep(&call->executor->claim, names.length))
            return;
        if (!retrieve_part(*call, &names)) retrieve_later(call, names);
        return;
    }
    if (LIKELY(call->key)) retrieve_key(call);
    call->executor->claim.reply_is_final = !call->out->failed; /* the key may have been touched */
    buffer_append_text(call->out, "END\r\n");
}
