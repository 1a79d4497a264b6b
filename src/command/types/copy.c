/* COPY and MOVE, whose destination may lie in another database than the session's. */
#include "command/types/handlers.h"

/* The index of the argument that names the destination's database, or 0 if none does. */
static size_t find_database_argument(const struct call *call) {
    if (call->command->keys.last == 1) return 2; /* MOVE key db */
    size_t found = 0;
    for (size_t i = 3; i + 1 < call->count; i++)
        if (call_has_word(call, i, "db")) found = ++i;
    return found;
}

struct store_key copy_destination(const struct call *call) {
    size_t index = find_database_argument(call);
    int64_t database = 0;
    if (!index || !number_parse(call->arguments[index], &database) || database < 0 ||
        database >= STORE_DATABASES)
        database = session_database(call->session);
    return store_key(call->access, (unsigned)database, call->arguments[call->command->keys.last]);
}

static bool check_database(const struct call *call, size_t index) {
    int64_t database = 0;
    return call_integer(call, index, &database) &&
           call_require(call, database >= 0 && database < STORE_DATABASES, "DB index is out of range");
}

static bool check_keys_differ(const struct call *call) {
    const struct store_key *keys = call->keys;
    return call_require(call,
                        keys[0].database != keys[1].database || !bytes_equal(keys[0].name, keys[1].name),
                        "source and destination objects are the same");
}

static bool is_present(const struct call *call, size_t key, enum store_look look) {
    struct store_item item;
    return store_find(call->access, &call->keys[key], look, &item);
}

void command_copy(struct call *call) {
    bool replaces = false;
    for (size_t i = 3; i < call->count; i++) {
        if (call_has_word(call, i, "replace")) {
            replaces = true;
        } else if (!call_has_word(call, i, "db") || i + 1 == call->count) {
            call_fail_syntax(call, i);
            return;
        } else if (!check_database(call, ++i)) {
            return;
        }
    }
    if (!check_keys_differ(call)) return;
    if (!is_present(call, 0, STORE_READ) || (!replaces && is_present(call, 1, STORE_PEEK))) {
        reply_integer(call->reply, 0);
    } else if (call_check_stored(call, store_copy(call->access, &call->keys[0], &call->keys[1]))) {
        reply_integer(call->reply, 1);
    }
}

void command_move(struct call *call) {
    if (!check_database(call, 2) || !check_keys_differ(call)) return;
    if (!is_present(call, 0, STORE_PEEK) || is_present(call, 1, STORE_PEEK)) {
        reply_integer(call->reply, 0);
    } else if (call_check_stored(call, store_rename(call->access, &call->keys[0], &call->keys[1]))) {
        reply_integer(call->reply, 1);
    }
}
