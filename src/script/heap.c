#include "script/heap.h"

#include <stdint.h>
#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/bytes.h"
#include "base/compiler.h"
#include "base/malloc_heap.h"

enum {
    REGION_BYTES = 512 << 10,
    BLOCK_OVERHEAD = 2 * sizeof(struct list), /* its link, and malloc's own */
    WORTH_TRIMMING_BYTES = 16 << 20,
};

void script_heap_init(struct script_heap *heap) {
    *heap = (struct script_heap){0};
    list_init(&heap->blocks);
}

void script_heap_clear(struct script_heap *heap) {
    LIST_EACH(block, &heap->blocks) {
        free(block);
    }
    free(heap->region);
    if (heap->peak_bytes >= WORTH_TRIMMING_BYTES) malloc_heap_trim();
    script_heap_init(heap);
}

static size_t class_of(size_t size) {
    return (size - 1) / HEAP_STEP_BYTES;
}

static bool is_in_region(const struct script_heap *heap, const void *memory) {
    return (uintptr_t)memory - (uintptr_t)heap->region < heap->region_used;
}

static void add_bytes(struct script_heap *heap, size_t bytes) {
    heap->bytes += bytes;
    heap->peak_bytes = size_max(heap->peak_bytes, heap->bytes);
}

static void *take_small(struct script_heap *heap, size_t size) {
    size_t size_class = class_of(size);
    size_t rounded = (size_class + 1) * HEAP_STEP_BYTES;
    if (size_class >= SCRIPT_SIZE_CLASSES) return NULL;
    void *memory = heap->unused[size_class];
    if (LIKELY(memory)) {
        heap->unused[size_class] = *(void **)memory;
    } else {
        if (!heap->region) heap->region = malloc(REGION_BYTES);
        if (!heap->region || heap->region_used + rounded > REGION_BYTES) return NULL;
        memory = heap->region + heap->region_used;
        heap->region_used += rounded;
    }
    add_bytes(heap, size);
    return memory;
}

OUT_OF_LINE static void *resize_listed(struct script_heap *heap, void *memory, size_t old_size, size_t size) {
    struct list *block = memory ? (struct list *)memory - 1 : NULL;
    if (block) list_remove(block);
    struct list *moved = realloc(block, sizeof *block + size);
    if (moved || block) list_append(&heap->blocks, moved ? moved : block);
    if (!moved) return NULL;
    heap->bytes -= old_size;
    add_bytes(heap, size + (memory ? 0 : BLOCK_OVERHEAD));
    return moved + 1;
}

static void give_back(struct script_heap *heap, void *memory, size_t size) {
    heap->bytes -= size;
    if (LIKELY(is_in_region(heap, memory))) {
        *(void **)memory = heap->unused[class_of(size)];
        heap->unused[class_of(size)] = memory;
    } else {
        struct list *block = (struct list *)memory - 1;
        list_remove(block);
        free(block);
        heap->bytes -= BLOCK_OVERHEAD;
    }
}

void *script_heap_resize(struct script_heap *heap, void *memory, size_t old_size, size_t size) {
    void *moved = NULL;
    if (size) {
        if (memory && !is_in_region(heap, memory)) return resize_listed(heap, memory, old_size, size);
        if (!(moved = take_small(heap, size)) && !(moved = resize_listed(heap, NULL, 0, size))) return NULL;
        if (memory) memcpy(moved, memory, size_min(old_size, size));
    }
    if (memory) give_back(heap, memory, old_size);
    return moved;
}
