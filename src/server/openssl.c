#include "server/openssl.h"

#include <dlfcn.h>

#ifdef MAYFLY_TLS

/* The library of the version whose headers we were built with. It brings libcrypto along. */
#if OPENSSL_VERSION_MAJOR >= 3
#define LIBRARY "libssl.so." OPENSSL_MSTR(OPENSSL_SHLIB_VERSION)
#else
#define LIBRARY "libssl.so." SHLIB_VERSION_NUMBER
#endif

struct openssl openssl;

static bool find_functions(void *library) {
#define FIND(name) (openssl.name = (__typeof__(openssl.name))dlsym(library, #name)) &&
    return OPENSSL_FUNCTIONS(FIND) true;
}

bool openssl_load(struct failure *failure) {
    static bool is_loaded;
    if (is_loaded) return true;
    void *library = dlopen(LIBRARY, RTLD_NOW);
    is_loaded = library && find_functions(library);
    return is_loaded || failure_set(failure, "TLS needs OpenSSL, which cannot be loaded: %s", dlerror());
}

#endif
