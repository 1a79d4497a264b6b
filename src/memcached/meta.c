/* The meta commands. A win (W) is a lease of the store, the same that FETCH takes. */
#include <inttypes.h>

#include "base/clock.h"
#include "memcached/items.h"
#include "protocol/memcached_words.h"
#include "store/fetch.h"

/* Rounded up, so that a value stored for 60 seconds shows 60. */
static int64_t ttl_seconds(const struct memcached_call *call, int64_t deadline_ms) {
    if (deadline_ms == STORE_NEVER) return -1;
    int64_t now_ms = memcached_now_ms(call);
    return deadline_ms <= now_ms ? 0 : (deadline_ms - now_ms - 1) / MS_PER_SECOND + 1;
}

/* `item` may be NULL. q hides only the outcome that is expected. */
static void answer_outcome(const struct memcached_call *call, enum memcached_outcome outcome,
                           const struct memcached_item *item) {
    static const char *const codes[] = {[OUTCOME_DONE] = "HD",
                                        [OUTCOME_NOT_STORED] = "NS",
                                        [OUTCOME_EXISTS] = "EX",
                                        [OUTCOME_NOT_FOUND] = "NF"};
    if (outcome >= COUNT_OF(codes)) {
        memcached_answer(call, memcached_error_of(outcome));
    } else if (outcome != OUTCOME_DONE || !memcached_has(call->request, 'q')) {
        memcached_reply_meta(call->out, call->request, codes[outcome], item);
    }
}

/* After a write: gives the item the CAS value that E names, or one for c to show. The write stands even if
 * the item has expired at once or there is no memory for that, and then it is 0. */
static uint64_t assign_cas(const struct memcached_call *call) {
    uint64_t wanted = memcached_has(call->request, 'E') ? call->request->new_cas : 0;
    uint64_t cas = 0;
    if (!wanted && !memcached_has(call->request, 'c')) return 0;
    return store_get_version(call->access, call->key, wanted, &cas) == STORE_OK ? cas : 0;
}

/* Flags take effect in their order. False unless the request has both. */
static bool comes_before(const struct memcached_request *request, char first, char second) {
    if (!memcached_has(request, first) || !memcached_has(request, second)) return false;
    struct bytes rest = request->rest;
    char letter = '\0';
    while (letter != first && letter != second) letter = memcached_take_word(&rest).data[0];
    return letter == first;
}

/* ---- mg ---- */

static int64_t touched_deadline_ms(const struct memcached_call *call) {
    return memcached_deadline_ms(call->request->exptime, memcached_now_ms(call));
}

/* A live item with less than this left is won. */
static int64_t early_ms(const struct memcached_call *call) {
    if (!memcached_has(call->request, 'R') || call->request->recache_exptime == 0) return 0;
    int64_t now_ms = memcached_now_ms(call);
    int64_t due_before_ms = memcached_deadline_ms(call->request->recache_exptime, now_ms);
    if (comes_before(call->request, 'T', 'R'))
        return touched_deadline_ms(call) < due_before_ms ? INT64_MAX : 0;
    return due_before_ms > now_ms ? due_before_ms - now_ms : 0;
}

static void fetch(const struct memcached_call *call, enum store_look look, struct fetch_answer *answer) {
    struct store_item item;
    bool is_live = store_get(call->access, call->key, STORE_PEEK, &item);
    if (memcached_has(call->request, 'T')) item.metadata.deadline_ms = touched_deadline_ms(call);
    struct fetch_request terms = {.lease_ms = memcached_lease_ms(call, is_live ? &item.metadata : NULL),
                                  .early_ms = early_ms(call),
                                  .look = look,
                                  .only_if_found = !memcached_has(call->request, 'N')};
    store_fetch(call->access, call->key, terms, answer);
}

/* False on a miss. N and R show that the client knows what to do with a value in its grace period. */
static bool look_up(const struct memcached_call *call, struct fetch_answer *answer) {
    const struct memcached_request *request = call->request;
    enum store_look look = memcached_has(request, 'u') ? STORE_PEEK : STORE_READ;
    if (memcached_has(request, 'N') || memcached_has(request, 'R')) {
        fetch(call, look, answer);
        return answer->state != FETCH_REFUSED && answer->state != FETCH_WRONG_TYPE;
    }
    answer->state = FETCH_HIT;
    if (!store_get(call->access, call->key, look, &answer->item)) return false;
    if (UNLIKELY(answer->item.stale)) {
        bool was_read = answer->item.was_read;
        fetch(call, STORE_PEEK, answer);
        answer->item.was_read = was_read;
    }
    return true;
}

/* Not if C shows that the client has it. */
static bool sends_value(const struct memcached_request *request, uint64_t cas) {
    return memcached_has(request, 'v') && !(memcached_has(request, 'C') && cas && cas == request->cas);
}

/* memcached would store an empty item here. This one is only shown, so no other client can take it for data.
 */
static void answer_placeholder(const struct memcached_call *call, const struct fetch_answer *answer) {
    const struct memcached_request *request = call->request;
    int64_t now_ms = memcached_now_ms(call);
    bool is_won = answer->state == FETCH_MISS;
    bool is_endless = memcached_has(request, 'N') && request->vivify_exptime == 0;
    struct memcached_item shown = {
        .cas = is_won && memcached_has(request, 'E') && request->new_cas ? request->new_cas : answer->token,
        .ttl_seconds = is_endless ? -1 : ttl_seconds(call, answer->lease_deadline_ms),
        .old_ttl_seconds = -1,
        .ttl_set_by = is_won ? 'N' : '\0',
        .was_read = !is_won,
        .is_won = is_won,
        .is_won_by_another = !is_won,
    };
    int64_t lease_ms = 0;
    if (is_won ? comes_before(request, 'N', 'T') : memcached_has(request, 'T')) {
        lease_ms = memcached_lease_ms_until(touched_deadline_ms(call), now_ms);
        if (!is_won || comes_before(request, 'N', 't')) shown.old_ttl_seconds = shown.ttl_seconds;
        shown.ttl_seconds = request->exptime ? ttl_seconds(call, now_ms + lease_ms) : -1;
        shown.ttl_set_by = 'T';
    }
    store_amend_lease(call->access, call->key, shown.cas, lease_ms);
    memcached_reply_meta(call->out, request, sends_value(request, shown.cas) ? "VA" : "HD", &shown);
}

static void answer_item(const struct memcached_call *call, struct fetch_answer *answer) {
    const struct memcached_request *request = call->request;
    struct store_item *item = &answer->item;
    bool is_live = item->metadata.deadline_ms > memcached_now_ms(call);
    bool touches = is_live && memcached_has(request, 'T');
    bool was_read = item->was_read;
    if (is_live && memcached_has(request, 'c') && memcached_ensure_cas(call, item) != OUTCOME_DONE) {
        answer_outcome(call, OUTCOME_NO_ROOM, NULL);
        return;
    }
    struct memcached_item shown = {
        .value = item->value,
        .blob = item->blob,
        .cas = is_live ? item->version : answer->token,
        .client_flags = item->metadata.flags,
        .was_read = was_read,
        .is_stale = item->stale || !is_live,
        .is_won = answer->state == FETCH_REFRESH,
        .is_won_by_another = answer->token && answer->state != FETCH_REFRESH,
    };
    shown.ttl_seconds = shown.old_ttl_seconds = ttl_seconds(call, item->metadata.deadline_ms);
    if (touches) {
        shown.ttl_seconds = ttl_seconds(call, touched_deadline_ms(call));
        shown.ttl_set_by = 'T';
    }
    memcached_reply_meta(call->out, request, sends_value(request, item->version) ? "VA" : "HD", &shown);
    if (UNLIKELY(call->out->failed)) {
        if (shown.is_won) store_release(call->access, call->key); /* the client will not learn of its win */
        return;
    }
    /* Last, because it may remove the item. With no memory for the new deadline the old one stays. */
    if (touches) (void)memcached_touch(call, item->metadata);
}

void memcached_meta_get(const struct memcached_call *call) {
    /* Asked first, because the view of the item lasts only until the next call to the store. */
    uint64_t standing_token = store_lease_token(call->access, call->key);
    struct fetch_answer answer;
    bool found = look_up(call, &answer);
    /* A client that asks for the CAS value and not for the value cannot take a win for data. */
    if (!found && standing_token && memcached_has(call->request, 'c') && !memcached_has(call->request, 'v')) {
        store_fetch(call->access, call->key, (struct fetch_request){.look = STORE_PEEK}, &answer);
        found = answer.state != FETCH_REFUSED;
    }
    if (answer.state != FETCH_MISS && answer.state != FETCH_REFRESH) answer.token = standing_token;
    if (memcached_has(call->request, 'T')) memcached_record_touch(call, found);
    if (!found) {
        if (!memcached_has(call->request, 'q')) memcached_reply_meta(call->out, call->request, "EN", NULL);
    } else if (answer.state == FETCH_MISS || answer.state == FETCH_BUSY) {
        answer_placeholder(call, &answer);
    } else {
        answer_item(call, &answer);
    }
}

/* ---- ms ---- */

void memcached_meta_set(const struct memcached_call *call) {
    enum memcached_outcome outcome = memcached_store(call);
    struct memcached_item shown = {.value = call->request->value};
    struct store_item item;
    if (outcome == OUTCOME_DONE) shown.cas = assign_cas(call);
    if (outcome == OUTCOME_DONE && memcached_has(call->request, 's') &&
        store_get(call->access, call->key, STORE_PEEK, &item))
        shown.value = item.value;
    answer_outcome(call, outcome, &shown);
}

/* ---- md ---- */

/* With I or x the item stays: marked as stale, emptied, or both. */
static enum memcached_outcome invalidate_or_empty(const struct memcached_call *call,
                                                  struct store_metadata metadata) {
    const struct memcached_request *request = call->request;
    enum store_result result = STORE_OK;
    if (memcached_has(request, 'x')) {
        metadata.flags = request->client_flags;
        result = store_put(call->access, call->key, bytes_of(""), metadata, CAUSE_SET);
    }
    if (result == STORE_OK && memcached_has(request, 'I')) result = store_invalidate(call->access, call->key);
    if (result != STORE_OK) return memcached_outcome_of(result);
    if (memcached_has(request, 'E')) assign_cas(call);
    return memcached_has(request, 'T') ? memcached_touch(call, metadata) : OUTCOME_DONE;
}

/* A win on a key with no live item counts as an item here, so that its winner can give it up. */
static enum memcached_outcome delete_item(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    struct store_item item;
    bool is_live = store_find(call->access, call->key, STORE_PEEK, &item);
    uint64_t cas = is_live ? item.version : store_lease_token(call->access, call->key);
    bool found = is_live || cas;
    if (memcached_has(request, 'C') && (!cas || cas != request->cas))
        return found ? OUTCOME_EXISTS : OUTCOME_NOT_FOUND;
    if (is_live && item.type == ITEM_STRING && (memcached_has(request, 'I') || memcached_has(request, 'x')))
        return invalidate_or_empty(call, item.metadata);
    if (!is_live && memcached_has(request, 'I')) {
        store_release(call->access, call->key);
    } else {
        store_delete(call->access, call->key);
    }
    return found ? OUTCOME_DONE : OUTCOME_NOT_FOUND;
}

void memcached_meta_delete(const struct memcached_call *call) {
    enum memcached_outcome outcome = delete_item(call);
    executor_count(call->executor,
                   outcome == OUTCOME_DONE ? SERVICE_MEMCACHED_DELETE_HITS : SERVICE_MEMCACHED_DELETE_MISSES,
                   1);
    answer_outcome(call, outcome, NULL);
}

/* ---- ma ---- */

void memcached_meta_count(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    struct memcached_counter counter;
    enum memcached_outcome outcome = memcached_count(call, &counter);
    if (outcome != OUTCOME_DONE) {
        answer_outcome(call, outcome, NULL);
        return;
    }
    int64_t old_deadline_ms = counter.old_deadline_ms;
    if (counter.is_new && comes_before(request, 'N', 't'))
        old_deadline_ms = memcached_deadline_ms(request->vivify_exptime, memcached_now_ms(call));
    struct memcached_item shown = {
        .value = bytes_of(counter.digits),
        .cas = assign_cas(call),
        .ttl_seconds = ttl_seconds(call, counter.metadata.deadline_ms),
        .old_ttl_seconds = ttl_seconds(call, old_deadline_ms),
        .ttl_set_by = memcached_has(request, 'T') ? 'T' : 'N',
    };
    if (!memcached_has(request, 'q'))
        memcached_reply_meta(call->out, request, memcached_has(request, 'v') ? "VA" : "HD", &shown);
}

/* ---- me ---- */

void memcached_meta_debug(const struct memcached_call *call) {
    const struct memcached_request *request = call->request;
    struct store_item item;
    if (!store_get(call->access, call->key, STORE_PEEK, &item)) {
        memcached_answer(call, "EN");
    } else if (memcached_ensure_cas(call, &item) != OUTCOME_DONE) {
        answer_outcome(call, OUTCOME_NO_ROOM, NULL);
    } else {
        buffer_append_text(call->out, "ME ");
        buffer_append_bytes(call->out, memcached_has(request, 'b') ? request->encoded_key : request->key);
        buffer_printf(call->out, " exp=%" PRId64 " cas=%" PRIu64 " fetch=%s size=%zu\r\n",
                      ttl_seconds(call, item.metadata.deadline_ms), item.version,
                      item.was_read ? "yes" : "no", item.footprint);
    }
}
