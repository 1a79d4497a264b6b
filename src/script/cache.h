/* The texts of scripts, found by digest for EVALSHA, and by text for EVAL, which saves hashing the text with
 * SHA-1. A script is pinned if SCRIPT LOAD stored it; the others are evicted. For one thread at a time. */
#pragma once

#include <stdatomic.h>

#include "base/list.h"
#include "script/library.h"

enum { SCRIPT_CACHE_BUCKETS = 1 << 13, SCRIPT_CACHE_MOST_UNPINNED = 500 };

enum script_index { BY_DIGEST, BY_TEXT, SCRIPT_INDEXES };

struct lua_script {
    struct lua_script *next[SCRIPT_INDEXES]; /* in its buckets */
    struct list link;
    bool is_pinned;
    bool is_read_only;
    bool has_added;      /* some run of it has called a command that may add data */
    size_t reply_bytes;  /* about the longest of its recent replies; 0 until it has run */
    int function;        /* the compiled script, as a reference into Lua's registry */
    uint64_t generation; /* of the Lua state in which `function` is valid */
    char digest[SHA1_DIGITS + 1];
    struct bytes text;
    char text_bytes[];
};

struct script_cache {
    struct lua_script *buckets[SCRIPT_INDEXES][SCRIPT_CACHE_BUCKETS];
    struct list pinned, unpinned; /* the least recently used first */
    size_t unpinned_count;
    /* Any thread may read these. */
    _Atomic size_t pinned_bytes, unpinned_bytes;
    _Atomic uint64_t count, evictions;
};

/* For a cache that is all zeros. */
void script_cache_init(struct script_cache *cache);
void script_cache_clear(struct script_cache *cache);

/* NULL if there is none. A digest may be in either letter case. */
struct lua_script *script_cache_find_digest(struct script_cache *cache, struct bytes digest);
struct lua_script *script_cache_find_text(struct script_cache *cache, struct bytes text);

/* A script that is in no cache, and that `free` frees. NULL when memory is short. */
struct lua_script *script_create(struct bytes text);

/* The cache owns the script from now on. It is not pinned. */
void script_cache_add(struct script_cache *cache, struct lua_script *script);

/* If the unpinned scripts are too many, or larger than `most_bytes`, takes out the least recently used for
 * the caller to free. The most recent always stays. NULL if none has to go. */
struct lua_script *script_cache_evict(struct script_cache *cache, size_t most_bytes);

void script_cache_mark_used(struct script_cache *cache, struct lua_script *script);

/* Keeps the script until the cache is cleared. False if the pinned scripts would take more than `most_bytes`.
 */
bool script_cache_pin(struct script_cache *cache, struct lua_script *script, size_t most_bytes);
