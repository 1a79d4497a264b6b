#include "server/ring.h"

#include <errno.h>
#include <linux/io_uring.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/arithmetic.h"

/* With MSG_DONTWAIT, io_uring answers EAGAIN at once instead of keeping the transfer pending. */
enum { MESSAGE_FLAGS = MSG_DONTWAIT | MSG_NOSIGNAL };

struct ring {
    int descriptor;
    struct io_uring_params layout;
    char *queues;
    size_t queues_bytes;
    struct io_uring_sqe *submissions;
    uint32_t submitted, completed;
};

static _Atomic uint32_t *word_at(const struct ring *ring, uint32_t offset) {
    return (_Atomic uint32_t *)(void *)(ring->queues + offset);
}

static size_t submissions_bytes(const struct ring *ring) {
    return ring->layout.sq_entries * sizeof *ring->submissions;
}

static void *map_part(const struct ring *ring, size_t bytes, off_t part) {
    void *memory =
        mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, ring->descriptor, part);
    return memory == MAP_FAILED ? NULL : memory;
}

static bool is_forbidden;

void ring_forbid(void) {
    is_forbidden = true;
}

void ring_make_empty_calls(void) {
    syscall(SYS_io_uring_setup, 0, NULL);
    syscall(SYS_io_uring_enter, -1, 0, 0, 0, NULL, 0);
}

struct ring *ring_create(void) {
    /* FAST_POLL came with Linux 5.7, so it also proves that the kernel has IORING_OP_RECV and
     * IORING_OP_SEND. */
    const uint32_t needed = IORING_FEAT_SINGLE_MMAP | IORING_FEAT_FAST_POLL;
    struct ring *ring = is_forbidden ? NULL : calloc(1, sizeof *ring);
    if (!ring) return NULL;
    const struct io_uring_params *layout = &ring->layout;
    ring->descriptor = (int)syscall(SYS_io_uring_setup, RING_MOST_TRANSFERS, &ring->layout);
    if (ring->descriptor >= 0 && (layout->features & needed) == needed) {
        ring->queues_bytes = size_max(layout->sq_off.array + layout->sq_entries * sizeof(uint32_t),
                                      layout->cq_off.cqes + layout->cq_entries * sizeof(struct io_uring_cqe));
        ring->queues = map_part(ring, ring->queues_bytes, IORING_OFF_SQ_RING);
        ring->submissions = map_part(ring, submissions_bytes(ring), IORING_OFF_SQES);
    }
    if (!ring->queues || !ring->submissions) {
        ring_destroy(ring);
        return NULL;
    }
    for (uint32_t i = 0; i < layout->sq_entries; i++) word_at(ring, layout->sq_off.array)[i] = i;
    return ring;
}

void ring_destroy(struct ring *ring) {
    if (!ring) return;
    if (ring->submissions) munmap(ring->submissions, submissions_bytes(ring));
    if (ring->queues) munmap(ring->queues, ring->queues_bytes);
    if (ring->descriptor >= 0) close(ring->descriptor);
    free(ring);
}

/* Returns how many transfers the kernel accepted, counted from the first. It reads the queue only during the
 * system call, so the entries that it left need no cancelling: the next call overwrites them. */
static size_t submit(struct ring *ring, enum transfer_direction direction, const struct transfer *transfers,
                     size_t count) {
    for (size_t i = 0; i < count; i++) {
        const struct msghdr *message = transfers[i].message;
        ring->submissions[(ring->submitted + i) & (ring->layout.sq_entries - 1)] = (struct io_uring_sqe){
            .opcode = direction == TRANSFER_IN ? IORING_OP_RECV
                      : message                ? IORING_OP_SENDMSG
                                               : IORING_OP_SEND,
            .fd = transfers[i].socket,
            .addr = message ? (uintptr_t)message : (uintptr_t)transfers[i].data,
            .len = message ? 1 : (uint32_t)transfers[i].length,
            .msg_flags = MESSAGE_FLAGS,
            .user_data = i,
        };
    }
    atomic_store_explicit(word_at(ring, ring->layout.sq_off.tail), ring->submitted + (uint32_t)count,
                          memory_order_release);
    long taken = syscall(SYS_io_uring_enter, ring->descriptor, count, 0, 0, NULL, 0);
    if (taken <= 0) return 0;
    ring->submitted += (uint32_t)taken;
    return (size_t)taken;
}

static void collect(struct ring *ring, struct transfer *transfers) {
    const struct io_uring_cqe *completions = (const void *)(ring->queues + ring->layout.cq_off.cqes);
    for (; ring->completed != ring->submitted; ring->completed++) {
        while (atomic_load_explicit(word_at(ring, ring->layout.cq_off.tail), memory_order_acquire) ==
               ring->completed)
            syscall(SYS_io_uring_enter, ring->descriptor, 0, ring->submitted - ring->completed,
                    IORING_ENTER_GETEVENTS, NULL, 0);
        const struct io_uring_cqe *completion = &completions[ring->completed & (ring->layout.cq_entries - 1)];
        transfers[completion->user_data].result = completion->res;
        atomic_store_explicit(word_at(ring, ring->layout.cq_off.head), ring->completed + 1,
                              memory_order_release);
    }
}

void ring_transfer(struct ring *ring, enum transfer_direction direction, struct transfer *transfers,
                   size_t count) {
    size_t done = ring && count > 1 ? submit(ring, direction, transfers, count) : 0;
    if (done) collect(ring, transfers);
    for (struct transfer *each = transfers + done; each < transfers + count; each++) {
        each->result = direction == TRANSFER_IN ? recv(each->socket, each->data, each->length, MESSAGE_FLAGS)
                       : each->message          ? sendmsg(each->socket, each->message, MESSAGE_FLAGS)
                                                : send(each->socket, each->data, each->length, MESSAGE_FLAGS);
        if (each->result < 0) each->result = -errno;
    }
}
