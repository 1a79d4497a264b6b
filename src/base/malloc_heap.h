#pragma once

#include <malloc.h>

/* By itself, glibc gives free pages back to the kernel only from the end of a heap. */
static inline void malloc_heap_trim(void) {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}
