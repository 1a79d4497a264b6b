/* The frame of a file: a header, then checksummed blocks of entries. docs/persistence.md has the layouts. */
#pragma once

#include <endian.h>
#include <stdint.h>

#include "base/bytes.h"

enum { FORMAT_VERSION = 2, FILE_HEADER_BYTES = 88, BLOCK_HEADER_BYTES = 32 };

/* The size at which writers end a block. One large entry or step makes a larger one. */
enum { BLOCK_USUAL_BYTES = 64 << 10 };

#define BLOCK_MAGIC "BLK"

enum file_kind { FILE_SNAPSHOT = 1, FILE_JOURNAL = 2 };

enum file_flag {
    FILE_HAS_JOURNAL = 1, /* a snapshot: the journal of its generation was begun before it */
    FILE_ABANDONED = 2,   /* a journal: the cache went on changing after its end */
};

struct file_header {
    uint32_t version;
    uint32_t kind, flags;
    uint64_t generation; /* a journal continues the snapshot that has the same */
    int64_t written_unix_ms;
    uint64_t previous_generation; /* a journal: the journal that it continues, or 0 */
    uint64_t needed_blocks;       /* blocks of changes in the snapshot's journal, or in the previous one */
    uint64_t items, change_blocks, blocks_end; /* a snapshot's own */
};

enum header_state { HEADER_SOUND, HEADER_DAMAGED, HEADER_NEWER };

void file_header_encode(char out[FILE_HEADER_BYTES], const struct file_header *header);

/* With HEADER_NEWER only the version is set, and with HEADER_DAMAGED nothing. */
enum header_state file_header_decode(struct bytes start_of_file, struct file_header *header);

enum block_kind {
    BLOCK_ITEMS = 'I',   /* what a walk found; each entry stands alone */
    BLOCK_CHANGES = 'C', /* whole atomic steps, in their order */
    BLOCK_SYNCED = 'S',  /* a sync_mark */
    BLOCK_CLOSED = 'E',  /* likewise, and then the daemon stopped */
};

struct block_header {
    enum block_kind kind;
    uint32_t length;
    uint64_t change_blocks_before; /* tells, after a damaged stretch, whether it held changes */
    uint64_t checksum;             /* of the payload */
};

/* The header's own checksum depends on `offset`, so a block inside a stored value does not pass for one. */
void block_header_encode(char out[BLOCK_HEADER_BYTES], const struct block_header *header, uint64_t offset);
bool block_header_decode(const char in[BLOCK_HEADER_BYTES], uint64_t offset, struct block_header *header);

uint64_t block_checksum(struct bytes payload);

/* The journal had reached the disk up to `end`, and so had every change made before `unix_ms`. */
struct sync_mark {
    uint64_t end;
    int64_t unix_ms;
};

enum { SYNC_MARK_BYTES = 16 };

/* Little-endian numbers at any alignment. The writers return the end of what they wrote. */

static inline char *format_put_32(char *at, uint32_t number) {
    number = htole32(number);
    memcpy(at, &number, sizeof number);
    return at + sizeof number;
}

static inline char *format_put_64(char *at, uint64_t number) {
    number = htole64(number);
    memcpy(at, &number, sizeof number);
    return at + sizeof number;
}

static inline uint32_t format_get_32(const char *at) {
    uint32_t number;
    memcpy(&number, at, sizeof number);
    return le32toh(number);
}

static inline uint64_t format_get_64(const char *at) {
    uint64_t number;
    memcpy(&number, at, sizeof number);
    return le64toh(number);
}
