#include "store/shard/garbage.h"

#include <stdlib.h>

enum { PIECES_PER_SLICE = 64, FEW_ITEMS = 128, RECORDS_AHEAD = 8 };

struct retired {
    struct list link;
    struct shard shard;
};

static void unstore_blobs(struct shard *shard, uint16_t number) {
    const struct segment *segment = &shard->segments.table[number];
    for (uint32_t offset = segment->start; (offset = segment_skip_gaps(segment, offset)) < segment->end;) {
        const uint8_t *at = shard->bases[number] + offset;
        offset += (uint32_t)record_bytes(at);
        if (!record_outside_weight(at)) continue;
        shard_release_value(shard, at);
        shard->blobs--;
    }
}

static void destroy_first_flushed(struct shard *shard) {
    struct index *index = shard->flushed;
    shard->flushed = index->next;
    index_destroy(&shard->memory->indexes, index);
}

static void add_to_flushed(struct shard *shard, unsigned database) {
    struct index *index = atomic_exchange(&shard->indexes[database], NULL);
    index->next = shard->flushed;
    shard->flushed = index;
    struct database_counts *counts = &shard->databases[database];
    shard->sizes.items -= counter_read(&counts->items);
    counter_set(&counts->items, 0);
    counter_set(&counts->deadlines, 0);
    counter_set(&counts->weight, 0);
    counter_set(&counts->undated_weight, 0);
}

/* Frees some segments or tables of a shard that nobody uses. False once it is empty. */
static bool dismantle_some(struct shard *shard) {
    struct segments *segments = &shard->segments;
    for (unsigned database = 0; database < STORE_DATABASES; database++)
        if (shard_index(shard, database)) add_to_flushed(shard, database);
    for (int piece = 0; piece < PIECES_PER_SLICE; piece++) {
        uint16_t number = NO_SEGMENT;
        for (size_t queue = 0; queue < QUEUE_COUNT && !number; queue++) number = segments->heads[queue];
        if (number) {
            bool has_blobs = shard->blobs > 0;
            if (has_blobs) unstore_blobs(shard, number);
            segments_free_one(segments, shard_pool(shard), number);
            if (has_blobs) return true;
        } else if (!shard->flushed) {
            segments_clear(segments, shard_pool(shard));
            shard_fit_ghost_queue(shard, shard->sizes.items);
            shard_forget_compressed(shard);
            shard->sizes = (struct queue_sizes){0};
            shard->policy = (struct policy){0};
            shard_publish(shard);
            return false;
        } else if (!index_take_table(&shard->memory->indexes, shard->flushed, NULL, NULL)) {
            destroy_first_flushed(shard);
        }
    }
    return true;
}

void garbage_free_all(struct shard *shard) {
    while (dismantle_some(shard)) continue;
}

static void put_retired(struct store *store, struct retired *retired) {
    pthread_mutex_lock(&store->mutex);
    list_append(store->retired.next, &retired->link);
    pthread_mutex_unlock(&store->mutex);
}

void garbage_retire(struct store *store, struct shard *shard) {
    bool is_small = shard->segments.count <= PIECES_PER_SLICE / 4 && shard->blobs <= FEW_ITEMS;
    struct retired *retired = is_small ? NULL : aligned_alloc(_Alignof(struct retired), sizeof *retired);
    if (!retired) {
        garbage_free_all(shard);
        return;
    }
    memset(retired, 0, sizeof *retired);
    shard_init(&retired->shard, shard->memory, shard->bits);
    shard_swap(shard, &retired->shard);
    store->retired_count++;
    put_retired(store, retired);
}

bool garbage_free_retired(struct store *store) {
    if (forest_free_garbage(&store->memory->forest)) return true;
    if (LIKELY(atomic_load_explicit(&store->retired_count, memory_order_relaxed) == 0)) return false;
    pthread_mutex_lock(&store->mutex);
    struct list *link = list_is_empty(&store->retired) ? NULL : store->retired.next;
    if (link) list_remove(link);
    pthread_mutex_unlock(&store->mutex);
    if (!link) return false;
    struct retired *retired = CONTAINER_OF(link, struct retired, link);
    if (dismantle_some(&retired->shard)) {
        put_retired(store, retired);
    } else {
        free(retired);
        store->retired_count--;
    }
    return true;
}

OUT_OF_LINE void garbage_free_flushed(struct shard *shard) {
    uint32_t locations[TABLE_MOST_KEYS];
    size_t count = 0;
    if (!shard->flushed) return;
    if (!index_take_table(&shard->memory->indexes, shard->flushed, locations, &count))
        destroy_first_flushed(shard);
    for (size_t i = 0; i < count; i++) {
        if (i + RECORDS_AHEAD < count) __builtin_prefetch(shard_at(shard, locations[i + RECORDS_AHEAD]), 1);
        shard_remove_unindexed(shard, locations[i]);
    }
    shard_publish(shard);
}

void garbage_flush_database(struct shard *shard, unsigned database) {
    const struct index *index = shard_index(shard, database);
    if (!index) return;
    bool is_small = counter_read(&shard->databases[database].items) <= FEW_ITEMS && index->depth == 0;
    add_to_flushed(shard, database);
    while (is_small && shard->flushed == index) garbage_free_flushed(shard);
    shard_publish(shard);
}
