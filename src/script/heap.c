#include "script/heap.h"

#include <stdlib.h>

#include "base/arithmetic.h"
#include "base/compiler.h"

enum {
    REGION_BYTES = 512 << 10,
    BLOCK_OVERHEAD = 2 * sizeof(struct list), /* its link, and the allocator's header */
    MARKER_BYTES = 16 << 10,                  /* more than any gap in a new state's arena */
    FIRST_MAPPING_BYTES = 128 << 10,          /* of LuaJIT's allocator */
};

/* The state */

/* Without GC64, as in Debian 11 and Ubuntu 22.04, lua_newstate is a stub. Only luaL_newstate makes a state,
 * in an arena of its own, and only lua_close gives that arena back. But lua_close walks all objects, which is
 * not safe once the guard has jumped out of the interpreter.
 *
 * So the heap adopts such a state. The newborn state fills the first few KiB of its arena, up to where a
 * marker block lands. Those bytes are copied, and every later block comes from the heap. Putting the copy
 * back makes the state newborn again, and then lua_close is safe. */
static lua_State *adopt_state(struct adopted_state *adopted, lua_Alloc allocate, void *context) {
    lua_State *state = luaL.newstate();
    if (!state) return NULL;
    void *arena = NULL;
    lua_Alloc allocate_in_arena = lua.getallocf(state, &arena);
    void *marker = allocate_in_arena(arena, NULL, 0, MARKER_BYTES);
    size_t length = (uintptr_t)marker - (uintptr_t)arena;
    char *copy = length < FIRST_MAPPING_BYTES ? malloc(length) : NULL;
    if (!copy) {
        lua.close(state);
        return NULL;
    }
    *adopted = (struct adopted_state){state, arena, memcpy(copy, arena, length), length};
    lua.setallocf(state, allocate, context);
    return state;
}

static void close_adopted_state(struct adopted_state *adopted) {
    memcpy(adopted->start, adopted->copy, adopted->length);
    lua.close(adopted->state);
    free(adopted->copy);
}

void script_heap_init(struct script_heap *heap) {
    *heap = (struct script_heap){0};
    list_init(&heap->blocks);
}

lua_State *script_heap_create_state(struct script_heap *heap, lua_Alloc allocate, void *context) {
    if (!(heap->donor = luaL.newstate())) return NULL;
    heap->donor_allocate = lua.getallocf(heap->donor, &heap->donor_arena);
    /* Asking the stub would print a complaint, so the donor's address has to tell which LuaJIT this is. */
    bool may_lack_gc64 = heap->donor_arena && (uintptr_t)heap->donor <= UINT32_MAX;
    return may_lack_gc64 ? adopt_state(&heap->adopted, allocate, context) : lua.newstate(allocate, context);
}

/* Blocks */

static void *take_from_donor(const struct script_heap *heap, size_t size) {
    return heap->donor_allocate(heap->donor_arena, NULL, 0, size);
}

static void return_to_donor(const struct script_heap *heap, void *memory) {
    heap->donor_allocate(heap->donor_arena, memory, 0, 0);
}

void script_heap_clear(struct script_heap *heap) {
    if (heap->adopted.state) close_adopted_state(&heap->adopted);
    LIST_EACH(block, &heap->blocks) {
        return_to_donor(heap, block);
    }
    if (heap->region) return_to_donor(heap, heap->region);
    if (heap->donor) lua.close(heap->donor);
    script_heap_init(heap);
}

static size_t class_of(size_t size) {
    return (size - 1) / SCRIPT_CLASS_BYTES;
}

static bool is_within(const void *memory, const char *start, size_t length) {
    return (uintptr_t)memory - (uintptr_t)start < length;
}

static void add_bytes(struct script_heap *heap, size_t bytes) {
    heap->bytes += bytes;
    heap->peak_bytes = size_max(heap->peak_bytes, heap->bytes);
}

static void *take_small(struct script_heap *heap, size_t size) {
    size_t size_class = class_of(size);
    size_t rounded = (size_class + 1) * SCRIPT_CLASS_BYTES;
    if (size_class >= SCRIPT_SIZE_CLASSES) return NULL;
    void *memory = heap->unused[size_class];
    if (LIKELY(memory)) {
        heap->unused[size_class] = *(void **)memory;
    } else {
        if (!heap->region) heap->region = take_from_donor(heap, REGION_BYTES);
        if (!heap->region || heap->region_used + rounded > REGION_BYTES) return NULL;
        memory = heap->region + heap->region_used;
        heap->region_used += rounded;
    }
    add_bytes(heap, size);
    return memory;
}

OUT_OF_LINE static void *take_listed(struct script_heap *heap, size_t size) {
    struct list *block = take_from_donor(heap, sizeof *block + size);
    if (!block) return NULL;
    list_append(&heap->blocks, block);
    add_bytes(heap, size + BLOCK_OVERHEAD);
    return block + 1;
}

static void give_back(struct script_heap *heap, void *memory, size_t size) {
    if (LIKELY(is_within(memory, heap->region, heap->region_used))) {
        *(void **)memory = heap->unused[class_of(size)];
        heap->unused[class_of(size)] = memory;
        heap->bytes -= size;
    } else if (!is_within(memory, heap->adopted.start, heap->adopted.length)) {
        struct list *block = (struct list *)memory - 1;
        list_remove(block);
        return_to_donor(heap, block);
        heap->bytes -= size + BLOCK_OVERHEAD;
    }
}

/* A block is never resized in place. Older LuaJITs would do that with mremap, which on arm64 can move the
 * block to an address that is too high. */
void *script_heap_resize(struct script_heap *heap, void *memory, size_t old_size, size_t size) {
    void *moved = NULL;
    if (size) {
        if (!(moved = take_small(heap, size)) && !(moved = take_listed(heap, size))) return NULL;
        if (memory) memcpy(moved, memory, size_min(old_size, size));
    }
    if (memory) give_back(heap, memory, old_size);
    return moved;
}
