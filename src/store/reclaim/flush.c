/* Emptying the store, and filling it from files. */
#include "store/keyspace/changes.h"
#include "store/reclaim/limits.h"
#include "store/reclaim/reclaim.h"
#include "store/shard/garbage.h"
#include "store/shard/lock.h"

static void clear_shard(struct store *store, struct shard *shard, int database) {
    for (int each = 0; each < STORE_DATABASES; each++)
        if (database == STORE_ALL_DATABASES || database == each)
            usage_release(store, usage_of_database(&shard->databases[each]));
    if (database == STORE_ALL_DATABASES ||
        counter_read(&shard->databases[database].items) == shard->sizes.items) {
        garbage_retire(store, shard);
    } else {
        garbage_flush_database(shard, (unsigned)database);
    }
}

/* Dictionaries hold pieces of values, so none outlasts a flush that leaves no item. */
static void outdate_dictionaries(struct store *store) {
    if (store_count_items(store) == 0 && !store->is_staging) store->memory->encoder.flushes++;
}

void store_clear(struct store_access *access, int database) {
    store_lock_all(access);
    SHARDS_EACH(number, access->store) clear_shard(access->store, &access->store->shards[number], database);
    outdate_dictionaries(access->store);
    changes_report_clear(access, database, 0);
    monitor_clear(access->monitor, database);
    access->needs_cleanup = true;
    store_unlock(access);
}

void store_begin_load(struct store_access *access) {
    access->is_loading = true;
}

void store_end_load(struct store_access *access) {
    const struct store *store = access->store;
    access->is_loading = false;
    if (store->is_staging) return;
    store_lock_all(access);
    while (store->limits.max_memory && store_bytes(store) > store->limits.max_memory &&
           (garbage_free_retired(access->store) || reclaim_tables(access)))
        continue;
    store_settle(access, INT64_MAX);
    store_unlock(access);
}

static void take_observers(struct store *store, struct store *staging) {
    LIST_EACH(link, &staging->observers) {
        list_remove(link);
        list_append(&store->observers, link);
        store->listeners++;
        staging->listeners--;
    }
}

void store_adopt(struct store_access *access, struct store *staging) {
    struct store *store = access->store;
    store_lock_all(access);
    uint64_t items = 0;
    SHARDS_EACH(number, store) garbage_retire(store, &store->shards[number]);
    for (unsigned number = 0; number < STORE_STRIPES; number++) {
        lock_add_unused(access, &store->shards[number]);
        items += staging->shards[number].sizes.items;
    }
    pthread_mutex_lock(&store->mutex);
    for (unsigned number = 0; number < STORE_STRIPES; number++) {
        shard_swap(&store->shards[number], &staging->shards[number]);
        store->shard_bits[number] = atomic_exchange(&staging->shard_bits[number], store->shard_bits[number]);
    }
    pthread_mutex_unlock(&store->mutex);
    limits_apply(store, store->limits);
    changes_report_clear(access, STORE_ALL_DATABASES, items);
    take_observers(store, staging);
    access->needs_cleanup = true;
    store_unlock(access);
}
