/* The frame of a snapshot or a journal, which is a header and then blocks, and how to write one.
 * docs/persistence.md has the layout. */
#pragma once

#include "changelog/changelog.h"

enum { FORMAT_VERSION = 2, FILE_HEADER_BYTES = 88, SYNC_MARK_BYTES = 16 };

enum file_kind { FILE_SNAPSHOT = 1, FILE_JOURNAL = 2 };

enum file_flag {
    FILE_HAS_JOURNAL =
        1, /* a snapshot: the changes made during the save are in the journal of its generation */
    FILE_ABANDONED = 2, /* a journal: the cache went on changing after the journal's end */
};

struct file_header {
    uint32_t version;
    uint32_t kind, flags;
    uint64_t generation; /* a journal continues the snapshot of the same generation */
    int64_t written_unix_ms;
    uint64_t previous_generation; /* a journal: the journal that it continues, or 0 */
    /* The fewest blocks of changes that another file must have: a snapshot's journal, or a journal's
     * predecessor. */
    uint64_t needed_blocks;
    uint64_t items, change_blocks, blocks_end; /* a snapshot: what it holds, and where its blocks end */
};

enum header_state { HEADER_SOUND, HEADER_DAMAGED, HEADER_NEWER };

/* With HEADER_NEWER only the version is set, and with HEADER_DAMAGED nothing is. */
enum header_state file_header_decode(struct bytes start_of_file, struct file_header *header);

/* The payload of BLOCK_SYNCED and BLOCK_CLOSED. The journal had reached the disk up to the offset `end`, and
 * that part has every change made before `unix_ms`. */
struct sync_mark {
    uint64_t end;
    int64_t unix_ms;
};

/* ---- Writing. A function that returns false leaves the cause in errno. ---- */

struct file_writer {
    int fd;       /* the caller's */
    uint64_t end; /* where the next block goes */
    uint64_t change_blocks;
    struct throttle *throttle; /* optional: hears of each block and each megabyte that the disk takes */
};

static inline struct file_writer file_writer_start(int fd) {
    return (struct file_writer){.fd = fd, .end = FILE_HEADER_BYTES};
}

bool file_write_block(struct file_writer *writer, enum block_kind kind, const struct block *block);
bool file_write_payload(struct file_writer *writer, enum block_kind kind, struct bytes payload);
bool file_write_mark(struct file_writer *writer, enum block_kind kind, struct sync_mark mark);

/* Writes the blocks that the log has queued now, but begins none after `most_bytes`. On failure a block is
 * lost. */
bool file_write_changes(struct file_writer *writer, struct changelog *changelog, size_t most_bytes);

/* A header belongs at offset 0, and a snapshot has a spare one after its blocks. */
bool file_write_header(int fd, const struct file_header *header, uint64_t offset);
