/* Preloaded into both builds by conftest.py. Their time is the Unix milliseconds in the file named in
 * HELD_CLOCK, so replies about deadlines can be compared exactly. Timers still run on the real clock. */
#include <fcntl.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static const int64_t BOOT_UNIX_MS = 1700000000000;

static int64_t read_unix_ms(void) {
    static _Atomic int64_t *_Atomic unix_ms;
    if (!unix_ms) {
        const char *path = getenv("HELD_CLOCK");
        int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
        if (fd < 0) abort();
        unix_ms = mmap(NULL, sizeof(int64_t), PROT_READ, MAP_SHARED, fd, 0);
        close(fd);
    }
    return *unix_ms;
}

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): glibc's names are reserved */
int clock_gettime(clockid_t clock, struct timespec *now) {
    if (clock != CLOCK_REALTIME && clock != CLOCK_BOOTTIME)
        return (int)syscall(SYS_clock_gettime, clock, now);
    int64_t ms = read_unix_ms() - (clock == CLOCK_BOOTTIME ? BOOT_UNIX_MS : 0);
    *now = (struct timespec){ms / 1000, ms % 1000 * 1000000};
    return 0;
}
