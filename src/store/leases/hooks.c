#include "store/leases/hooks.h"

#include <stdlib.h>

enum { FIRST_BUCKET_COUNT = 4 };

static struct hook **bucket_of(const struct hook_table *table, uint64_t hash) {
    return &table->buckets[hash >> 8 & (table->bucket_count - 1)];
}

struct hook *hook_find(const struct store_access *access, const struct store_key *key) {
    const struct hook_table *table = hook_table_of(access, key);
    if (table->count == 0) return NULL;
    struct hook *hook = *bucket_of(table, key->hash);
    while (hook && !(hook->key.hash == key->hash && bytes_equal(hook->key.name, key->name)))
        hook = hook->next_in_bucket;
    return hook;
}

static void link_hook(struct hook_table *table, struct hook *hook) {
    hook->next_in_bucket = *bucket_of(table, hook->key.hash);
    *bucket_of(table, hook->key.hash) = hook;
}

static bool grow(struct hook_table *table) {
    struct hook_table old = *table;
    size_t bucket_count = size_max(old.bucket_count * 2, FIRST_BUCKET_COUNT);
    struct hook **buckets = (struct hook **)calloc(bucket_count, sizeof(struct hook *));
    if (!buckets) return false;
    table->buckets = buckets;
    table->bucket_count = bucket_count;
    for (size_t i = 0; i < old.bucket_count; i++) {
        for (struct hook *hook = old.buckets[i], *next = NULL; hook; hook = next) {
            next = hook->next_in_bucket;
            link_hook(table, hook);
        }
    }
    free((void *)old.buckets);
    return true;
}

struct hook *hook_find_or_add(struct store_access *access, const struct store_key *key) {
    struct hook_table *table = hook_table_of(access, key);
    struct hook *hook = hook_find(access, key);
    if (hook) return hook;
    hook = calloc(1, sizeof *hook + key->name.length);
    if (!hook || (table->count == table->bucket_count && !grow(table))) {
        free(hook);
        return NULL;
    }
    bytes_copy(hook->name, key->name);
    hook->key = (struct store_key){{hook->name, key->name.length}, key->hash, key->database};
    list_init(&hook->lease_link);
    list_init(&hook->waiters);
    list_init(&hook->unsettled_link);
    link_hook(table, hook);
    table->count++;
    access->store->listeners++;
    return hook;
}

void hook_drop_if_unused(struct store_access *access, struct hook *hook) {
    struct hook_table *table = hook_table_of(access, &hook->key);
    if (hook->token || !list_is_empty(&hook->waiters) || !list_is_empty(&hook->unsettled_link)) return;
    list_remove(&hook->lease_link);
    if (hook->watches) return;
    struct hook **link = bucket_of(table, hook->key.hash);
    while (*link != hook) link = &(*link)->next_in_bucket;
    *link = hook->next_in_bucket;
    free(hook);
    access->store->listeners--;
    if (--table->count > 0) return;
    free((void *)table->buckets);
    table->buckets = NULL;
    table->bucket_count = 0;
}

/* ---- Watches ---- */

struct store_watch {
    struct hook *hook;
    /* As they were when the watch began. */
    uint64_t writes, removals, clears;
    int64_t deadline_ms;
    bool item_was_live;
};

struct store_watch *store_watch(struct store_access *access, const struct store_key *key) {
    struct store_item item;
    bool live = store_find(access, key, STORE_PEEK, &item);
    struct store_watch *watch = malloc(sizeof *watch);
    struct hook *hook = watch ? hook_find_or_add(access, key) : NULL;
    if (!hook) {
        free(watch);
        return NULL;
    }
    hook->watches++;
    access->store->watches++;
    *watch = (struct store_watch){
        .hook = hook,
        .writes = hook->writes,
        .removals = hook->removals,
        .clears = access->store->clears[key->database],
        .deadline_ms = live ? item.metadata.deadline_ms : STORE_NEVER,
        .item_was_live = live,
    };
    return watch;
}

const struct store_key *store_watch_key(const struct store_watch *watch) {
    return &watch->hook->key;
}

bool store_watch_fired(struct store_access *access, struct store_watch *watch) {
    const struct hook *hook = watch->hook;
    struct store_item item;
    /* LOAD reports one flush and none of the items that it brings, so the key may have appeared. */
    if (access->store->clears[hook->key.database] != watch->clears &&
        (watch->item_was_live || store_find(access, &hook->key, STORE_PEEK, &item)))
        return true;
    return hook->writes != watch->writes || (watch->item_was_live && hook->removals != watch->removals) ||
           watch->deadline_ms <= access->now_ms;
}

void store_unwatch(struct store_access *access, struct store_watch *watch) {
    store_lock(access, &watch->hook->key);
    watch->hook->watches--;
    access->store->watches--;
    hook_drop_if_unused(access, watch->hook);
    store_unlock(access);
    free(watch);
}
