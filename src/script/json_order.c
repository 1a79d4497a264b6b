#include "script/json_order.h"

#include "script/guard.h"

/* Past the string that starts here, or else one byte. */
static char *step_over(char *at) {
    if (*at++ != '"') return at;
    while (*at != '"') at += *at == '\\' ? 2 : 1;
    return at + 1;
}

/* The comma or brace after the member that starts here. */
static char *end_of_member(char *at) {
    for (int depth = 0; depth > 0 || (*at != ',' && *at != '}'); at = step_over(at))
        depth += (*at == '{' || *at == '[') - (*at == '}' || *at == ']');
    return at;
}

/* Leaves the objects inside it as they are. */
static void sort_object(lua_State *state, char *brace) {
    size_t count = 0;
    char *end = brace;
    for (; *end != '}'; count++) end = end_of_member(end + 1);
    if (count < 2) return;
    size_t length = (size_t)(end - brace) + 1;
    struct bytes *members = lua.newuserdata(state, count * sizeof *members + length);
    char *at = memcpy(members + count, brace, length);
    for (size_t i = 0; i < count; i++) {
        char *start = at + 1;
        at = end_of_member(start);
        members[i] = (struct bytes){start, (size_t)(at - start)};
    }
    guard_sort(guard_of(state), members, count, sizeof *members, bytes_sort_order);
    at = brace;
    for (size_t i = 0; i < count; i++) {
        at = bytes_copy(at + 1, members[i]);
        *at = i + 1 < count ? ',' : '}';
    }
    stack_pop(state, 1);
}

void json_sort_members(lua_State *state) {
    struct bytes text = stack_bytes(state, -1);
    if (text.data[0] == '"' || !memchr(text.data, '{', text.length)) return;
    char *sorted = lua.newuserdata(state, text.length), *end = bytes_copy(sorted, text);
    for (char *at = sorted; at < end; at = step_over(at))
        if (*at == '{') sort_object(state, at);
    lua.pushlstring(state, sorted, text.length);
    lua.replace(state, -3);
    stack_pop(state, 1);
}
