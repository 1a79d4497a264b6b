/* One recv or one send on a socket that does not block. All are false if the other end is gone. */
#pragma once

#include <errno.h>
#include <sys/socket.h>

#include "protocol/output.h"

/* A result is the bytes moved, or minus the errno, as io_uring gives it. */
static inline ssize_t wire_result(ssize_t returned) {
    return LIKELY(returned >= 0) ? returned : -errno;
}

/* `length` is set to the bytes moved. */
static inline bool wire_judge(ssize_t result, size_t *length) {
    *length = result > 0 ? (size_t)result : 0;
    return LIKELY(result >= 0) || result == -EAGAIN || result == -EINTR;
}

/* Likewise, and `ended` is set at the end of the input. */
static inline bool wire_judge_receive(ssize_t result, size_t *length, bool *ended) {
    if (UNLIKELY(result == 0)) *ended = true;
    return wire_judge(result, length);
}

/* `length` goes from how much fits to how much came. */
static inline bool wire_receive(int socket, char *space, size_t *length, bool *ended) {
    return wire_judge_receive(wire_result(recv(socket, space, *length, 0)), length, ended);
}

/* What the socket takes is consumed. */
static inline bool wire_send(int socket, struct buffer *buffer) {
    struct bytes unsent = buffer_contents(buffer);
    if (unsent.length == 0) return true;
    size_t length = 0;
    bool is_alive = wire_judge(wire_result(send(socket, unsent.data, unsent.length, MSG_NOSIGNAL)), &length);
    if (LIKELY(length)) buffer_consume(buffer, length);
    return is_alive;
}

/* Likewise, and `length` is set to how much that is. */
static inline bool wire_send_parts(int socket, struct output *output, size_t *length) {
    struct iovec parts[128];
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = output_gather(output, parts, COUNT_OF(parts))};
    bool is_alive = wire_judge(wire_result(sendmsg(socket, &message, MSG_NOSIGNAL)), length);
    if (LIKELY(*length)) output_consume(output, *length);
    return is_alive;
}
