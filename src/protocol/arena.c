#include "protocol/arena.h"

#include <stdalign.h>
#include <stdint.h>
#include <stdlib.h>

enum { USUAL_CAPACITY = 64 << 10 };

struct arena_block {
    struct arena_block *older;
    size_t capacity;
    alignas(REQUEST_ARENA_ALIGNMENT) char memory[];
};

OUT_OF_LINE void *request_arena_grow(struct request_arena *arena, size_t size) {
    if (size > SIZE_MAX / 2) return NULL;
    size_t taken = (size / REQUEST_ARENA_ALIGNMENT + 1) * REQUEST_ARENA_ALIGNMENT;
    size_t capacity = taken > USUAL_CAPACITY ? taken : USUAL_CAPACITY;
    struct arena_block *block = malloc(sizeof *block + capacity);
    if (!block) return NULL;
    block->older = arena->blocks;
    block->capacity = capacity;
    *arena = (struct request_arena){block, block->memory + taken, capacity - taken};
    return block->memory;
}

void request_arena_reset(struct request_arena *arena) {
    struct arena_block *block = arena->blocks;
    while (block && (block->older || block->capacity > USUAL_CAPACITY)) {
        struct arena_block *older = block->older;
        free(block);
        block = older;
    }
    *arena = (struct request_arena){block, block ? block->memory : NULL, block ? block->capacity : 0};
}

void request_arena_free(struct request_arena *arena) {
    request_arena_reset(arena);
    free(arena->blocks);
    *arena = (struct request_arena){0};
}
