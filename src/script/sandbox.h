/* Runs scripts in one Lua state, for one thread at a time. The state only holds what can be made again, so it
 * is thrown away when it has grown large, or when the guard had to stop a script. */
#pragma once

#include "script/bridge.h"
#include "script/cache.h"
#include "script/guard.h"

struct sandbox {
    struct guard guard;
    struct bridge bridge;
    lua_State *state;    /* NULL until it is needed */
    uint64_t generation; /* rises each time that the state is thrown away */
    int error_line;
    _Atomic size_t idle_bytes; /* the heap's size after the last script, for any thread to read */
};

struct sandbox_job {
    struct lua_script *script;
    struct guard_limits limits;
    int64_t now_ns;
    struct reply *reply;
    /* The rest is for sandbox_run. */
    const struct bytes *arguments; /* KEYS, and then ARGV */
    size_t key_count, count;
    bridge_callback *run_command, *check_rights;
    void *context;
    bool mimics_redis; /* the client is on redis_port */
};

/* library_load comes before any job. */
void sandbox_init(struct sandbox *sandbox);

/* Frees the Lua state and the buffers. The sandbox can be used again. */
void sandbox_clear(struct sandbox *sandbox);

/* Reads the script's flags and compiles it. Replies only with an error, and then returns false. */
bool sandbox_compile(struct sandbox *sandbox, const struct sandbox_job *job);

/* Lets go of the script's compiled form. */
void sandbox_forget(struct sandbox *sandbox, const struct lua_script *script);

/* Replies with the script's result or its error. */
void sandbox_run(struct sandbox *sandbox, const struct sandbox_job *job);
