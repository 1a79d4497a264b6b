/* Emptying the store, or one database. */
#include "store/keyspace/changes.h"
#include "store/shard/garbage.h"
#include "store/shard/lock.h"

static void clear_shard(struct store *store, struct shard *shard, int database) {
    for (int each = 0; each < STORE_DATABASES; each++)
        if (database == STORE_ALL_DATABASES || database == each)
            usage_release(store, usage_of_database(&store->budget, &shard->databases[each]));
    if (database == STORE_ALL_DATABASES ||
        counter_read(&shard->databases[database].items) == shard->sizes.items) {
        garbage_retire(store, shard);
    } else {
        garbage_flush_database(shard, (unsigned)database);
    }
}

/* Compression's dictionaries hold pieces of values, so a flush that leaves no item must drop them too. */
static void outdate_dictionaries(struct store *store) {
    if (store_count_items(store) == 0 && !store->is_staging) store->memory->encoder.flushes++;
}

void store_clear(struct store_access *access, int database) {
    store_lock_all(access);
    SHARDS_EACH(number, access->store) clear_shard(access->store, &access->store->shards[number], database);
    outdate_dictionaries(access->store);
    changes_report_clear(access, database, 0);
    monitor_clear(access->store->monitor, database);
    step_add_duty(access, DUTY_RETURN_MEMORY);
    store_unlock(access);
}
