/* Preloaded into the daemon by test_faults.py, to make chosen allocations fail. The test steers it through
 * the file named in FAILING_MEMORY, which both map. */
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Calls are counted, and those from `first` up to `end` fail. */
static struct plan { _Atomic int64_t calls, first, end; } * plan;

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *memory, size_t size);
void *__libc_memalign(size_t alignment, size_t size);

__attribute__((constructor)) static void map_plan(void) {
    const char *path = getenv("FAILING_MEMORY");
    int file = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    void *mapped = mmap(NULL, sizeof *plan, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (mapped == MAP_FAILED) abort();
    close(file);
    plan = mapped;
}

static bool should_fail(void) {
    if (!plan) return false;
    int64_t call = plan->calls++;
    if (call < plan->first || call >= plan->end) return false;
    errno = ENOMEM;
    return true;
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): glibc's names are reserved */

void *malloc(size_t size) {
    return should_fail() ? NULL : __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    return should_fail() ? NULL : __libc_calloc(count, size);
}

void *realloc(void *memory, size_t size) {
    return should_fail() ? NULL : __libc_realloc(memory, size);
}

void *aligned_alloc(size_t alignment, size_t size) {
    return should_fail() ? NULL : __libc_memalign(alignment, size);
}

void *mmap(void *address, size_t length, int protection, int flags, int file, off_t offset) {
    if (should_fail()) return MAP_FAILED;
    return (void *)syscall(SYS_mmap, address, length, protection, flags, file, offset);
}

void *mremap(void *address, size_t old_length, size_t length, int flags, ...) {
    if (should_fail()) return MAP_FAILED;
    return (void *)syscall(SYS_mremap, address, old_length, length, flags, NULL);
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
