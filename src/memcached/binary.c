/* The binary protocol's commands on one item. Each response that tells of an item has its CAS value. */
#include <endian.h>

#include "memcached/items.h"

/* For an item that is gone already, or has no memory for a CAS value. It matches none, whereas a client that
 * sent 0 back would write with no check. */
#define NO_CAS UINT64_MAX

static enum memcached_status status_of(const struct memcached_request *request,
                                       enum memcached_outcome outcome) {
    static const enum memcached_status statuses[] = {
        [OUTCOME_NOT_STORED] = MEMCACHED_STATUS_NOT_STORED,
        [OUTCOME_EXISTS] = MEMCACHED_STATUS_EXISTS,
        [OUTCOME_NOT_FOUND] = MEMCACHED_STATUS_NOT_FOUND,
        [OUTCOME_NOT_A_NUMBER] = MEMCACHED_STATUS_NOT_A_NUMBER,
        [OUTCOME_TOO_LARGE] = MEMCACHED_STATUS_TOO_LARGE,
        [OUTCOME_NO_ROOM] = MEMCACHED_STATUS_NO_MEMORY,
    };
    if (outcome == OUTCOME_NOT_STORED && request->mode == MEMCACHED_ADD) return MEMCACHED_STATUS_EXISTS;
    if (outcome == OUTCOME_NOT_STORED && request->mode == MEMCACHED_REPLACE)
        return MEMCACHED_STATUS_NOT_FOUND;
    return statuses[outcome];
}

/* A quiet write hides only its success, and so spends no memory on a CAS value. */
static void answer_write(const struct memcached_call *call, enum memcached_outcome outcome,
                         struct bytes value) {
    if (outcome != OUTCOME_DONE) {
        memcached_binary_refuse(call, status_of(call->request, outcome));
    } else if (!memcached_has(call->request, 'q')) {
        struct memcached_response response = {.value = value};
        if (store_get_version(call->access, call->key, 0, &response.cas) != STORE_OK) response.cas = NO_CAS;
        memcached_binary_reply(call->out, call->request, &response);
    }
}

void memcached_binary_store(const struct memcached_call *call) {
    answer_write(call, memcached_store(call), (struct bytes){0});
}

void memcached_binary_count(const struct memcached_call *call) {
    struct memcached_counter counter = {0};
    enum memcached_outcome outcome = memcached_count(call, &counter);
    uint64_t number = htobe64(counter.number);
    answer_write(call, outcome, (struct bytes){(const char *)&number, sizeof number});
}

void memcached_binary_delete(const struct memcached_call *call) {
    enum memcached_outcome outcome = memcached_delete(call);
    if (outcome == OUTCOME_DONE) {
        memcached_binary_confirm(call);
    } else {
        answer_write(call, outcome, (struct bytes){0});
    }
}

static void answer_miss(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    if (memcached_has(request, 'q')) return;
    if (memcached_has(request, 'k')) {
        struct memcached_response response = {.status = MEMCACHED_STATUS_NOT_FOUND, .key = request->key};
        memcached_binary_reply(call->out, request, &response);
    } else {
        memcached_binary_reply_error(call->out, request, MEMCACHED_STATUS_NOT_FOUND);
    }
}

/* TOUCH is a GAT with no value. With no memory for the new deadline the old one stays. */
void memcached_binary_get(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    bool only_touches = request->action == MEMCACHED_TOUCH;
    struct store_item item;
    bool found = store_get(call->access, call->key, only_touches ? STORE_TOUCH : STORE_READ, &item);
    if (found && UNLIKELY(memcached_ensure_cas(call, &item) != OUTCOME_DONE))
        found = store_get(call->access, call->key, STORE_PEEK, &item);
    if (UNLIKELY(memcached_has(request, 'T'))) memcached_record_touch(call, found);
    if (!found) {
        answer_miss(call);
        return;
    }
    struct memcached_response response = {.cas = item.version ? item.version : NO_CAS,
                                          .has_client_flags = true,
                                          .client_flags = item.metadata.flags};
    if (memcached_has(request, 'k')) response.key = request->key;
    if (!only_touches) response.value = item.value;
    response.blob = item.blob;
    memcached_binary_reply(call->out, request, &response);
    if (UNLIKELY(memcached_has(request, 'T')) && !call->out->failed)
        (void)memcached_touch(call, item.metadata);
}
