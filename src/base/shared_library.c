#include "base/shared_library.h"

#include <dlfcn.h>
#include <string.h>

static const char *next_name(const char *name) {
    return name + strlen(name) + 1;
}

/* If no file loads, the reason for the first is reported, which is the usual one. */
static void *open_first(struct shared_library library, struct failure *failure) {
    for (const char *file = library.files; *file; file = next_name(file)) {
        void *handle = dlopen(file, RTLD_NOW | (library.is_global ? RTLD_GLOBAL : RTLD_LOCAL));
        if (handle) return handle;
        if (file == library.files) failure_set(failure, "%s", dlerror());
    }
    return NULL;
}

void *shared_library_load(struct shared_library library, struct failure *failure) {
    void *handle = open_first(library, failure);
    char *pointers = library.functions;
    for (const char *symbol = library.symbols; handle && *symbol; symbol = next_name(symbol)) {
        void *function = dlsym(handle, symbol);
        if (!function) {
            failure_set(failure, "%s", dlerror());
            dlclose(handle);
            return NULL;
        }
        pointers = mempcpy(pointers, &function, sizeof function);
    }
    return handle;
}
