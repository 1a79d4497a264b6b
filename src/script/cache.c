#include "script/cache.h"

#include <stdlib.h>
#include <xxhash.h>

static struct bytes key_of(const struct lua_script *script, enum script_index index) {
    return index == BY_TEXT ? script->text : (struct bytes){script->digest, SHA1_DIGITS};
}

static size_t size_of(const struct lua_script *script) {
    return sizeof *script + script->text.length;
}

/* The link that points to the script with this key, or the NULL at the end of its bucket. */
static struct lua_script **find(struct script_cache *cache, enum script_index index, struct bytes key) {
    struct lua_script **link =
        &cache->buckets[index][XXH3_64bits(key.data, key.length) % SCRIPT_CACHE_BUCKETS];
    while (*link && !bytes_equal(key_of(*link, index), key)) link = &(*link)->next[index];
    return link;
}

void script_cache_init(struct script_cache *cache) {
    list_init(&cache->pinned);
    list_init(&cache->unpinned);
}

struct lua_script *script_cache_find_digest(struct script_cache *cache, struct bytes digest) {
    if (digest.length != SHA1_DIGITS) return NULL;
    struct lua_script *script = *find(cache, BY_DIGEST, digest);
    if (LIKELY(script)) return script;
    char lower[SHA1_DIGITS];
    for (size_t i = 0; i < SHA1_DIGITS; i++) lower[i] = (char)byte_to_lower(digest.data[i]);
    return *find(cache, BY_DIGEST, (struct bytes){lower, SHA1_DIGITS});
}

struct lua_script *script_cache_find_text(struct script_cache *cache, struct bytes text) {
    return *find(cache, BY_TEXT, text);
}

struct lua_script *script_create(struct bytes text) {
    struct lua_script *script = malloc(sizeof *script + text.length);
    if (!script) return NULL;
    *script = (struct lua_script){.text = {script->text_bytes, text.length}};
    bytes_copy(script->text_bytes, text);
    library_sha1(text, script->digest);
    return script;
}

static void unlist(struct script_cache *cache, struct lua_script *script) {
    list_remove(&script->link);
    *(script->is_pinned ? &cache->pinned_bytes : &cache->unpinned_bytes) -= size_of(script);
    cache->unpinned_count -= !script->is_pinned;
}

static struct lua_script *take_out(struct script_cache *cache, struct list *listed) {
    struct lua_script *script = CONTAINER_OF(listed, struct lua_script, link);
    for (enum script_index index = 0; index < SCRIPT_INDEXES; index++) {
        /* Two texts can have the same SHA-1, so the first match may be another script. */
        struct lua_script **link = find(cache, index, key_of(script, index));
        while (*link && *link != script) link = &(*link)->next[index];
        *link = script->next[index];
    }
    unlist(cache, script);
    cache->count--;
    return script;
}

void script_cache_clear(struct script_cache *cache) {
    struct list *lists[] = {&cache->pinned, &cache->unpinned};
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        LIST_EACH(link, lists[i]) {
            free(take_out(cache, link));
        }
    }
}

struct lua_script *script_cache_evict(struct script_cache *cache, size_t most_bytes) {
    bool fits = cache->unpinned_count <= SCRIPT_CACHE_MOST_UNPINNED && cache->unpinned_bytes <= most_bytes;
    if (fits || cache->unpinned_count == 1) return NULL;
    cache->evictions++;
    return take_out(cache, cache->unpinned.next);
}

void script_cache_add(struct script_cache *cache, struct lua_script *script) {
    for (enum script_index index = 0; index < SCRIPT_INDEXES; index++) {
        struct lua_script **link = find(cache, index, key_of(script, index));
        while (*link) link = &(*link)->next[index];
        *link = script;
    }
    list_append(&cache->unpinned, &script->link);
    cache->unpinned_bytes += size_of(script);
    cache->unpinned_count++;
    cache->count++;
}

void script_cache_mark_used(struct script_cache *cache, struct lua_script *script) {
    if (script->is_pinned) return;
    list_remove(&script->link);
    list_append(&cache->unpinned, &script->link);
}

bool script_cache_pin(struct script_cache *cache, struct lua_script *script, size_t most_bytes) {
    if (script->is_pinned) return true;
    if (cache->pinned_bytes + size_of(script) > most_bytes) return false;
    unlist(cache, script);
    script->is_pinned = true;
    list_append(&cache->pinned, &script->link);
    cache->pinned_bytes += size_of(script);
    return true;
}
