#include "store/leases/hooks.h"

#include <stdlib.h>

#include "base/arithmetic.h"

enum { FIRST_BUCKET_COUNT = 4 };

static struct hook **bucket_of(const struct hook_table *table, uint64_t hash) {
    return &table->buckets[hash >> 8 & (table->bucket_count - 1)];
}

struct hook *hooks_find(const struct hook_table *table, const struct store_key *key) {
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

struct hook *hooks_add(struct hook_table *table, const struct store_key *key) {
    struct hook *hook = calloc(1, sizeof *hook + key->name.length);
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
    return hook;
}

bool hooks_remove_if_unused(struct hook_table *table, struct hook *hook) {
    if (hook->token || !list_is_empty(&hook->waiters) || !list_is_empty(&hook->unsettled_link)) return false;
    list_remove(&hook->lease_link);
    if (hook->watches) return false;
    struct hook **link = bucket_of(table, hook->key.hash);
    while (*link != hook) link = &(*link)->next_in_bucket;
    *link = hook->next_in_bucket;
    free(hook);
    if (--table->count > 0) return true;
    free((void *)table->buckets);
    table->buckets = NULL;
    table->bucket_count = 0;
    return true;
}
