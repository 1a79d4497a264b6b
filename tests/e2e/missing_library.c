/* Preloaded into the daemon by test_persistence_restarts.py. The library named in MISSING_LIBRARY cannot be
 * loaded, although libsystemd may have brought it along. */
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): glibc's names are reserved */
void *dlopen(const char *name, int flags) {
    __typeof__(dlopen) *real = (__typeof__(dlopen) *)dlsym(RTLD_NEXT, "dlopen");
    const char *missing = getenv("MISSING_LIBRARY");
    return real(name && missing && strstr(name, missing) ? "/nonexistent/library.so" : name, flags);
}
