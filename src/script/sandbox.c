#include "script/sandbox.h"

#include <stdio.h>

#include "base/arithmetic.h"
#include "base/log.h"
#include "base/units.h"
#include "script/convert.h"
#include "script/globals.h"
#include "script/json.h"
#include "script/source.h"

#define CHUNK_NAME "@user_script"

enum { KEPT_STATE_BYTES = 8 << 20, KEPT_BUFFER_BYTES = 256 << 10, MOST_ERROR_BYTES = 900 };

/* What stays at the bottom of the state's stack. */
enum { GLOBALS = 1, KEYS_NAME, ARGV_NAME, ERROR_HANDLER };

struct attempt {
    struct sandbox *sandbox;
    const struct sandbox_job *job;
    bool is_compiled;
};

/* Notes the line that failed, while the stack still shows it. */
static int on_error(lua_State *state) {
    struct sandbox *sandbox = CONTAINER_OF(guard_of(state), struct sandbox, guard);
    lua_Debug frame;
    for (int level = 1; sandbox->error_line <= 0 && lua.getstack(state, level, &frame); level++)
        if (lua.getinfo(state, "Sl", &frame) && strcmp(frame.source, CHUNK_NAME) == 0)
            sandbox->error_line = frame.currentline;
    return 1;
}

static void open_state(struct sandbox *sandbox) {
    lua_State *state = sandbox->state = guard_create_state(&sandbox->guard);
    globals_open(state, &sandbox->bridge);
    lua.pushstring(state, "KEYS");
    lua.pushstring(state, "ARGV");
    lua.pushcclosure(state, on_error, 0);
}

void sandbox_init(struct sandbox *sandbox) {
    *sandbox = (struct sandbox){.generation = 1};
    script_heap_init(&sandbox->guard.heap);
}

void sandbox_clear(struct sandbox *sandbox) {
    bridge_trim(&sandbox->bridge, 0);
    json_free_buffers();
    script_heap_clear(&sandbox->guard.heap);
    sandbox->state = NULL;
    sandbox->generation++;
    sandbox->idle_bytes = 0;
}

static void compile(void *context) {
    struct attempt *attempt = context;
    struct sandbox *sandbox = attempt->sandbox;
    struct lua_script *script = attempt->job->script;
    struct bytes text = script->text;
    struct failure failure;
    if (!sandbox->state) open_state(sandbox);
    if (!source_take_shebang(&text, &script->is_read_only, &failure)) {
        /* `failure` has the reason. */
    } else if (source_compile(sandbox->state, text, CHUNK_NAME)) {
        script->function = luaL.ref(sandbox->state, LUA_REGISTRYINDEX);
        script->generation = sandbox->generation;
        attempt->is_compiled = true;
        return;
    } else {
        failure_set(&failure, "ERR Error compiling script (new function): %s",
                    stack_bytes(sandbox->state, -1).data);
        stack_pop(sandbox->state, 1);
    }
    sandbox->guard.is_sheltered = true;
    reply_error(attempt->job->reply, "%s", failure.text);
}

static void set_array(lua_State *state, int name, const struct bytes *words, size_t count) {
    lua.pushvalue(state, name);
    lua.createtable(state, (int)count, 0);
    for (size_t i = 0; i < count; i++) {
        stack_push_bytes(state, words[i]);
        lua.rawseti(state, -2, (int)i + 1);
    }
    lua.rawset(state, GLOBALS);
}

static void reply_with_error(const struct sandbox *sandbox, const struct sandbox_job *job) {
    lua_State *state = sandbox->state;
    int type = lua.type(state, -1);
    bool has_code = type == LUA_TTABLE && stack_push_field(state, lua.gettop(state), "err", LUA_TSTRING);
    const char *text = stack_bytes(state, -1).data;
    if (type == LUA_TBOOLEAN) text = lua.toboolean(state, -1) ? "true" : "false";
    if (!text) text = type == LUA_TNIL ? "nil" : "unknown error";
    char place[sizeof ", on " CHUNK_NAME ":2147483647."] = "";
    /* After `return f()` LuaJIT keeps no frame of the script, but a script of one line needs none. */
    bool has_one_line = !memchr(job->script->text.data, '\n', job->script->text.length);
    int line = has_one_line ? 1 : sandbox->error_line;
    if (line > 0) snprintf(place, sizeof place, ", on %s:%d.", CHUNK_NAME, line);
    reply_error(job->reply, "%s%.*s script: %s%s", has_code ? "" : "ERR ", MOST_ERROR_BYTES, text,
                job->script->digest, place);
    lua.settop(state, ERROR_HANDLER);
}

static void run(void *context) {
    struct attempt *attempt = context;
    struct sandbox *sandbox = attempt->sandbox;
    const struct sandbox_job *job = attempt->job;
    if (UNLIKELY(job->script->generation != sandbox->generation)) {
        compile(attempt);
        if (!attempt->is_compiled) return;
    }
    lua_State *state = sandbox->state;
    if (UNLIKELY(sandbox->guard.leftovers)) globals_reset(state);
    set_array(state, KEYS_NAME, job->arguments, job->key_count);
    set_array(state, ARGV_NAME, job->arguments + job->key_count, job->count - job->key_count);
    if (UNLIKELY(sandbox->bridge.mimics_redis != job->mimics_redis))
        bridge_set_version(state, &sandbox->bridge, job->mimics_redis);
    sandbox->bridge.run = job->run_command;
    sandbox->bridge.check_rights = job->check_rights;
    sandbox->bridge.context = job->context;
    sandbox->bridge.framing = FRAMING_RESP2;
    sandbox->error_line = 0;
    lua.rawgeti(state, LUA_REGISTRYINDEX, job->script->function);
    int status = lua.pcall(state, 0, 1, ERROR_HANDLER);
    sandbox->guard.is_sheltered = true;
    if (LIKELY(status == 0)) {
        convert_to_reply(state, sandbox->bridge.framing, job->reply);
    } else {
        reply_with_error(sandbox, job);
    }
}

static void reply_with_verdict(const struct sandbox_job *job, enum guard_verdict verdict) {
    static const char *const errors[] = {
        [GUARD_KILLED] = "ERR Script killed by user with SCRIPT KILL",
        [GUARD_SHUTDOWN] = "ERR the script was stopped, because the server is shutting down",
        [GUARD_NO_MEMORY] = "OOM the system has no memory left for this script",
        [GUARD_TOO_DEEP] = "ERR C stack overflow: the script's calls nest too deeply",
        [GUARD_FOREIGN_NUMBER] =
            "ERR Error compiling script: malformed number; Lua 5.1 has no suffix LL, ULL or i",
        [GUARD_BROKEN] = "ERR LuaJIT failed outside the script",
    };
    char limit[UNITS_TEXT_BYTES];
    const char *digest = job->script->digest;
    if (verdict == GUARD_TIMEOUT) {
        reply_error(job->reply,
                    "ERR the script timed out: it ran longer than script_timeout (%s). script: %s",
                    units_format_duration(limit, job->limits.timeout_ms), digest);
    } else if (verdict == GUARD_MEMORY_LIMIT) {
        reply_error(job->reply,
                    "ERR not enough memory: the script needs more than script_memory (%s). script: %s",
                    units_format_size(limit, job->limits.memory_bytes), digest);
    } else if (verdict == GUARD_WRITE_LIMIT) {
        reply_error(job->reply,
                    "ERR the script has written %zu MiB, the limit for one step of the journal. script: %s",
                    job->limits.write_bytes >> 20, digest);
    } else {
        reply_error(job->reply, "%s. script: %s", errors[verdict], digest);
    }
}

static bool attempt_job(struct sandbox *sandbox, const struct sandbox_job *job, void (*work)(void *attempt)) {
    size_t kept_bytes = size_min(KEPT_STATE_BYTES, job->limits.memory_bytes / 4);
    if (UNLIKELY(sandbox->guard.heap.bytes > kept_bytes)) sandbox_clear(sandbox); /* the limit was lowered */
    struct attempt attempt = {.sandbox = sandbox, .job = job};
    struct reply_mark mark = reply_mark(job->reply);
    enum guard_verdict verdict = guard_run(&sandbox->guard, job->limits, job->now_ns, work, &attempt);
    if (UNLIKELY(verdict != GUARD_PASSED)) {
        reply_rewind(job->reply, &mark);
        reply_with_verdict(job, verdict);
        if (verdict == GUARD_SHUTDOWN && (sandbox->guard.has_written || job->limits.is_in_exec))
            log_warning("the shutdown stopped script %s, which %s", job->script->digest,
                        job->limits.is_in_exec ? "was part of an EXEC; the rest of that transaction is kept"
                                               : "had written; its writes so far are kept");
    }
    if (UNLIKELY(verdict != GUARD_PASSED || sandbox->guard.heap.peak_bytes > kept_bytes))
        sandbox_clear(sandbox);
    bridge_trim(&sandbox->bridge, KEPT_BUFFER_BYTES);
    atomic_store_explicit(&sandbox->idle_bytes, sandbox->guard.heap.bytes, memory_order_relaxed);
    return verdict == GUARD_PASSED && attempt.is_compiled;
}

bool sandbox_compile(struct sandbox *sandbox, const struct sandbox_job *job) {
    return attempt_job(sandbox, job, compile);
}

/* luaL_unref may allocate, and would need the guard. Emptying the slot is enough for luaL_ref to reuse it. */
void sandbox_forget(struct sandbox *sandbox, const struct lua_script *script) {
    if (script->generation != sandbox->generation) return;
    lua.pushnil(sandbox->state);
    lua.rawseti(sandbox->state, LUA_REGISTRYINDEX, script->function);
}

void sandbox_run(struct sandbox *sandbox, const struct sandbox_job *job) {
    attempt_job(sandbox, job, run);
}
