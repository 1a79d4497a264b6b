#include "script/bridge.h"

#include "base/log.h"
#include "base/number.h"
#include "base/version.h"
#include "script/convert.h"
#include "script/guard.h"

#define TABLE "redis" /* where the registry has it */

enum { MOST_LOGGED_BYTES = 900, HIGHEST_LOG_LEVEL = 3, ALL_REPLICATION = 3 };

static struct bridge *bridge_of(lua_State *state) {
    return *(struct bridge **)lua.touserdata(state, lua_upvalueindex(1));
}

static int push_error(lua_State *state, const char *text) {
    lua.pushstring(state, text);
    stack_wrap(state, "err");
    return 1;
}

static int raise_error(lua_State *state, const char *text) {
    push_error(state, text);
    return lua.error(state);
}

/* False if one is neither a string nor a number. Numbers are spelled in the room behind the arguments. */
static bool read_arguments(lua_State *state, struct bytes *arguments, int count) {
    char *digits = (char *)(arguments + count);
    for (int i = 0; i < count; i++) {
        int type = lua.type(state, i + 1);
        if (type == LUA_TSTRING) {
            arguments[i] = stack_bytes(state, i + 1);
        } else if (type == LUA_TNUMBER) {
            arguments[i] = (struct bytes){digits, number_format_double(digits, lua.tonumber(state, i + 1))};
            digits += arguments[i].length;
        } else {
            return false;
        }
    }
    return true;
}

/* Pushes the reply, and tells whether it is an error. */
static bool run_command(lua_State *state) {
    struct bridge *bridge = bridge_of(state);
    struct guard *guard = guard_of(state);
    int count = lua.gettop(state);
    struct reply reply = {.out = &bridge->reply, .framing = bridge->framing};
    guard->is_sheltered = true;
    buffer_clear(&bridge->reply);
    bridge->reply.limit = guard->limits.memory_bytes;
    struct bytes *arguments = (void *)buffer_reserve(
        &bridge->arguments, (size_t)count * (sizeof *arguments + NUMBER_MAX_DOUBLE_LENGTH));
    if (count == 0) {
        reply_error(&reply, "ERR Please specify at least one argument for this redis lib call");
    } else if (!arguments) {
        guard_stop(guard, GUARD_NO_MEMORY);
    } else if (!read_arguments(state, arguments, count)) {
        reply_error(&reply, "ERR Command arguments must be strings or integers");
    } else {
        bridge->run(bridge->context, arguments, (size_t)count, &reply);
    }
    if (bridge->reply.failed) guard_stop(guard, GUARD_MEMORY_LIMIT);
    guard->is_sheltered = false; /* what follows can raise a Lua error */
    guard_poll(guard);
    lua.settop(state, 0);
    struct bytes resp = buffer_contents(&bridge->reply);
    convert_from_resp(state, resp);
    return resp.data[0] == '-';
}

static int redis_call(lua_State *state) {
    return run_command(state) ? lua.error(state) : 1;
}

static int redis_pcall(lua_State *state) {
    run_command(state);
    return 1;
}

static int reply_table(lua_State *state, const char *field) {
    if (lua.gettop(state) != 1 || lua.type(state, 1) != LUA_TSTRING)
        return push_error(state, "ERR wrong number or type of arguments");
    stack_wrap(state, field);
    return 1;
}

static int redis_status_reply(lua_State *state) {
    return reply_table(state, "ok");
}

/* The first of several words is the error's code. A single one gets "ERR". */
static int redis_error_reply(lua_State *state) {
    if (lua.gettop(state) == 1 && lua.type(state, 1) == LUA_TSTRING) {
        const char *text = stack_bytes(state, 1).data;
        text += text[0] == '-';
        size_t length = strlen(text);
        while (length && (text[length - 1] == '\r' || text[length - 1] == '\n')) length--;
        lua.pushstring(state, strchr(text, ' ') ? "" : "ERR ");
        lua.pushlstring(state, text, length);
        lua.concat(state, 2);
        lua.replace(state, 1);
    }
    return reply_table(state, "err");
}

static int redis_sha1hex(lua_State *state) {
    if (lua.gettop(state) != 1) return raise_error(state, "ERR wrong number of arguments");
    struct bytes text = stack_bytes(state, 1);
    char digits[SHA1_DIGITS + 1];
    library_sha1(text.data ? text : bytes_of(""), digits);
    lua.pushstring(state, digits);
    return 1;
}

static int redis_log(lua_State *state) {
    static const enum log_level levels[] = {LOG_LEVEL_DEBUG, LOG_LEVEL_DEBUG, LOG_LEVEL_INFO,
                                            LOG_LEVEL_WARNING};
    int count = lua.gettop(state);
    if (count < 2) return raise_error(state, "ERR redis.log() requires two arguments or more.");
    if (!lua.isnumber(state, 1))
        return raise_error(state, "ERR First argument must be a number (log level).");
    lua_Number level = lua.tonumber(state, 1);
    if (!(level >= 0 && level <= HIGHEST_LOG_LEVEL)) return raise_error(state, "ERR Invalid log level.");
    char line[MOST_LOGGED_BYTES];
    size_t length = 0;
    for (int i = 2; i <= count && length < sizeof line; i++) {
        struct bytes word = stack_bytes(state, i);
        if (!word.data) continue;
        line[length++] = ' ';
        for (size_t at = 0; at < word.length && length < sizeof line; at++)
            line[length++] = (char)((unsigned char)word.data[at] < ' ' ? ' ' : word.data[at]);
    }
    struct guard *guard = guard_of(state);
    guard->is_sheltered = true;
    log_with_quota(LOG_LARGE_QUOTA, levels[(int)level], "script:%.*s", (int)length, line);
    guard->is_sheltered = false;
    return 0;
}

static int redis_setresp(lua_State *state) {
    if (lua.gettop(state) != 1) return raise_error(state, "ERR redis.setresp() requires one argument.");
    lua_Number version = lua.tonumber(state, 1);
    if (version != 2 && version != 3) return raise_error(state, "ERR RESP version must be 2 or 3.");
    bridge_of(state)->framing = version == 2 ? FRAMING_RESP2 : FRAMING_RESP3;
    return 0;
}

/* The journal always gets a script's effects, and all of them. */
static int redis_replicate_commands(lua_State *state) {
    lua.pushboolean(state, true);
    return 1;
}

static int redis_set_repl(lua_State *state) {
    lua_Number flags = lua.tonumber(state, 1);
    if (lua.gettop(state) == 1 && flags >= 0 && flags <= ALL_REPLICATION) return 0;
    return raise_error(state,
                       "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.");
}

/* "7.0.1" is 0x070001. */
static unsigned version_number(const char *version) {
    unsigned number = 0, part = 0;
    for (const char *at = version; *at; at++) {
        if (*at == '.') number = (number | part) << 8;
        part = *at == '.' ? 0 : part * 10 + (unsigned)(*at - '0');
    }
    return number | part;
}

void bridge_set_version(lua_State *state, struct bridge *bridge, bool mimics_redis) {
    const char *version = mimics_redis ? MAYFLY_REDIS_PORT_VERSION : MAYFLY_REDIS_VERSION;
    lua.getfield(state, LUA_REGISTRYINDEX, TABLE);
    lua.pushstring(state, version);
    lua.setfield(state, -2, "REDIS_VERSION");
    lua.pushnumber(state, version_number(version));
    lua.setfield(state, -2, "REDIS_VERSION_NUM");
    stack_pop(state, 1);
    bridge->mimics_redis = mimics_redis;
}

void bridge_open(lua_State *state, struct bridge *bridge) {
    static const luaL_Reg functions[] = {
        {"call", redis_call},
        {"pcall", redis_pcall},
        {"status_reply", redis_status_reply},
        {"error_reply", redis_error_reply},
        {"sha1hex", redis_sha1hex},
        {"log", redis_log},
        {"setresp", redis_setresp},
        {"replicate_commands", redis_replicate_commands},
        {"set_repl", redis_set_repl},
    };
    const struct {
        const char *name;
        unsigned value;
    } constants[] = {
        {"LOG_DEBUG", 0},
        {"LOG_VERBOSE", 1},
        {"LOG_NOTICE", 2},
        {"LOG_WARNING", HIGHEST_LOG_LEVEL},
        {"REPL_NONE", 0},
        {"REPL_AOF", 1},
        {"REPL_REPLICA", 2},
        {"REPL_SLAVE", 2},
        {"REPL_ALL", ALL_REPLICATION},
    };
    lua.createtable(state, 0, 0);
    for (size_t i = 0; i < COUNT_OF(functions); i++) {
        *(struct bridge **)lua.newuserdata(state, sizeof(struct bridge *)) = bridge;
        lua.pushcclosure(state, functions[i].func, 1);
        lua.setfield(state, -2, functions[i].name);
    }
    for (size_t i = 0; i < COUNT_OF(constants); i++) {
        lua.pushnumber(state, constants[i].value);
        lua.setfield(state, -2, constants[i].name);
    }
    lua.pushvalue(state, -1);
    lua.setfield(state, LUA_REGISTRYINDEX, TABLE);
    bridge_set_version(state, bridge, false);
}

void bridge_trim(struct bridge *bridge, size_t kept_bytes) {
    if (bridge->arguments.capacity > kept_bytes) buffer_free(&bridge->arguments);
    if (bridge->reply.capacity > kept_bytes) buffer_free(&bridge->reply);
}
