/* zstd, loaded for the first value that needs it. ZSTD_compress2 is called as `zstd.compress2`. */
#pragma once

#include <stdbool.h>
#include <zstd.h>

#define ZDICT_STATIC_LINKING_ONLY
#include <zdict.h>

#include "base/bytes.h"

/* clang-format off */
#define ZSTD_FUNCTIONS(X) \
    X(versionNumber) X(isError) X(createCCtx) X(freeCCtx) X(CCtx_reset) X(CCtx_setParameter) X(CCtx_refCDict) \
    X(compress2) X(createCDict) X(freeCDict) X(sizeof_CDict) X(createDCtx) X(freeDCtx) X(decompress_usingDDict) \
    X(createDDict) X(freeDDict) X(sizeof_DDict)
/* clang-format on */

/* NOLINTNEXTLINE(bugprone-macro-parentheses): `name` is being declared */
#define ZSTD_POINTER(name) __typeof__(ZSTD_##name) *name;

extern struct zstd {
    ZSTD_FUNCTIONS(ZSTD_POINTER)
    __typeof__(ZDICT_trainFromBuffer) *train;
} zstd;

enum { COMPRESSION_LEVEL = 1 };

/* Thread-safe. The first failure is logged. */
bool zstd_load(void);

/* After zstd_load has failed: a sentence that says why. */
const char *zstd_load_error(void);

/* Trains a dictionary on samples that lie end to end. Returns the dictionary's length, or 0. */
size_t zstd_train(char *dictionary, size_t capacity, const char *samples, const size_t *lengths,
                  size_t count);
