/* Makes many receives, or many sends, in one system call, through io_uring. Most of a short request's cost is
 * its two system calls, so connections share them. No transfer stays in flight after ring_transfer
 * returns. */
#pragma once

#include <stddef.h>
#include <sys/socket.h>
#include <sys/types.h>

enum { RING_MOST_TRANSFERS = 32 };

enum transfer_direction { TRANSFER_IN, TRANSFER_OUT };

struct transfer {
    int socket;
    char *data;
    size_t length;
    ssize_t result;               /* the bytes moved, or minus the errno */
    const struct msghdr *message; /* to send in place of `data`, or NULL */
};

struct ring;

/* Makes ring_create return NULL from now on. Call it before any ring is made. */
void ring_forbid(void);

/* Makes each system call that a ring needs, with arguments that do nothing, to learn whether a seccomp filter
 * kills the process for it. */
void ring_make_empty_calls(void);

/* NULL where the kernel lacks io_uring or a sandbox forbids it. */
struct ring *ring_create(void);
void ring_destroy(struct ring *ring);

/* Never waits for a socket. If `ring` is NULL, each transfer gets a system call of its own. */
void ring_transfer(struct ring *ring, enum transfer_direction direction, struct transfer *transfers,
                   size_t count);
