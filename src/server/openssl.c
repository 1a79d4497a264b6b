#include "server/openssl.h"

#include "base/shared_library.h"

#ifdef MAYFLY_TLS

/* The library of the version whose headers we were built with. It brings libcrypto along. */
#if OPENSSL_VERSION_MAJOR >= 3
#define LIBRARY "libssl.so." OPENSSL_MSTR(OPENSSL_SHLIB_VERSION)
#else
#define LIBRARY "libssl.so." SHLIB_VERSION_NUMBER
#endif

struct openssl openssl;

#define SYMBOL(name) #name "\0"

bool openssl_load(struct failure *failure) {
    static bool is_loaded;
    if (is_loaded) return true;
    struct failure reason;
    struct shared_library library = {
        .files = LIBRARY "\0", .symbols = OPENSSL_FUNCTIONS(SYMBOL), .functions = &openssl};
    is_loaded = shared_library_load(library, &reason) != NULL;
    return is_loaded || failure_set(failure, "TLS needs OpenSSL, which cannot be loaded: %s", reason.text);
}

#endif
