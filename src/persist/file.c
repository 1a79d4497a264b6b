#include "persist/file.h"

#include <errno.h>
#include <sys/uio.h>
#include <xxhash.h>

#include "base/arithmetic.h"

/* ---- The header ---- */

#define FILE_MAGIC "mayfly\r\n"

/* The preamble is the magic, the version and their checksum. No later version may change its form. */
enum { MAGIC_BYTES = 8, VERSION_END = 12, PREAMBLE_BYTES = 16 };

enum { FILE_CHECKED_BYTES = FILE_HEADER_BYTES - 8 };

static void file_header_encode(char out[FILE_HEADER_BYTES], const struct file_header *header) {
    char *at = bytes_copy(out, bytes_of(FILE_MAGIC));
    at = put_le32(at, header->version);
    at = put_le32(at, (uint32_t)XXH3_64bits(out, VERSION_END));
    at = put_le32(at, header->kind);
    at = put_le32(at, header->flags);
    at = put_le64(at, header->generation);
    at = put_le64(at, (uint64_t)header->written_unix_ms);
    at = put_le64(at, header->previous_generation);
    at = put_le64(at, header->needed_blocks);
    at = put_le64(at, header->items);
    at = put_le64(at, header->change_blocks);
    at = put_le64(at, header->blocks_end);
    put_le64(at, XXH3_64bits(out, FILE_CHECKED_BYTES));
}

enum header_state file_header_decode(struct bytes start_of_file, struct file_header *header) {
    const char *in = start_of_file.data;
    if (start_of_file.length < PREAMBLE_BYTES || !bytes_start_with(start_of_file, bytes_of(FILE_MAGIC)) ||
        get_le32(in + VERSION_END) != (uint32_t)XXH3_64bits(in, VERSION_END))
        return HEADER_DAMAGED;

    uint32_t version = get_le32(in + MAGIC_BYTES);
    if (version > FORMAT_VERSION) {
        header->version = version;
        return HEADER_NEWER;
    }
    if (version == 0 || start_of_file.length < FILE_HEADER_BYTES ||
        get_le64(in + FILE_CHECKED_BYTES) != XXH3_64bits(in, FILE_CHECKED_BYTES))
        return HEADER_DAMAGED;

    *header = (struct file_header){
        .version = version,
        .kind = get_le32(in + 16),
        .flags = get_le32(in + 20),
        .generation = get_le64(in + 24),
        .written_unix_ms = (int64_t)get_le64(in + 32),
        .previous_generation = get_le64(in + 40),
        .needed_blocks = get_le64(in + 48),
        .items = get_le64(in + 56),
        .change_blocks = get_le64(in + 64),
        .blocks_end = get_le64(in + 72),
    };
    return HEADER_SOUND;
}

/* ---- Writing ---- */

/* A large block is checksummed and written in chunks, so that a busy disk is not taken for a stalled one. */
enum { CHUNK_BYTES = 1 << 20, CHUNK_PARTS = 32 };

/* Bytes that are gathered for one system call. */
struct chunk {
    int fd;
    uint64_t offset;
    struct iovec parts[CHUNK_PARTS];
    int count;
    size_t length;
};

static bool write_chunk(struct chunk *chunk) {
    for (struct iovec *part = chunk->parts; chunk->length > 0;) {
        ssize_t result = pwritev(chunk->fd, part, chunk->count, (off_t)chunk->offset);
        if (result < 0 && errno == EINTR) continue;
        if (result == 0) errno = EIO;
        if (result <= 0) return false;

        size_t written = (size_t)result;
        chunk->offset += written;
        chunk->length -= written;
        for (; chunk->count > 0 && written >= part->iov_len; part++, chunk->count--) written -= part->iov_len;
        if (written) *part = (struct iovec){(char *)part->iov_base + written, part->iov_len - written};
    }
    return true;
}

/* Takes as much off the front of `bytes` as the chunk has room for. */
static void gather(struct chunk *chunk, struct bytes *bytes) {
    size_t length = size_min(bytes->length, CHUNK_BYTES - chunk->length);
    chunk->parts[chunk->count++] = (struct iovec){(void *)bytes->data, length};
    chunk->length += length;
    *bytes = (struct bytes){bytes->data + length, bytes->length - length};
}

static void note_progress(const struct file_writer *writer) {
    if (writer->throttle) throttle_note_progress(writer->throttle);
}

/* The same as block_checksum of the parts joined. */
static uint64_t checksum_parts(const struct file_writer *writer, const struct block *block) {
    if (block_length(block) <= CHUNK_BYTES && block_part_count(block) == 1)
        return block_checksum(block_part(block, 0));
    XXH3_state_t state;
    XXH3_INITSTATE(&state);
    XXH3_64bits_reset(&state);
    for (size_t i = 0; i < block_part_count(block); i++) {
        struct bytes part = block_part(block, i);
        for (size_t done = 0; done < part.length; done += CHUNK_BYTES) {
            XXH3_64bits_update(&state, part.data + done, size_min(part.length - done, CHUNK_BYTES));
            if (done) note_progress(writer);
        }
    }
    return XXH3_64bits_digest(&state);
}

static bool write_parts(const struct file_writer *writer, struct bytes header, const struct block *block) {
    struct chunk chunk = {.fd = writer->fd, .offset = writer->end};
    gather(&chunk, &header);
    for (size_t i = 0; i < block_part_count(block); i++) {
        for (struct bytes part = block_part(block, i); part.length > 0; gather(&chunk, &part)) {
            if (chunk.count < CHUNK_PARTS && chunk.length < CHUNK_BYTES) continue;
            if (!write_chunk(&chunk)) return false;
            note_progress(writer);
        }
    }
    return write_chunk(&chunk);
}

bool file_write_block(struct file_writer *writer, enum block_kind kind, const struct block *block) {
    size_t length = block_length(block);
    if (length > UINT32_MAX) {
        errno = EFBIG;
        return false;
    }
    struct block_header header = {
        .kind = kind,
        .length = (uint32_t)length,
        .change_blocks_before = writer->change_blocks,
        .checksum = checksum_parts(writer, block),
    };
    char encoded[BLOCK_HEADER_BYTES];
    block_header_encode(encoded, &header, writer->end);
    if (!write_parts(writer, (struct bytes){encoded, sizeof encoded}, block)) return false;
    note_progress(writer);
    writer->end += sizeof encoded + length;
    if (kind == BLOCK_CHANGES) writer->change_blocks++;
    return true;
}

bool file_write_payload(struct file_writer *writer, enum block_kind kind, struct bytes payload) {
    struct block view = {.copied = {.memory = (char *)payload.data, .end = payload.length}};
    return file_write_block(writer, kind, &view);
}

bool file_write_mark(struct file_writer *writer, enum block_kind kind, struct sync_mark mark) {
    char payload[SYNC_MARK_BYTES];
    put_le64(put_le64(payload, mark.end), (uint64_t)mark.unix_ms);
    return file_write_payload(writer, kind, (struct bytes){payload, sizeof payload});
}

bool file_write_changes(struct file_writer *writer, struct changelog *changelog, size_t most_bytes) {
    size_t left = size_min(changelog_queued_bytes(changelog), most_bytes);
    int error = 0;
    for (struct block *block; left > 0 && !error && (block = changelog_take(changelog));) {
        if (!file_write_block(writer, BLOCK_CHANGES, block)) error = errno;
        left = size_excess(left, block_length(block));
        block_free(block);
    }
    errno = error;
    return !error;
}

bool file_write_header(int fd, const struct file_header *header, uint64_t offset) {
    char encoded[FILE_HEADER_BYTES];
    file_header_encode(encoded, header);
    struct chunk chunk = {.fd = fd, .offset = offset};
    gather(&chunk, &(struct bytes){encoded, sizeof encoded});
    return write_chunk(&chunk);
}
