#include "server/process.h"

#include <malloc.h>
#include <stdint.h>
#include <sys/resource.h>

#include "base/log.h"

enum { OWN_DESCRIPTORS = 64, MAP_FROM_BYTES = 256 << 10, TRIM_FROM_BYTES = 1 << 20 };

void process_prepare(unsigned max_clients) {
#ifdef M_MMAP_THRESHOLD
    /* Left to itself, glibc raises these after one large buffer, and then keeps up to 64 MiB of them. */
    mallopt(M_MMAP_THRESHOLD, MAP_FROM_BYTES);
    mallopt(M_TRIM_THRESHOLD, TRIM_FROM_BYTES);
#endif
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
    if (setrlimit(RLIMIT_NOFILE, &(struct rlimit){limit.rlim_max, limit.rlim_max}) == 0)
        limit.rlim_cur = limit.rlim_max;
    if (limit.rlim_cur < (rlim_t)max_clients + OWN_DESCRIPTORS)
        log_warning(
            "the limit of %ju file descriptors is too low for max_clients (%u); clients past it will wait",
            (uintmax_t)limit.rlim_cur, max_clients);
}
