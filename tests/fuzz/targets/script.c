/* An input is a Lua script. Its length picks the framing, and its commands only echo their arguments. */
#include <stdlib.h>

#include "../fuzz.h"
#include "base/clock.h"
#include "base/number.h"
#include "script/sandbox.h"

/* What it reports must be the same after any script. */
#define PROBE                                                                                                \
    "local seen = {} for _, library in ipairs{_G, redis, string, table, math, bit, cjson, cmsgpack, "        \
    "struct, os} do "                                                                                        \
    "local n = 0 for _ in pairs(library) do n = n + 1 end seen[#seen + 1] = n .. #library end "              \
    "return {seen, ('x'):rep(2), cjson.encode{{1 / 3}}, redis.call('_'), #KEYS, getmetatable(1) or 0}"

/* The first letter of the name picks the type of the reply. */
static void echo(void *context, const struct bytes *arguments, size_t count, struct reply *reply) {
    (void)context;
    struct bytes last = arguments[count - 1];
    switch (arguments[0].length ? arguments[0].data[0] : 0) {
    case '+':
        reply_ok(reply);
        return;
    case '-':
        reply_error(reply, "ERR %.*s", (int)last.length, last.data);
        return;
    case ':':
        reply_integer(reply, (int64_t)last.length - 1);
        return;
    case ',':
        reply_double(reply, bytes_of(last.length % 2 ? "-1.5e-7" : "inf"));
        return;
    case '(':
        reply_big_number(reply, last);
        return;
    case '#':
        reply_boolean(reply, count % 2);
        return;
    case '=':
        reply_text(reply, last);
        return;
    case '_':
        reply_null(reply);
        return;
    case '~':
        reply_set(reply, count);
        break;
    case '%':
        reply_map(reply, count);
        break;
    default:
        reply_array(reply, count);
    }
    for (size_t i = 0; i < count; i++) {
        reply_string(reply, arguments[i]);
        if (bytes_start_with(arguments[0], bytes_of("%"))) reply_null_array(reply);
    }
}

static void run(struct sandbox *sandbox, struct lua_script *script, enum framing framing,
                struct buffer *out) {
    struct bytes arguments[] = {bytes_of("key"), bytes_of("12"), bytes_of("[1,{\"a\":null}]")};
    struct reply reply = {.out = out, .framing = framing};
    struct sandbox_job job = {.script = script,
                              .now_ns = clock_monotonic_ns(),
                              .reply = &reply,
                              .arguments = arguments,
                              .key_count = 1,
                              .count = COUNT_OF(arguments),
                              .run_command = echo,
                              .check_rights = echo};
    buffer_clear(out);
    sandbox_run(sandbox, &job);
    REQUIRE(!out->failed && reply.depth == 0);
}

static void require_one_resp_value(struct bytes reply) {
    const char *at = reply.data, *end = at + reply.length;
    for (int64_t missing = 1; missing > 0; missing--) {
        const char *line_end = memchr(at, '\n', (size_t)(end - at));
        REQUIRE(line_end && line_end - at >= 2 && line_end[-1] == '\r');
        char type = *at;
        int64_t count = -1;
        if (strchr("$=*~%:", type))
            REQUIRE(number_parse((struct bytes){at + 1, (size_t)(line_end - at) - 2}, &count));
        at = line_end + 1;
        if (count < 0 || type == ':') continue;
        if (type == '$' || type == '=') {
            REQUIRE(count + 2 <= end - at);
            at += count + 2;
        } else {
            missing += type == '%' ? 2 * count : count;
        }
    }
    REQUIRE(at == end);
}

/* As in the daemon, one sandbox runs script after script. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static struct sandbox sandbox;
    static struct lua_script *probe;
    static struct buffer clean, out;
    if (!probe) {
        fuzz_load_lua();
        sandbox_init(&sandbox);
        probe = script_create(bytes_of(PROBE));
        run(&sandbox, probe, FRAMING_RESP3, &clean);
        REQUIRE(buffer_contents(&clean).data[0] == '*');
    }
    enum framing framing = (enum framing)(size % (FRAMING_RESP3 + 1));
    struct lua_script *script = script_create((struct bytes){(const char *)data, size});
    run(&sandbox, script, framing, &out);
    free(script);
    struct bytes reply = buffer_contents(&out);
    if (framing == FRAMING_LINE) {
        REQUIRE(memchr(reply.data, '\n', reply.length) == reply.data + reply.length - 1);
    } else {
        require_one_resp_value(reply);
    }
    run(&sandbox, probe, FRAMING_RESP3, &out);
    REQUIRE(bytes_equal(buffer_contents(&out), buffer_contents(&clean)));
    return 0;
}
