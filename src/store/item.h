/* Keys and items, for the store's callers and for its own modules. */
#pragma once

#include <stdint.h>

#include "base/bytes.h"
#include "base/limits.h"

struct blob;

enum { STORE_DATABASES = 16, STORE_STRIPES = 256 };

#define STORE_MAX_VALUE_BYTES ((size_t)1 << 30)
#define STORE_NEVER INT64_MAX

/* These numbers are written to files, so they never change. */
enum item_type { ITEM_STRING, ITEM_HASH, ITEM_SET, ITEM_SORTED_SET, ITEM_LIST, ITEM_TYPE_COUNT };

/* As Redis's TYPE has it. */
static inline const char *item_type_name(enum item_type type) {
    static const char *const names[ITEM_TYPE_COUNT] = {"string", "hash", "set", "zset", "list"};
    return names[type];
}

struct store_key {
    struct bytes name; /* the caller's */
    uint64_t hash;
    uint8_t database;
};

/* What is kept with a value. A field takes memory only if it differs from STORE_PLAIN. */
struct store_metadata {
    int64_t deadline_ms; /* expired from this moment on */
    uint32_t grace_ms;   /* how long after the deadline store_fetch still serves it */
    uint32_t flags;      /* memcached clients' */
};

#define STORE_PLAIN ((struct store_metadata){.deadline_ms = STORE_NEVER})

/* A view into the store: valid until the next call with this access. */
struct store_item {
    struct bytes key;
    struct bytes value; /* a string's. A collection has none, and is opened through collections.h. */
    struct blob *blob;  /* the value's, or NULL. A reference to it keeps the value valid. */
    struct store_metadata metadata;
    uint64_t version;      /* 0 until store_get_version asks for one */
    size_t footprint;      /* the bytes that it takes, its share of the index included */
    const uint8_t *record; /* for the store's own use */
    enum item_type type;
    uint8_t database;
    bool stale;    /* see store_invalidate */
    bool was_read; /* since it was last written, and before this call */
};
