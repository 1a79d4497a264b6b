/* Making and ending stores, accesses and observers. */
#include <stdlib.h>
#include <sys/random.h>

#include "base/clock.h"
#include "store/compression/decompress.h"
#include "store/leases/lease.h"
#include "store/reclaim/admission.h"
#include "store/shard/garbage.h"
#include "store/shard/layout.h"

static int64_t system_now_ns(void *context) {
    (void)context;
    return clock_monotonic_ns();
}

static bool fill_randomly(void *memory, size_t bytes) {
    return getrandom(memory, bytes, 0) == (ssize_t)bytes;
}

static struct store *create_in(struct shard_memory *memory, struct store_limits limits,
                               struct store_clock clock, bool is_staging) {
    /* calloc leaves large blocks untouched, so the shards that are not in use never become resident. */
    char *allocation = calloc(1, sizeof(struct store) + _Alignof(struct store));
    if (!allocation) return NULL;
    struct store *store =
        (struct store *)(void *)(allocation + -(uintptr_t)allocation % _Alignof(struct store));
    store->allocation = allocation;
    store->memory = memory;
    store->clock = clock;
    store->is_staging = is_staging;
    list_init(&store->observers);
    counter_group_init(&store->counters, store->counter_offsets, COUNTER_COUNT);
    pthread_mutex_init(&store->script_mutex, NULL);
    list_init(&store->retired);
    pthread_mutex_init(&store->mutex, NULL);
    admission_set_limits(store, limits);
    unsigned bits = layout_wanted_bits(store);
    for (size_t i = 0; i < STORE_STRIPES; i++) {
        store->shard_bits[i] = (uint8_t)bits;
        list_init(&store->hooks[i].leased);
    }
    SHARDS_EACH(number, store) shard_init(&store->shards[number], memory, bits);
    return store;
}

static void destroy_memory(struct shard_memory *memory) {
    encoder_destroy(&memory->encoder);
    dictionaries_destroy(&memory->dictionaries);
    free(memory->rereads);
    forest_destroy(&memory->forest);
    index_memory_destroy(&memory->indexes);
    heap_destroy(&memory->heap);
    free(memory);
}

struct store *store_create(struct store_limits limits, struct store_clock clock) {
    struct shard_memory *memory = aligned_alloc(_Alignof(struct shard_memory), sizeof *memory);
    if (!memory) return NULL;
    heap_init(&memory->heap);
    index_memory_init(&memory->indexes, &memory->heap.pool);
    forest_init(&memory->forest, &memory->heap, &memory->hasher);
    dictionaries_init(&memory->dictionaries, &memory->heap.pool);
    encoder_init(&memory->encoder, &memory->dictionaries);
    memory->rereads = NULL;
    memory->overwritten_bytes = 0;
    memory->has_compressed = false;
    uint64_t first_token = 0;
    struct store *store = NULL;
    if (fill_randomly(&memory->hasher, sizeof memory->hasher) &&
        fill_randomly(&first_token, sizeof first_token))
        store = create_in(memory, limits, clock.now_ns ? clock : (struct store_clock){system_now_ns, NULL},
                          false);
    if (!store) {
        destroy_memory(memory);
        return NULL;
    }
    if (!(store->monitor = monitor_create())) {
        store_destroy(store);
        return NULL;
    }
    /* Tokens and versions must differ from those that clients got before a restart. Versions stay below 2^53,
     * because some clients hold them as floating-point numbers. */
    store->last_token = first_token >> 1;
    store->last_version = (uint64_t)clock_unix_ms() * 1000;
    return store;
}

struct store *store_create_staging(struct store *store) {
    struct store *staging = create_in(store->memory, store_get_limits(store), store->clock, true);
    if (!staging) return NULL;
    staging->monitor = store->monitor;
    monitor_clear(store->monitor, STORE_ALL_DATABASES);
    return staging;
}

void store_destroy(struct store *store) {
    if (!store) return;
    struct store_access access = {.store = store, .now_ms = STORE_NEVER};
    for (unsigned i = 0; i < STORE_STRIPES; i++) leases_expire(&access, i);
    SHARDS_EACH(number, store) garbage_free_all(&store->shards[number]);
    while (garbage_free_retired(store)) continue;
    if (!store->is_staging) {
        destroy_memory(store->memory);
        monitor_destroy(store->monitor);
    }
    counter_group_destroy(&store->counters);
    pthread_mutex_destroy(&store->script_mutex);
    pthread_mutex_destroy(&store->mutex);
    free(store->allocation);
}

struct store_access *store_attach(struct store *store) {
    struct store_access *access = aligned_alloc(_Alignof(struct store_access), sizeof *access);
    if (!access) return NULL;
    *access = (struct store_access){.store = store,
                                    .admission = {.nothing_due_at_ms = -1, .nothing_free_at_ms = -1},
                                    .prefetch.usual_record_bytes = CACHE_LINE_BYTES};
    list_init(&access->step.unsettled_hooks);
    access->random = (uintptr_t)access ^ (uint64_t)clock_monotonic_ns();
    store_tick(access);
    counter_group_join(&store->counters, &access->member, access->counters);
    return access;
}

void store_detach(struct store_access *access) {
    if (!access) return;
    counter_group_leave(&access->store->counters, &access->member);
    free(access->packing_space);
    decompress_free(access);
    free(access);
}

int64_t store_tick(struct store_access *access) {
    int64_t now_ns = access->store->clock.now_ns(access->store->clock.context);
    if (now_ns > access->stamp) access->stamp = now_ns;
    access->now_ns = now_ns;
    sampler_refresh(&access->sampler, access->store->monitor);
    return access->now_ms = now_ns / NS_PER_MS;
}

int64_t store_now_ms(const struct store_access *access) {
    return access->now_ms;
}

int64_t store_now_ns(const struct store_access *access) {
    return access->now_ns;
}

HOT_PATH struct store_key store_key(const struct store_access *access, unsigned database, struct bytes name) {
    return (struct store_key){name, hash_key(&access->store->memory->hasher, database, name),
                              (uint8_t)database};
}

void store_observe(struct store_access *access, struct store_observer *observer) {
    store_lock_all(access);
    list_append(&access->store->observers, &observer->link);
    access->store->listeners++;
    store_unlock(access);
}

void store_unobserve(struct store_access *access, struct store_observer *observer) {
    store_lock_all(access);
    list_remove(&observer->link);
    access->store->listeners--;
    store_unlock(access);
}

void store_set_payer(struct store_access *access, struct payer *payer) {
    access->payer = payer;
}
