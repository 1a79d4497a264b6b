/* Writes the header and the blocks of one file. A function that returns false leaves the cause in errno. */
#pragma once

#include "changelog/format.h"
#include "changelog/payload.h"

struct file_writer {
    int fd;       /* the caller's */
    uint64_t end; /* where the next block goes */
    uint64_t change_blocks;
    _Atomic int64_t *progress_ms; /* optional: set to the time, for each block and each megabyte */
};

static inline struct file_writer file_writer_start(int fd) {
    return (struct file_writer){.fd = fd, .end = FILE_HEADER_BYTES};
}

bool file_write_payload(struct file_writer *writer, enum block_kind kind, const struct payload *payload);
bool file_write_block(struct file_writer *writer, enum block_kind kind, struct bytes payload);

bool file_write_mark(struct file_writer *writer, enum block_kind kind, struct sync_mark mark);

/* A header belongs at offset 0, and a snapshot has a spare one after its blocks. */
bool file_write_header(int fd, const struct file_header *header, uint64_t offset);
