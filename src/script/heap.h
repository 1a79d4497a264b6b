/* A Lua state and its memory, which can be freed all at once, whatever the state was in the middle of.
 *
 * LuaJIT keeps pointers in 47 bits, or in 31 if it was built without GC64. malloc knows nothing of that, and
 * on arm64 all its addresses are too high. LuaJIT's own allocator does know, so the heap takes its memory
 * from there: it keeps a second, idle state, the donor, only to call that state's allocator.
 *
 * Small blocks, of which every script makes a few, are cut from one region and reused by size. The others are
 * kept on a list. */
#pragma once

#include "base/list.h"
#include "script/library.h"

enum { SCRIPT_CLASS_BYTES = 16, SCRIPT_SIZE_CLASSES = 16 };

/* Only for a LuaJIT without GC64; heap.c explains. */
struct adopted_state {
    lua_State *state;
    char *start, *copy;
    size_t length;
};

struct script_heap {
    size_t bytes;      /* in use */
    size_t peak_bytes; /* the allocator may still hold that much */
    char *region;
    size_t region_used;
    void *unused[SCRIPT_SIZE_CLASSES];
    struct list blocks;
    lua_State *donor;
    lua_Alloc donor_allocate;
    void *donor_arena;
    struct adopted_state adopted;
};

void script_heap_init(struct script_heap *heap);

/* Makes the one state of an empty heap, or returns NULL. `allocate` must pass its calls on to
 * script_heap_resize. */
lua_State *script_heap_create_state(struct script_heap *heap, lua_Alloc allocate, void *context);

/* Frees the state and every block, and runs no code of the state. The heap can be used again. */
void script_heap_clear(struct script_heap *heap);

/* Like realloc, where a size of 0 frees. `old_size` is 0 for a new block. */
void *script_heap_resize(struct script_heap *heap, void *memory, size_t old_size, size_t size);
