#include "store/memory/heap.h"

#include <string.h>

enum {
    /* 32 classes for each doubling, so a slot is at most 3% too large. */
    CLASS_BITS = 5,
    SMALLEST_SLOT_BITS = 8,
    LARGEST_SLOT_BYTES = 1 << (SMALLEST_SLOT_BITS + (HEAP_SIZE_CLASSES >> CLASS_BITS)),
    /* No slot is larger than this share of max_memory. Each class in use has about one slab half empty, and
     * in a small cache that wastes more than rounding large blobs up to whole pages. */
    LARGEST_SLOT_SHARE = 512,
    /* The values of blob.size_class for a blob with its own run of pages, and with its own mapping. */
    CLASS_RUN = HEAP_SIZE_CLASSES,
    CLASS_MAPPED,
    SLAB_MOST_PAGES = 32,
    DRAIN_CANDIDATES = 8,
};

/* Precedes a mapped blob, which has no region through which to find its heap and size. */
struct mapped_prefix {
    struct heap *heap;
    size_t bytes;
};

/* ---- Sizes ---- */

size_t heap_largest_slot_bytes(size_t limit_bytes) {
    return size_min(size_max((limit_bytes - 1) / LARGEST_SLOT_SHARE, PAGE_BYTES), LARGEST_SLOT_BYTES);
}

bool heap_uses_a_slot_for(const struct heap *heap, size_t capacity) {
    size_t limit = atomic_load_explicit(&heap->pool.limit_bytes, memory_order_relaxed);
    return sizeof(struct blob) + capacity <= heap_largest_slot_bytes(limit);
}

static unsigned class_for(size_t capacity) {
    size_t last = size_max(sizeof(struct blob) + capacity - 1, 1 << SMALLEST_SLOT_BITS);
    unsigned doubling = floor_log2(last);
    return ((doubling - SMALLEST_SLOT_BITS - 1) << CLASS_BITS) + (unsigned)(last >> (doubling - CLASS_BITS));
}

size_t heap_paged_weight_for(size_t capacity) {
    size_t bytes = round_up_to_pages(sizeof(struct blob) + capacity);
    if (bytes <= POOL_LONGEST_RUN_BYTES) return bytes;
    return round_up_to_pages(sizeof(struct mapped_prefix) + sizeof(struct blob) + capacity);
}

static size_t slab_bytes(const struct size_class *size_class) {
    return (size_t)size_class->pages * PAGE_BYTES;
}

/* Chooses the slab length that takes the least memory for each slot. A longer slab must save at least 1%,
 * since each class also keeps about one slab half empty. */
static void shape_class(struct size_class *size_class, unsigned number) {
    size_t units = (1U << CLASS_BITS) + number % (1U << CLASS_BITS) + 1;
    size_t least_bytes = units << (SMALLEST_SLOT_BITS - CLASS_BITS + (number >> CLASS_BITS));
    size_t best_bytes = SIZE_MAX / 100;
    for (size_t pages = 2; pages <= SLAB_MOST_PAGES; pages++) {
        size_t slots = size_min(pages * PAGE_BYTES / least_bytes, SLAB_MOST_SLOTS);
        if (slots == 0 || pages * PAGE_BYTES / slots * 100 >= best_bytes * 99) continue;
        best_bytes = pages * PAGE_BYTES / slots;
        size_class->pages = (uint16_t)pages;
        size_class->slots = (uint16_t)slots;
    }
    size_class->slot_bytes = (uint32_t)(best_bytes & ~(_Alignof(struct blob) - 1));
}

void heap_init(struct heap *heap) {
    memset(heap, 0, sizeof *heap);
    pool_init(&heap->pool);
    for (unsigned number = 0; number < HEAP_SIZE_CLASSES; number++) {
        pthread_mutex_init(&heap->classes[number].mutex, NULL);
        list_init(&heap->classes[number].slabs);
        shape_class(&heap->classes[number], number);
    }
}

void heap_destroy(struct heap *heap) {
    for (size_t number = 0; number < HEAP_SIZE_CLASSES; number++)
        pthread_mutex_destroy(&heap->classes[number].mutex);
    pool_destroy(&heap->pool);
}

static uint32_t count_free_slots(const struct size_class *size_class) {
    return atomic_load_explicit(&size_class->free_slots, memory_order_relaxed);
}

size_t heap_weight_for(const struct heap *heap, size_t capacity) {
    return heap_uses_a_slot_for(heap, capacity) ? heap->classes[class_for(capacity)].slot_bytes
                                                : heap_paged_weight_for(capacity);
}

size_t heap_pages_needed_bytes(const struct heap *heap, size_t capacity) {
    if (!heap_uses_a_slot_for(heap, capacity)) return heap_paged_weight_for(capacity);
    const struct size_class *size_class = &heap->classes[class_for(capacity)];
    return count_free_slots(size_class) ? 0 : slab_bytes(size_class);
}

bool blob_is_mapped(const struct blob *blob) {
    return blob->size_class == CLASS_MAPPED;
}

static char *blob_base(const struct blob *blob) {
    return (char *)blob - (blob_is_mapped(blob) ? sizeof(struct mapped_prefix) : 0);
}

static const struct mapped_prefix *prefix_of(const struct blob *blob) {
    return (const struct mapped_prefix *)(const void *)blob - 1;
}

static struct heap *heap_of(const struct blob *blob) {
    if (blob_is_mapped(blob)) return prefix_of(blob)->heap;
    return CONTAINER_OF(region_of(blob)->pool, struct heap, pool);
}

size_t blob_weight(const struct blob *blob) {
    if (blob_is_mapped(blob)) return prefix_of(blob)->bytes;
    if (blob->size_class >= CLASS_RUN) return (size_t)run_at(blob)->pages * PAGE_BYTES;
    return heap_of(blob)->classes[blob->size_class].slot_bytes;
}

size_t blob_capacity(const struct blob *blob) {
    return blob_weight(blob) - (size_t)(blob->data - blob_base(blob));
}

/* ---- Slabs. The class's mutex is held. ---- */

static uint32_t all_slots(const struct size_class *size_class) {
    return UINT32_MAX >> (SLAB_MOST_SLOTS - size_class->slots);
}

static void add_free_slots(struct heap *heap, struct size_class *size_class, int change) {
    uint32_t before = count_free_slots(size_class), after = before + (uint32_t)change;
    atomic_store_explicit(&size_class->free_slots, after, memory_order_relaxed);
    size_t slabs = (size_t)(after / size_class->slots) - before / size_class->slots;
    if (slabs)
        atomic_fetch_add_explicit(&heap->reclaimable_bytes, slabs * slab_bytes(size_class),
                                  memory_order_relaxed);
}

static void list_slab(struct heap *heap, struct size_class *size_class, struct run *slab) {
    slab->is_draining = false;
    if (slab->free_slots) list_append(&size_class->slabs, &slab->link);
    add_free_slots(heap, size_class, __builtin_popcount(slab->free_slots));
}

static void unlist_slab(struct heap *heap, struct size_class *size_class, struct run *slab) {
    list_remove(&slab->link);
    add_free_slots(heap, size_class, -__builtin_popcount(slab->free_slots));
}

static bool add_slab(struct heap *heap, struct size_class *size_class) {
    char *base = pool_take(&heap->pool, slab_bytes(size_class));
    if (!base) return false;
    run_at(base)->free_slots = all_slots(size_class);
    list_slab(heap, size_class, run_at(base));
    return true;
}

static struct blob *slot_at(const struct size_class *size_class, const struct run *slab, int slot) {
    return (struct blob *)(void *)(run_base(slab) + (size_t)slot * size_class->slot_bytes);
}

static struct blob *take_slot(struct heap *heap, struct size_class *size_class, bool may_add_slab) {
    pthread_mutex_lock(&size_class->mutex);
    if (list_is_empty(&size_class->slabs) && !(may_add_slab && add_slab(heap, size_class))) {
        pthread_mutex_unlock(&size_class->mutex);
        return NULL;
    }
    struct run *slab = CONTAINER_OF(size_class->slabs.previous, struct run, link);
    struct blob *blob = slot_at(size_class, slab, __builtin_ctz(slab->free_slots));
    slab->free_slots &= slab->free_slots - 1;
    if (!slab->free_slots) list_remove(&slab->link);
    add_free_slots(heap, size_class, -1);
    pthread_mutex_unlock(&size_class->mutex);
    blob->size_class = (uint16_t)(size_class - heap->classes);
    blob->slab_distance = (uint16_t)(run_at(blob) - slab);
    return blob;
}

static void give_slot(struct heap *heap, struct blob *blob) {
    struct size_class *size_class = &heap->classes[blob->size_class];
    struct run *slab = run_at(blob) - blob->slab_distance;
    uint32_t slot = (uint32_t)((char *)blob - run_base(slab)) / size_class->slot_bytes;
    pthread_mutex_lock(&size_class->mutex);
    if (!slab->is_draining) {
        if (!slab->free_slots) list_append(&size_class->slabs, &slab->link);
        add_free_slots(heap, size_class, 1);
    }
    slab->free_slots |= (uint32_t)1 << slot;
    bool is_empty = !slab->is_draining && slab->free_slots == all_slots(size_class);
    if (is_empty) unlist_slab(heap, size_class, slab);
    pthread_mutex_unlock(&size_class->mutex);
    if (is_empty) pool_give(&heap->pool, run_base(slab), slab_bytes(size_class));
}

/* ---- Blobs ---- */

static struct blob *blob_in_pages(struct heap *heap, char *base, size_t bytes) {
    if (!base) return NULL;
    bool is_mapped = bytes > POOL_LONGEST_RUN_BYTES;
    if (is_mapped) *(struct mapped_prefix *)(void *)base = (struct mapped_prefix){heap, bytes};
    struct blob *blob = (struct blob *)(void *)(base + (is_mapped ? sizeof(struct mapped_prefix) : 0));
    blob->size_class = is_mapped ? CLASS_MAPPED : CLASS_RUN;
    return blob;
}

static struct blob *take_pages(struct heap *heap, size_t capacity) {
    size_t bytes = heap_paged_weight_for(capacity);
    return blob_in_pages(heap, pool_take(&heap->pool, bytes), bytes);
}

static struct blob *allocate(struct heap *heap, size_t capacity) {
    return heap_uses_a_slot_for(heap, capacity) ? take_slot(heap, &heap->classes[class_for(capacity)], true)
                                                : take_pages(heap, capacity);
}

static void deallocate(struct heap *heap, struct blob *blob) {
    if (blob->size_class < CLASS_RUN) {
        give_slot(heap, blob);
    } else {
        pool_give(&heap->pool, blob_base(blob), blob_weight(blob));
    }
}

static struct blob *set_first_reference(struct blob *blob, uint32_t reference, uint64_t owner) {
    if (!blob) return NULL;
    atomic_store_explicit(&blob->references, reference, memory_order_relaxed);
    atomic_store_explicit(&blob->owner, owner, memory_order_relaxed);
    return blob;
}

struct blob *heap_create_stored(struct heap *heap, size_t capacity, uint64_t owner) {
    return set_first_reference(allocate(heap, capacity), BLOB_STORED, owner);
}

struct blob *heap_create_paged(struct heap *heap, size_t capacity) {
    return set_first_reference(take_pages(heap, capacity), BLOB_STORED, 0);
}

/* The blob is counted as loose before it is allocated. Otherwise writers would briefly see it as stored, and
 * evict for it. */
struct blob *heap_create_loose(struct heap *heap, size_t capacity) {
    size_t weight = heap_weight_for(heap, capacity);
    heap->pool.loose_bytes += weight;
    struct blob *blob = allocate(heap, capacity);
    size_t surplus = weight - (blob ? blob_weight(blob) : 0);
    if (surplus) heap->pool.loose_bytes -= surplus;
    return set_first_reference(blob, 1, 0);
}

bool blob_store(struct blob *blob, uint64_t owner) {
    if (atomic_fetch_or(&blob->references, BLOB_STORED) & BLOB_STORED) return false;
    atomic_store_explicit(&blob->owner, owner, memory_order_relaxed);
    heap_of(blob)->pool.loose_bytes -= blob_weight(blob);
    pool_note_peak(&heap_of(blob)->pool);
    return true;
}

/* True if that was the last reference. */
static bool drop_reference(struct heap *heap, struct blob *blob, uint32_t reference) {
    if (atomic_fetch_sub_explicit(&blob->references, reference, memory_order_acq_rel) != reference)
        return false;
    size_t weight = blob_weight(blob);
    deallocate(heap, blob);
    heap->pool.loose_bytes -= weight;
    return true;
}

void blob_unstore(struct blob *blob) {
    struct heap *heap = heap_of(blob);
    if (LIKELY(!blob_is_shared(blob))) {
        deallocate(heap, blob);
        return;
    }
    heap->pool.loose_bytes += blob_weight(blob);
    drop_reference(heap, blob, BLOB_STORED);
}

void blob_release(struct blob *blob) {
    if (!blob) return;
    struct heap *heap = heap_of(blob);
    if (drop_reference(heap, blob, 1)) pool_unmap_given(&heap->pool);
}

struct blob *blob_grow(struct blob *blob, size_t capacity) {
    struct heap *heap = heap_of(blob);
    size_t bytes = heap_paged_weight_for(capacity);
    return blob_in_pages(heap, pool_grow(&heap->pool, blob_base(blob), blob_weight(blob), bytes), bytes);
}

/* ---- Draining ---- */

/* The class's mutex is held. Looks only at the first few slabs of the list, which have gone longest without
 * an allocation. */
static struct run *find_sparse_slab(struct size_class *size_class) {
    struct run *sparsest = NULL;
    int seen = 0;
    LIST_EACH(link, &size_class->slabs) {
        struct run *slab = CONTAINER_OF(link, struct run, link);
        if (!sparsest || __builtin_popcount(slab->free_slots) > __builtin_popcount(sparsest->free_slots))
            sparsest = slab;
        if (++seen == DRAIN_CANDIDATES) break;
    }
    return sparsest;
}

static bool begin_drain_in(struct heap *heap, struct size_class *size_class, struct drain *drain) {
    if (count_free_slots(size_class) < size_class->slots) return false;
    pthread_mutex_lock(&size_class->mutex);
    *drain = (struct drain){.size_class = size_class, .slab = find_sparse_slab(size_class)};
    if (drain->slab) {
        unlist_slab(heap, size_class, drain->slab);
        drain->slab->is_draining = true;
        for (uint32_t taken = all_slots(size_class) & ~drain->slab->free_slots; taken; taken &= taken - 1)
            drain->blobs[drain->count++] = slot_at(size_class, drain->slab, __builtin_ctz(taken));
    }
    pthread_mutex_unlock(&size_class->mutex);
    return drain->slab != NULL;
}

bool heap_begin_drain(struct heap *heap, struct drain *drain) {
    unsigned start = atomic_load_explicit(&heap->drain_cursor, memory_order_relaxed);
    for (unsigned number = start + 1; number <= start + HEAP_SIZE_CLASSES; number++) {
        if (!begin_drain_in(heap, &heap->classes[number % HEAP_SIZE_CLASSES], drain)) continue;
        atomic_store_explicit(&heap->drain_cursor, number % HEAP_SIZE_CLASSES, memory_order_relaxed);
        return true;
    }
    return false;
}

struct blob *heap_create_beside(struct heap *heap, const struct drain *drain, uint64_t owner) {
    return set_first_reference(take_slot(heap, drain->size_class, false), BLOB_STORED, owner);
}

bool heap_end_drain(struct heap *heap, const struct drain *drain) {
    struct size_class *size_class = drain->size_class;
    pthread_mutex_lock(&size_class->mutex);
    bool is_empty = drain->slab->free_slots == all_slots(size_class);
    if (!is_empty) list_slab(heap, size_class, drain->slab);
    pthread_mutex_unlock(&size_class->mutex);
    if (is_empty) pool_give(&heap->pool, run_base(drain->slab), slab_bytes(size_class));
    return is_empty;
}
