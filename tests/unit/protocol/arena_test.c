#include <criterion/criterion.h>
#include <stdint.h>
#include <string.h>

#include "protocol/arena.h"

Test(arena, hands_out_aligned_memory_that_does_not_overlap) {
    static const size_t sizes[] = {0, 1, 7, 8, 65000, 600, 65536, 3, 1 << 20, 9};
    char *given[COUNT_OF(sizes)];
    struct request_arena arena = {0};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        given[i] = request_arena_allocate(&arena, sizes[i]);
        cr_assert(given[i] && (uintptr_t)given[i] % REQUEST_ARENA_ALIGNMENT == 0);
        memset(given[i], (int)i, sizes[i]);
    }
    for (size_t i = 1; i < COUNT_OF(sizes); i++)
        cr_assert(given[i][0] == (char)i && given[i][sizes[i] - 1] == (char)i);
    request_arena_free(&arena);
}

Test(arena, keeps_a_little_memory_and_gives_back_much) {
    struct request_arena arena = {0};
    request_arena_allocate(&arena, 1 << 20);
    request_arena_reset(&arena);
    cr_assert_null(arena.blocks);

    void *first = request_arena_allocate(&arena, 16);
    request_arena_allocate(&arena, 1 << 20);
    request_arena_reset(&arena);
    cr_assert_eq(request_arena_allocate(&arena, 16), first);
    cr_assert_null(request_arena_allocate(&arena, SIZE_MAX));
    request_arena_free(&arena);
}

Test(arena, goes_back_to_a_mark) {
    struct request_arena arena = {0};
    request_arena_allocate(&arena, 16);
    struct request_arena mark = arena;
    void *next = request_arena_allocate(&arena, 16);
    request_arena_allocate(&arena, 1 << 20);
    request_arena_rewind(&arena, &mark);
    cr_assert_eq(request_arena_allocate(&arena, 16), next);
    request_arena_free(&arena);
}
