#include "script/source.h"

#include "base/arithmetic.h"
#include "script/guard.h"

/* Takes the text up to one of the separators, and the separator. */
static struct bytes take_word(struct bytes *text, const char *separators) {
    struct bytes word = {text->data, 0};
    while (word.length < text->length && !strchr(separators, word.data[word.length])) word.length++;
    size_t used = size_min(word.length + 1, text->length);
    *text = (struct bytes){text->data + used, text->length - used};
    return word;
}

static bool fail_word(struct failure *failure, const char *what, struct bytes word) {
    return failure_set(failure, "ERR %s: %.*s", what, (int)size_min(word.length, 64), word.data);
}

static bool read_flags(struct bytes flags, bool *is_read_only, struct failure *failure) {
    /* Only the first has an effect. The rest concern replicas, clusters, or a full cache. */
    static const char *const known[] = {"no-writes", "allow-oom", "allow-stale", "no-cluster",
                                        "allow-cross-slot-keys"};
    while (flags.length) {
        struct bytes flag = take_word(&flags, ",");
        size_t i = 0;
        while (i < COUNT_OF(known) && !bytes_equal(flag, bytes_of(known[i]))) i++;
        if (i == COUNT_OF(known)) return fail_word(failure, "Unexpected flag in script shebang", flag);
        if (i == 0) *is_read_only = true;
    }
    return true;
}

bool source_take_shebang(struct bytes *text, bool *is_read_only, struct failure *failure) {
    static const char spaces[] = " \t\r";
    if (!bytes_start_with(*text, bytes_of("#!"))) return true;
    const char *end = memchr(text->data, '\n', text->length);
    if (!end) return failure_set(failure, "ERR Invalid script shebang");
    struct bytes line = {text->data, (size_t)(end - text->data)};
    *text = (struct bytes){end, text->length - line.length};
    struct bytes engine = take_word(&line, spaces);
    if (!bytes_equal(engine, bytes_of("#!lua")))
        return fail_word(failure, "Unexpected engine in script shebang", engine);
    while (line.length) {
        struct bytes option = take_word(&line, spaces);
        if (option.length == 0) continue;
        if (!bytes_start_with(option, bytes_of("flags=")))
            return fail_word(failure, "Unknown lua shebang option", option);
        take_word(&option, "=");
        if (!read_flags(option, is_read_only, failure)) return false;
    }
    return true;
}

/* The length of the long bracket, such as "[==[", that starts at `at`, or 0. */
static size_t bracket_length(struct bytes text, size_t at, char bracket) {
    if (at >= text.length || text.data[at] != bracket) return 0;
    size_t end = at + 1;
    while (end < text.length && text.data[end] == '=') end++;
    return end < text.length && text.data[end] == bracket ? end + 1 - at : 0;
}

/* The end of the comment or long string that starts at `at`, or else the next position. */
static size_t skip_verbatim(struct bytes text, size_t at) {
    bool is_comment = text.data[at] == '-' && at + 1 < text.length && text.data[at + 1] == '-';
    if (is_comment) at += 2;
    size_t length = bracket_length(text, at, '[');
    if (length) {
        for (at += length; at < text.length; at++)
            if (bracket_length(text, at, ']') == length) return at + length;
        return at;
    }
    if (!is_comment) return at + 1;
    while (at < text.length && text.data[at] != '\n' && text.data[at] != '\r') at++;
    return at;
}

/* In Lua 5.1 a backslash that starts no escape is dropped, so "\." is ".". LuaJIT refuses most of those,
 * and gives "\x", "\u" and "\z" a meaning. */
static struct bytes drop_stray_backslashes(struct bytes text, char *out) {
    char *end = out;
    char quote = 0;
    for (size_t at = 0, next = 0; at < text.length; at = next) {
        char byte = text.data[at];
        next = quote ? at + 1 : skip_verbatim(text, at);
        if (quote && byte == '\\' && next < text.length) {
            static const char escapes[] = "abfnrtv\\\"'\r\n0123456789";
            if (!memchr(escapes, text.data[next++], sizeof escapes - 1)) at++;
        } else if (quote ? byte == quote : byte == '"' || byte == '\'') {
            quote = quote ? 0 : byte;
        }
        end = bytes_copy(end, (struct bytes){text.data + at, next - at});
    }
    return (struct bytes){out, (size_t)(end - out)};
}

/* The lexer loads the ffi when it meets a number such as 1LL or 2i, neither of which is Lua 5.1. */
static void refuse_ffi(lua_State *state) {
    lua.getfield(state, LUA_REGISTRYINDEX, "_LOADED");
    if (stack_push_field(state, lua.gettop(state), "ffi", LUA_TTABLE))
        guard_stop(guard_of(state), GUARD_FOREIGN_NUMBER);
    stack_pop(state, 1);
}

bool source_compile(lua_State *state, struct bytes text, const char *name) {
    bool is_copied = memchr(text.data, '\\', text.length) != NULL;
    if (is_copied) text = drop_stray_backslashes(text, lua.newuserdata(state, text.length));
    bool compiled = luaL.loadbufferx(state, text.data, text.length, name, "t") == 0;
    if (is_copied) lua.replace(state, -2);
    refuse_ffi(state);
    return compiled;
}
