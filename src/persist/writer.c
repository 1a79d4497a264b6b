#include "persist/writer.h"

#include <errno.h>
#include <sys/uio.h>

static bool write_both(int fd, struct bytes head, struct bytes body, uint64_t offset) {
    while (head.length + body.length > 0) {
        struct iovec parts[] = {{(void *)head.data, head.length}, {(void *)body.data, body.length}};
        ssize_t result = pwritev(fd, parts, 2, (off_t)offset);
        if (result < 0 && errno == EINTR) continue;
        if (result == 0) errno = EIO;
        if (result <= 0) return false;

        size_t written = (size_t)result;
        size_t of_head = written < head.length ? written : head.length;
        size_t of_body = written - of_head;
        head = (struct bytes){head.data + of_head, head.length - of_head};
        body = (struct bytes){body.data + of_body, body.length - of_body};
        offset += written;
    }
    return true;
}

bool file_write_block(struct file_writer *writer, enum block_kind kind, struct bytes payload) {
    if (payload.length > UINT32_MAX) {
        errno = EFBIG;
        return false;
    }
    struct block_header header = {
        .kind = kind,
        .length = (uint32_t)payload.length,
        .change_blocks_before = writer->change_blocks,
        .checksum = block_checksum(payload),
    };
    char encoded[BLOCK_HEADER_BYTES];
    block_header_encode(encoded, &header, writer->end);
    if (!write_both(writer->fd, (struct bytes){encoded, sizeof encoded}, payload, writer->end)) return false;
    writer->end += sizeof encoded + payload.length;
    if (kind == BLOCK_CHANGES) writer->change_blocks++;
    return true;
}

bool file_write_mark(struct file_writer *writer, enum block_kind kind, struct sync_mark mark) {
    char payload[SYNC_MARK_BYTES];
    format_put_64(format_put_64(payload, mark.end), (uint64_t)mark.unix_ms);
    return file_write_block(writer, kind, (struct bytes){payload, sizeof payload});
}

bool file_write_header(int fd, const struct file_header *header, uint64_t offset) {
    char encoded[FILE_HEADER_BYTES];
    file_header_encode(encoded, header);
    return write_both(fd, (struct bytes){encoded, sizeof encoded}, bytes_of(""), offset);
}
