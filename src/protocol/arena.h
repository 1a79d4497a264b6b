/* Memory for the arguments of the requests in one batch. */
#pragma once

#include <stddef.h>

#include "base/buffer.h"

enum { REQUEST_ARENA_ALIGNMENT = 8 };

/* It belongs to a thread, not to a connection, and all zeros is an empty one. What it hands out stays in
 * place until request_arena_reset. */
struct request_arena {
    struct arena_block *blocks; /* the newest first */
    char *free;
    size_t room;         /* bytes at `free`; a multiple of the alignment */
    struct payer *payer; /* is asked before a block is added; or NULL */
};

void *request_arena_grow(struct request_arena *arena, size_t size);

/* `size` bytes, aligned for pointers and 64-bit numbers, or NULL if there is no memory. */
static inline void *request_arena_allocate(struct request_arena *arena, size_t size) {
    if (UNLIKELY(size >= arena->room)) return request_arena_grow(arena, size);
    size_t taken = (size + REQUEST_ARENA_ALIGNMENT - 1) & ~(size_t)(REQUEST_ARENA_ALIGNMENT - 1);
    void *memory = arena->free;
    arena->free += taken;
    arena->room -= taken;
    return memory;
}

/* Frees what was allocated since `mark`, an earlier copy of the arena, was taken. */
void request_arena_rewind(struct request_arena *arena, const struct request_arena *mark);

/* Forgets all requests, and gives back all but a little memory. */
void request_arena_reset(struct request_arena *arena);
void request_arena_free(struct request_arena *arena);
