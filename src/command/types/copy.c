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
