/* Reading with a lease, and waiting for another's. */
#include "store/fetch.h"

#include <stdlib.h>

#include "store/keyspace/cursor.h"
#include "store/leases/lease.h"
#include "store/shard/lock.h"

void store_fetch(struct store_access *access, const struct store_key *key, struct fetch_request request,
                 struct fetch_answer *answer) {
    *answer = (struct fetch_answer){.state = FETCH_HIT};
    struct key_cursor cursor = cursor_look_up(access, key, request.look);
    bool found = cursor_record(&cursor) && record_type(cursor_record(&cursor)) == ITEM_STRING;
    if (!found && cursor_is_live(&cursor)) {
        answer->state = FETCH_WRONG_TYPE;
        return;
    }
    if (found) cursor_view(&cursor, request.look, &answer->item);
    if (found && record_is_compressed(cursor_record(&cursor)))
        found = cursor_decompress(access, key, &answer->item);
    if (request.look == STORE_READ) access_count(access, found ? COUNTER_HITS : COUNTER_MISSES);
    sampling_note_look(access, key, request.look, found ? &answer->item : NULL);
    if (found && !answer->item.stale &&
        answer->item.metadata.deadline_ms > time_add(access->now_ms, request.early_ms))
        return;

    if (!found && (request.only_if_found || answer->item.type == ITEM_UNREADABLE)) {
        answer->state = FETCH_REFUSED;
        return;
    }
    struct hook *hook = lease_find(access, key);
    if (hook) {
        answer->state = found ? FETCH_STALE : FETCH_BUSY;
        if (found) access_count(access, COUNTER_STAMPEDES_AVOIDED);
    } else if ((hook = lease_grant(access, key, request.lease_ms))) {
        answer->state = found ? FETCH_REFRESH : FETCH_MISS;
        answer->token = hook->token;
    } else {
        answer->state = found ? FETCH_STALE : FETCH_REFUSED;
        return;
    }
    answer->lease_deadline_ms = hook->lease_deadline_ms;
}

uint64_t store_lease_token(struct store_access *access, const struct store_key *key) {
    const struct hook *hook = lease_find(access, key);
    return hook ? hook->token : 0;
}

void store_amend_lease(struct store_access *access, const struct store_key *key, uint64_t token,
                       int64_t lease_ms) {
    struct hook *hook = lease_find(access, key);
    if (hook && token) hook->token = token;
    if (hook && lease_ms) lease_set_length(access, hook, lease_ms);
}

void store_release(struct store_access *access, const struct store_key *key) {
    struct hook *hook = hook_find(access, key);
    if (hook && hook->token) lease_pass_on(access, hook);
}

void store_release_prefix(struct store_access *access, unsigned database, struct bytes prefix) {
    for (unsigned stripe = 0; stripe < STORE_STRIPES; stripe++) {
        lock_stripe(access, stripe);
        leases_void_prefixed(access, stripe, (int)database, prefix);
        store_unlock(access);
    }
}

struct store_waiter *store_wait(struct store_access *access, const struct store_key *key, int64_t lease_ms,
                                void (*wake)(void *context), void *context) {
    struct store_waiter *waiter = malloc(sizeof *waiter + key->name.length);
    if (!waiter) return NULL;
    struct hook *hook = hook_find(access, key);
    *waiter = (struct store_waiter){
        .wake = wake,
        .context = context,
        .lease_ms = lease_ms,
        .next_look_ms = hook->lease_deadline_ms,
        .state = FETCH_BUSY,
        .key = {{waiter->name, key->name.length}, key->hash, key->database},
    };
    bytes_copy(waiter->name, key->name);
    list_append(&hook->waiters, &waiter->link);
    access->store->waiters++;
    return waiter;
}

void store_waiter_poll(struct store_access *access, struct store_waiter *waiter,
                       struct fetch_answer *answer) {
    store_lock(access, &waiter->key);
    const struct hook *hook = waiter->state == FETCH_BUSY ? lease_find(access, &waiter->key) : NULL;
    *answer = (struct fetch_answer){.state = waiter->state, .token = waiter->token};
    answer->item = (struct store_item){.value = waiter->value, .blob = waiter->blob};
    if (hook) answer->lease_deadline_ms = waiter->next_look_ms = hook->lease_deadline_ms;
    waiter->token = 0;
    store_unlock(access);
}

void store_waiter_defer(struct store_access *access, struct store_waiter *waiter) {
    store_lock(access, &waiter->key);
    waiter->deferred = true;
    store_unlock(access);
}

void store_waiter_end(struct store_access *access, struct store_waiter *waiter) {
    store_lock(access, &waiter->key);
    if (waiter->state == FETCH_BUSY) {
        list_remove(&waiter->link);
        access->store->waiters--;
    } else if (waiter->token && waiter->token == store_lease_token(access, &waiter->key)) {
        store_release(access, &waiter->key);
    }
    store_unlock(access);
    blob_release(waiter->blob);
    free(waiter);
}
