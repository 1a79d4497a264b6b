/* Commands on keys, whatever their values. */
#include "command/types/handlers.h"

void command_del(struct call *call) {
    int64_t removed = 0;
    for (size_t i = 0; i < call->key_count; i++) removed += store_delete(call->access, &call->keys[i]);
    reply_integer(call->reply, removed);
}

static bool exists(const struct call *call, size_t key, enum store_look look) {
    struct store_item item;
    return store_find(call->access, &call->keys[key], look, &item);
}

static void reply_count_present(const struct call *call, enum store_look look) {
    int64_t present = 0;
    for (size_t i = 0; i < call->key_count; i++) present += exists(call, i, look);
    reply_integer(call->reply, present);
}

void command_exists(struct call *call) {
    reply_count_present(call, STORE_PEEK);
}

void command_touch(struct call *call) {
    reply_count_present(call, STORE_TOUCH);
}

void command_type(struct call *call) {
    struct store_item item;
    bool found = store_find(call->access, call->keys, STORE_PEEK, &item);
    reply_status(call->reply, found ? item_type_name(item.type) : "none");
}

void command_rename(struct call *call) {
    enum store_result result = STORE_MISSING;
    if (exists(call, 0, STORE_PEEK))
        result = bytes_equal(call->keys[0].name, call->keys[1].name)
                     ? STORE_OK
                     : store_rename(call->access, &call->keys[0], &call->keys[1]);
    if (call_check_stored(call, result)) reply_ok(call->reply);
}

void command_renamenx(struct call *call) {
    if (exists(call, 0, STORE_PEEK) && exists(call, 1, STORE_PEEK)) {
        reply_integer(call->reply, 0);
    } else if (call_check_stored(call, store_rename(call->access, &call->keys[0], &call->keys[1]))) {
        reply_integer(call->reply, 1);
    }
}

static enum store_visit reply_key(void *reply, const struct store_item *item) {
    reply_string(reply, item->key);
    return STORE_KEEP;
}

void command_randomkey(struct call *call) {
    if (!store_visit_random(call->access, session_database(call->session), reply_key, call->reply))
        reply_null(call->reply);
}

void command_dbsize(struct call *call) {
    struct store_stats stats;
    store_lock_all(call->access); /* otherwise the count could include half of another thread's step */
    store_get_stats(call->access, &stats);
    store_unlock(call->access);
    reply_integer(call->reply, (int64_t)stats.database_items[session_database(call->session)]);
}

static void flush(const struct call *call, int database) {
    if (call->count > 2 ||
        (call->count == 2 && !call_has_word(call, 1, "sync") && !call_has_word(call, 1, "async"))) {
        call_fail_syntax(call, call->count - 1);
        return;
    }
    store_clear(call->access, database);
    if (call->count == 2 && call_has_word(call, 1, "async")) {
        reply_ok(call->reply);
    } else {
        call_reply_ok_when_settled(call);
    }
}

void command_flushdb(struct call *call) {
    flush(call, (int)session_database(call->session));
}

void command_flushall(struct call *call) {
    flush(call, STORE_ALL_DATABASES);
}

void command_memory_usage(struct call *call) {
    for (size_t i = 3; i < call->count; i += 2) {
        int64_t samples = 0;
        bool well_formed = call_has_word(call, i, "samples") && i + 1 < call->count;
        if (well_formed && !call_integer(call, i + 1, &samples)) return;
        if (well_formed && samples >= 0) continue;
        call_fail_syntax(call, i);
        return;
    }
    struct store_item item;
    if (store_find(call->access, call->keys, STORE_PEEK, &item)) {
        reply_integer(call->reply, (int64_t)item.footprint);
    } else {
        reply_null(call->reply);
    }
}
