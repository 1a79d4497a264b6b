/* The classic commands that change one item. */
#include "memcached/items.h"

static void answer_outcome(const struct memcached_call *call, enum memcached_outcome outcome,
                           const char *done) {
    switch (outcome) {
    case OUTCOME_DONE:
        memcached_answer(call, done);
        break;
    case OUTCOME_NOT_STORED:
        memcached_answer(call, "NOT_STORED");
        break;
    case OUTCOME_EXISTS:
        memcached_answer(call, "EXISTS");
        break;
    case OUTCOME_NOT_FOUND:
        memcached_answer(call, "NOT_FOUND");
        break;
    default:
        memcached_answer(call, memcached_error_of(outcome));
    }
}

void memcached_classic_store(const struct memcached_call *call) {
    enum memcached_outcome outcome = memcached_store(call);
    if (LIKELY(outcome == OUTCOME_DONE)) {
        memcached_answer(call, "STORED");
    } else {
        answer_outcome(call, outcome, "");
    }
}

void memcached_classic_delete(const struct memcached_call *call) {
    answer_outcome(call, memcached_delete(call), "DELETED");
}

void memcached_classic_count(const struct memcached_call *call) {
    struct memcached_counter counter;
    answer_outcome(call, memcached_count(call, &counter), counter.digits);
}

void memcached_classic_touch(const struct memcached_call *call) {
    struct store_item item;
    bool found = store_find(call->access, call->key, STORE_TOUCH, &item) && item.type == ITEM_STRING;
    memcached_record_touch(call, found);
    answer_outcome(call, found ? memcached_touch(call, item.metadata) : OUTCOME_NOT_FOUND, "TOUCHED");
}
