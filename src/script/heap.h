/* A Lua state's memory, which can be freed all at once. Small blocks, which every script makes a few of, are
 * cut from one region and reused by size; the rest come from malloc and are on a list. */
#pragma once

#include "base/list.h"

enum { HEAP_STEP_BYTES = 16, SCRIPT_SIZE_CLASSES = 16 };

struct script_heap {
    size_t bytes;      /* in use */
    size_t peak_bytes; /* malloc may still hold that much */
    char *region;
    size_t region_used;
    void *unused[SCRIPT_SIZE_CLASSES];
    struct list blocks;
};

void script_heap_init(struct script_heap *heap);

/* Frees every block. It can be used again. */
void script_heap_clear(struct script_heap *heap);

/* Like realloc, where a size of 0 frees. `old_size` is 0 for a new block. */
void *script_heap_resize(struct script_heap *heap, void *memory, size_t old_size, size_t size);
