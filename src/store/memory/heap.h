/* The allocator of blobs.
 *
 * A blob of up to 64 KiB takes a slot in a slab. A slab is a run of pages cut into at most 32 equal slots,
 * and the slabs with one slot size form a size class. A larger blob gets pages of its own. Either way, a
 * value can change its size without moving any other.
 *
 * The known weakness of slabs is that a size class keeps its memory after the traffic has moved to other
 * sizes. Here a slab returns to the pool as soon as it is empty, and when memory is short a sparse slab is
 * drained: its blobs are moved to free slots in the other slabs of its class.
 *
 * Thread-safe. */
#pragma once

#include "store/memory/blob.h"
#include "store/memory/pool.h"

enum { HEAP_SIZE_CLASSES = 256, SLAB_MOST_SLOTS = 32 };

struct size_class {
    pthread_mutex_t mutex;
    struct list slabs;           /* those with a free slot; allocation takes from the last */
    _Atomic uint32_t free_slots; /* the total in those slabs */
    uint32_t slot_bytes;
    uint16_t slots, pages; /* of a slab */
};

struct heap {
    struct pool pool;
    /* What draining could free: the free slots of each class, rounded down to whole slabs. */
    _Alignas(CACHE_LINE_BYTES) _Atomic size_t reclaimable_bytes;
    _Atomic unsigned drain_cursor;
    struct size_class classes[HEAP_SIZE_CLASSES];
};

void heap_init(struct heap *heap);

/* After every blob has been released. */
void heap_destroy(struct heap *heap);

/* The largest slot depends on max_memory: 4 KiB in a tiny cache, and 64 KiB above 32 MiB. */
bool heap_uses_a_slot_for(const struct heap *heap, size_t capacity);
size_t heap_largest_slot_bytes(size_t limit_bytes);

/* The size of the slot or the pages that a blob of this capacity would occupy. */
size_t heap_weight_for(const struct heap *heap, size_t capacity);

/* How much the pool would grow if such a blob were made now: 0 if a slot is free. */
size_t heap_pages_needed_bytes(const struct heap *heap, size_t capacity);

size_t blob_weight(const struct blob *blob);

/* A stored blob starts with its item's reference, and a loose one with the caller's. NULL when the kernel
 * gives no memory. */
struct blob *heap_create_stored(struct heap *heap, size_t capacity, uint64_t owner);
struct blob *heap_create_loose(struct heap *heap, size_t capacity);

/* A stored blob with pages of its own, however small. It is for contents that cannot be moved, and would keep
 * a slab from being drained. */
size_t heap_paged_weight_for(size_t capacity);
struct blob *heap_create_paged(struct heap *heap, size_t capacity);

/* Adds an item's reference to a loose blob. False if the blob already belongs to an item. */
bool blob_store(struct blob *blob, uint64_t owner);

/* Drops the item's reference. */
void blob_unstore(struct blob *blob);

/* Whether the blob has a mapping of its own. Such a blob starts as zeros, and can grow without being
 * copied. */
bool blob_is_mapped(const struct blob *blob);

/* Grows a mapped blob that only its item holds. The address may change. NULL, with nothing changed, on
 * failure. */
struct blob *blob_grow(struct blob *blob, size_t capacity);

/* A slab that is being drained. Other threads may free its blobs meanwhile, so the caller must check, with
 * the owner's shard locked, that an item still has a blob before moving it. */
struct drain {
    struct size_class *size_class;
    struct run *slab;
    size_t count;
    struct blob *blobs[SLAB_MOST_SLOTS];
};

/* Picks a sparse slab whose blobs would fit in the others of its class. False if there is none. */
bool heap_begin_drain(struct heap *heap, struct drain *drain);

/* A stored blob in another slab of the drained class. NULL if those slabs have filled up meanwhile. */
struct blob *heap_create_beside(struct heap *heap, const struct drain *drain, uint64_t owner);

/* Frees the slab and returns true if it is empty now. Otherwise the slab goes back into use. */
bool heap_end_drain(struct heap *heap, const struct drain *drain);
