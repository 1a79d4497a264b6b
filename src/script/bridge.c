#include "script/bridge.h"

#include "base/log.h"
#include "base/number.h"
#include "base/units.h"
#include "base/version.h"
#include "script/convert.h"
#include "script/guard.h"

#define TABLE "redis" /* where the registry has it */

enum { MOST_LOGGED_BYTES = 900, HIGHEST_LOG_LEVEL = 3, ALL_REPLICATION = 3 };
enum {
    ARGUMENT_BYTES = sizeof(struct bytes) + NUMBER_MAX_DOUBLE_LENGTH,
    KEPT_SHARE = 32, /* between commands, a buffer keeps at most this fraction of script_memory */
};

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

/* Many arguments can be one Lua string, so the heap's limit does not bound them, and a command may copy each.
 * False after an error reply. */
static bool check_arguments(lua_State *state, size_t most_bytes, struct reply *reply) {
    int count = lua.gettop(state);
    size_t bytes = 0;
    for (int i = 1; i <= count; i++) {
        int type = lua.type(state, i);
        if (type != LUA_TSTRING && type != LUA_TNUMBER) {
            reply_error(reply, "ERR Command arguments must be strings or integers");
            return false;
        }
        bytes += ARGUMENT_BYTES + (type == LUA_TSTRING ? lua.objlen(state, i) : 0);
    }
    char limit[UNITS_TEXT_BYTES];
    if (count == 0) reply_error(reply, "ERR Please specify at least one argument for this redis lib call");
    if (bytes > most_bytes)
        reply_error(reply, "ERR not enough memory: the command's arguments take more than script_memory (%s)",
                    units_format_size(limit, most_bytes));
    return count > 0 && bytes <= most_bytes;
}

/* Numbers are spelled out in the room behind the arguments. */
static struct bytes *read_arguments(lua_State *state, struct buffer *room) {
    int count = lua.gettop(state);
    struct bytes *arguments = (void *)buffer_reserve(room, (size_t)count * ARGUMENT_BYTES);
    if (!arguments) guard_stop(guard_of(state), GUARD_NO_MEMORY);
    char *digits = (char *)(arguments + count);
    for (int i = 0; i < count; i++) {
        if (lua.type(state, i + 1) == LUA_TSTRING) {
            arguments[i] = stack_bytes(state, i + 1);
        } else {
            /* Negative zero goes as "0", since "-0" is no integer to a command. */
            lua_Number number = lua.tonumber(state, i + 1);
            arguments[i] = (struct bytes){digits, number_format_double(digits, number == 0 ? 0 : number)};
            digits += arguments[i].length;
        }
    }
    return arguments;
}

/* Hands the arguments to `callback` as a command. Pushes the reply, and tells whether it is an error. */
static bool pass_command(lua_State *state, struct bridge *bridge, bridge_callback *callback) {
    struct guard *guard = guard_of(state);
    size_t most_bytes = guard->limits.memory_bytes;
    struct reply reply = {.out = &bridge->reply, .framing = bridge->framing};
    guard->is_sheltered = true;
    buffer_clear(&bridge->reply);
    bridge->reply.limit = most_bytes;
    if (check_arguments(state, most_bytes, &reply))
        callback(bridge->context, read_arguments(state, &bridge->arguments), (size_t)lua.gettop(state),
                 &reply);
    if (bridge->reply.failed) guard_stop(guard, GUARD_MEMORY_LIMIT);
    guard->is_sheltered = false; /* what follows can raise a Lua error */
    guard_poll(guard);
    lua.settop(state, 0);
    struct bytes resp = buffer_contents(&bridge->reply);
    bool is_error = resp.data[0] == '-';
    convert_from_resp(state, resp);
    /* Beside its heap a script has one large buffer at a time: this one, cjson's, or its own reply. */
    guard->is_sheltered = true;
    bridge_trim(bridge, most_bytes / KEPT_SHARE);
    guard->is_sheltered = false;
    return is_error;
}

static int redis_call(lua_State *state) {
    struct bridge *bridge = bridge_of(state);
    return pass_command(state, bridge, bridge->run) ? lua.error(state) : 1;
}

static int redis_pcall(lua_State *state) {
    struct bridge *bridge = bridge_of(state);
    pass_command(state, bridge, bridge->run);
    return 1;
}

static int redis_acl_check_cmd(lua_State *state) {
    struct bridge *bridge = bridge_of(state);
    if (pass_command(state, bridge, bridge->check_rights)) return lua.error(state);
    lua.pushboolean(state, lua.tonumber(state, -1) != 0);
    return 1;
}

/* As in Redis outside its debugger, these two do nothing. */
static int redis_breakpoint(lua_State *state) {
    lua.pushboolean(state, false);
    return 1;
}

static int redis_debug(lua_State *state) {
    (void)state;
    return 0;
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

/* As in Redis, the first word of the text is the error's code, and a text of one word gets "ERR" before it.
 */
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

/* These two change nothing, because the change log always gets all of a script's effects. */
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
        {"acl_check_cmd", redis_acl_check_cmd},
        {"breakpoint", redis_breakpoint},
        {"debug", redis_debug},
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
