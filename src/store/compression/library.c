#include "store/compression/library.h"

#include <dlfcn.h>
#include <pthread.h>

#include "base/log.h"
#include "base/shared_library.h"

/* store.mk names the same file, for the package and the image. */
#define ZSTD_LIBRARY "libzstd.so.1"

#define SYMBOL(name) "ZSTD_" #name "\0"

/* The number of segments in a trained dictionary. */
enum { DICTIONARY_SEGMENTS = 48 };

struct zstd zstd;

static __typeof__(ZDICT_trainFromBuffer_fastCover) *train_quickly;
static bool is_loaded;
static struct failure load_failure;

static void load(void) {
    struct failure reason;
    struct shared_library library = {.files = ZSTD_LIBRARY "\0",
                                     .symbols = ZSTD_FUNCTIONS(SYMBOL) "ZDICT_trainFromBuffer\0",
                                     .functions = &zstd};
    void *handle = shared_library_load(library, &reason);
    is_loaded = handle != NULL;
    if (!is_loaded) {
        failure_set(&load_failure, "compression needs zstd, which cannot be loaded: %s", reason.text);
        log_warning("%s", load_failure.text);
        return;
    }
    /* This trainer takes a tenth of the time and memory. It is not part of zstd's stable interface, so it is
     * used only with the release series whose headers we were built with. */
    if (zstd.versionNumber() / 100 == ZSTD_VERSION_NUMBER / 100)
        train_quickly = (__typeof__(train_quickly))dlsym(handle, "ZDICT_trainFromBuffer_fastCover");
}

bool zstd_load(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, load);
    return is_loaded;
}

const char *zstd_load_error(void) {
    return load_failure.text;
}

size_t zstd_train(char *dictionary, size_t capacity, const char *samples, const size_t *lengths,
                  size_t count) {
    ZDICT_fastCover_params_t parameters = {.k = (unsigned)capacity / DICTIONARY_SEGMENTS,
                                           .d = 6,
                                           .f = 17,
                                           .accel = 1,
                                           .zParams.compressionLevel = COMPRESSION_LEVEL};
    size_t length = train_quickly
                        ? train_quickly(dictionary, capacity, samples, lengths, (unsigned)count, parameters)
                        : zstd.train(dictionary, capacity, samples, lengths, (unsigned)count);
    return zstd.isError(length) ? 0 : length;
}
