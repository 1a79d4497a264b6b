#include "script/library.h"

#include <dlfcn.h>

#include "base/shared_library.h"

/* script.mk names Debian's files too, for the package and the image. Both of Debian's LuaJITs, upstream's and
 * OpenResty's, have this name. */
#define LUAJIT_FILES "libluajit-5.1.so.2\0"
#define DIGEST_FILES "libmd.so.0\0"

/* Only Debian makes cjson a library. Elsewhere it is a module in one of Lua's folders: that of Alpine and
 * Arch, of Fedora and openSUSE, or of LuaRocks. A bare cjson.so is looked for on LD_LIBRARY_PATH. */
#define CJSON_FILES                                                                                          \
    "liblua5.1-cjson.so.0\0/usr/lib/lua/5.1/cjson.so\0/usr/lib64/lua/5.1/cjson.so\0"                         \
    "/usr/local/lib/lua/5.1/cjson.so\0/usr/local/lib64/lua/5.1/cjson.so\0cjson.so\0"

#define CORE_SYMBOL(name) "lua_" #name "\0"
#define AUXILIARY_SYMBOL(name) "luaL_" #name "\0"
#define OPENER_SYMBOL(name) "luaopen_" #name "\0"

struct lua_core lua;
struct lua_auxiliary luaL;
struct lua_openers luaopen;
struct cjson_library cjson_library;

static char *(*sha1_data)(const uint8_t *data, size_t length, char *digits);

/* LuaJIT is global, because cjson takes Lua's functions from whoever has loaded them. */
static const struct shared_library required[] = {
    {LUAJIT_FILES, CORE_FUNCTIONS(CORE_SYMBOL), &lua, true},
    {LUAJIT_FILES, AUXILIARY_FUNCTIONS(AUXILIARY_SYMBOL), &luaL, true},
    {LUAJIT_FILES, STANDARD_LIBRARIES(OPENER_SYMBOL), &luaopen, true},
    {DIGEST_FILES, "SHA1Data\0", &sha1_data, false},
};

static void *handles[COUNT_OF(required)];
static size_t loaded_count;

bool library_load(struct failure *failure) {
    if (loaded_count == COUNT_OF(required)) return true;
    struct failure reason;
    for (; loaded_count < COUNT_OF(required); loaded_count++)
        if (!(handles[loaded_count] = shared_library_load(required[loaded_count], &reason)))
            return failure_set(failure, "ERR scripts need LuaJIT and libmd, and one cannot be loaded: %s",
                               reason.text);
    struct shared_library cjson = {CJSON_FILES, "luaopen_cjson\0", &cjson_library.open, false};
    cjson_library.handle = shared_library_load(cjson, &cjson_library.failure);
    return true;
}

void library_unload(void) {
    if (cjson_library.handle) dlclose(cjson_library.handle);
    cjson_library.handle = NULL;
    while (loaded_count) dlclose(handles[--loaded_count]);
}

void library_sha1(struct bytes text, char digits[SHA1_DIGITS + 1]) {
    sha1_data((const uint8_t *)text.data, text.length, digits);
}
