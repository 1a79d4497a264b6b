#include <stdlib.h>

#include "store/leases/lease.h"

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
    /* What a load brings is told as a clear alone. */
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
