/* A blob holds the bytes of a large value, outside its record. Blobs count references, so that the value need
 * not be copied: the item holds one, and so may a reply that is being sent, a waiter, the journal, or a
 * connection that is receiving into the blob. Bytes that a holder has been shown never change while it holds
 * the blob. Thread-safe. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A shorter value is cheaper to copy than to hold by reference. */
enum { BLOB_WORTH_HOLDING_BYTES = 8 << 10 };

/* The bit in `references` that stands for the item's own reference. A blob with this bit is "stored". A blob
 * without it is "loose", and does not count against max_memory. */
#define BLOB_STORED ((uint32_t)1 << 31)

struct blob {
    _Atomic uint32_t references;
    uint16_t size_class;
    uint16_t slab_distance; /* the pages from the start of its slab to the blob's own page */
    _Atomic uint64_t owner; /* the hash of its item's key */
    char data[];
};

static inline char *blob_data(struct blob *blob) {
    return blob->data;
}

size_t blob_capacity(const struct blob *blob);

/* The caller has locked the item's key, or holds another reference. */
static inline void blob_hold(struct blob *blob) {
    atomic_fetch_add_explicit(&blob->references, 1, memory_order_relaxed);
}

/* Accepts NULL. Freeing a very large blob takes a moment, so release it with no lock held where possible. */
void blob_release(struct blob *blob);

/* Whether anyone besides the caller holds a reference. */
static inline bool blob_is_shared(const struct blob *blob) {
    uint32_t references = atomic_load_explicit(&blob->references, memory_order_acquire);
    return references != 1 && references != BLOB_STORED;
}
