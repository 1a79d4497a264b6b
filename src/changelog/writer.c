#include "changelog/writer.h"

#include <errno.h>
#include <sys/uio.h>
#include <xxhash.h>

#include "base/arithmetic.h"
#include "base/clock.h"

/* A large block is checksummed and written in pieces, so that it shows progress. */
enum { PIECE_BYTES = 1 << 20, PIECE_PARTS = 32 };

/* Bytes that are gathered for one system call. */
struct piece {
    int fd;
    uint64_t offset;
    struct iovec parts[PIECE_PARTS];
    int count;
    size_t length;
};

static bool write_piece(struct piece *piece) {
    for (struct iovec *part = piece->parts; piece->length > 0;) {
        ssize_t result = pwritev(piece->fd, part, piece->count, (off_t)piece->offset);
        if (result < 0 && errno == EINTR) continue;
        if (result == 0) errno = EIO;
        if (result <= 0) return false;

        size_t written = (size_t)result;
        piece->offset += written;
        piece->length -= written;
        for (; piece->count > 0 && written >= part->iov_len; part++, piece->count--) written -= part->iov_len;
        if (written) *part = (struct iovec){(char *)part->iov_base + written, part->iov_len - written};
    }
    return true;
}

/* Takes as much off the front of `bytes` as the piece has room for. */
static void gather(struct piece *piece, struct bytes *bytes) {
    size_t length = size_min(bytes->length, PIECE_BYTES - piece->length);
    piece->parts[piece->count++] = (struct iovec){(void *)bytes->data, length};
    piece->length += length;
    *bytes = (struct bytes){bytes->data + length, bytes->length - length};
}

static void note_progress(const struct file_writer *writer) {
    if (writer->progress_ms) *writer->progress_ms = clock_monotonic_ms();
}

/* The same as block_checksum of the parts joined. */
static uint64_t checksum_parts(const struct file_writer *writer, const struct payload *payload) {
    if (payload_length(payload) <= PIECE_BYTES && payload_part_count(payload) == 1)
        return block_checksum(payload_part(payload, 0));
    XXH3_state_t state;
    XXH3_INITSTATE(&state);
    XXH3_64bits_reset(&state);
    for (size_t i = 0; i < payload_part_count(payload); i++) {
        struct bytes part = payload_part(payload, i);
        for (size_t done = 0; done < part.length; done += PIECE_BYTES) {
            XXH3_64bits_update(&state, part.data + done, size_min(part.length - done, PIECE_BYTES));
            if (done) note_progress(writer);
        }
    }
    return XXH3_64bits_digest(&state);
}

static bool write_parts(const struct file_writer *writer, struct bytes header,
                        const struct payload *payload) {
    struct piece piece = {.fd = writer->fd, .offset = writer->end};
    gather(&piece, &header);
    for (size_t i = 0; i < payload_part_count(payload); i++) {
        for (struct bytes part = payload_part(payload, i); part.length > 0; gather(&piece, &part)) {
            if (piece.count < PIECE_PARTS && piece.length < PIECE_BYTES) continue;
            if (!write_piece(&piece)) return false;
            note_progress(writer);
        }
    }
    return write_piece(&piece);
}

bool file_write_payload(struct file_writer *writer, enum block_kind kind, const struct payload *payload) {
    size_t length = payload_length(payload);
    if (length > UINT32_MAX) {
        errno = EFBIG;
        return false;
    }
    struct block_header header = {
        .kind = kind,
        .length = (uint32_t)length,
        .change_blocks_before = writer->change_blocks,
        .checksum = checksum_parts(writer, payload),
    };
    char encoded[BLOCK_HEADER_BYTES];
    block_header_encode(encoded, &header, writer->end);
    if (!write_parts(writer, (struct bytes){encoded, sizeof encoded}, payload)) return false;
    note_progress(writer);
    writer->end += sizeof encoded + length;
    if (kind == BLOCK_CHANGES) writer->change_blocks++;
    return true;
}

bool file_write_block(struct file_writer *writer, enum block_kind kind, struct bytes payload) {
    struct payload view = {.copied = {.memory = (char *)payload.data, .end = payload.length}};
    return file_write_payload(writer, kind, &view);
}

bool file_write_mark(struct file_writer *writer, enum block_kind kind, struct sync_mark mark) {
    char payload[SYNC_MARK_BYTES];
    format_put_64(format_put_64(payload, mark.end), (uint64_t)mark.unix_ms);
    return file_write_block(writer, kind, (struct bytes){payload, sizeof payload});
}

bool file_write_header(int fd, const struct file_header *header, uint64_t offset) {
    char encoded[FILE_HEADER_BYTES];
    file_header_encode(encoded, header);
    struct piece piece = {.fd = fd, .offset = offset};
    gather(&piece, &(struct bytes){encoded, sizeof encoded});
    return write_piece(&piece);
}
