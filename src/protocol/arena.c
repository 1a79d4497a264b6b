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
    if (arena->payer && !arena->payer->pay(arena->payer, capacity, capacity)) return NULL;
    struct arena_block *block = malloc(sizeof *block + capacity);
    if (!block) return NULL;
    block->older = arena->blocks;
    block->capacity = capacity;
    *arena = (struct request_arena){block, block->memory + taken, capacity - taken, arena->payer};
    return block->memory;
}

static void free_newest_block(struct request_arena *arena) {
    struct arena_block *block = arena->blocks;
    arena->blocks = block->older;
    free(block);
}

void request_arena_rewind(struct request_arena *arena, const struct request_arena *mark) {
    while (arena->blocks != mark->blocks) free_newest_block(arena);
    *arena = *mark;
}

void request_arena_reset(struct request_arena *arena) {
    while (arena->blocks && (arena->blocks->older || arena->blocks->capacity > USUAL_CAPACITY))
        free_newest_block(arena);
    struct arena_block *kept = arena->blocks;
    arena->free = kept ? kept->memory : NULL;
    arena->room = kept ? kept->capacity : 0;
}

void request_arena_free(struct request_arena *arena) {
    request_arena_reset(arena);
    free(arena->blocks);
    *arena = (struct request_arena){.payer = arena->payer};
}
