/* The `redis` table: a script's way to commands. */
#pragma once

#include "protocol/reply.h"
#include "script/library.h"

/* Gets a command, and writes one reply. The guard does not interrupt a callback. */
typedef void bridge_callback(void *context, const struct bytes *arguments, size_t count, struct reply *reply);

struct bridge {
    bridge_callback *run;
    bridge_callback *check_rights; /* replies 1 if the client may run the command, and else 0 */
    void *context;
    enum framing framing; /* of the replies that the script gets */
    bool mimics_redis;    /* the table has the version of redis_port */
    struct buffer arguments, reply;
};

/* Pushes the table. */
void bridge_open(lua_State *state, struct bridge *bridge);

/* Gives the table the version that INFO tells on the client's port. */
void bridge_set_version(lua_State *state, struct bridge *bridge, bool mimics_redis);

/* Frees the buffers, if they are larger than `kept_bytes`. */
void bridge_trim(struct bridge *bridge, size_t kept_bytes);
