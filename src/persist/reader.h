/* Reads one snapshot or journal, and trusts nothing in it. After a damaged stretch, reading goes on at the
 * next sound block. The reader knows no directory and no store, and changes nothing. */
#pragma once

#include "persist/file.h"

enum { READER_BATCH_ENTRIES = 32 };

/* Receives a file's contents. Each callback is optional. */
struct entry_sink {
    void *context;
    /* At most READER_BATCH_ENTRIES entries, in the file's order, valid during the call. */
    void (*take)(void *context, const struct block_header *block, const struct entry *entries, size_t count);
    /* Changes are missing at this point, so anything taken before may be outdated. */
    void (*gap)(void *context);
    /* This many more bytes are done. False stops the reading. */
    bool (*advance)(void *context, uint64_t bytes);
    bool skips_items; /* blocks of items are not read, so the findings about items and damage are wrong */
};

struct file_findings {
    uint64_t items, changes; /* sound entries */
    uint64_t change_blocks;  /* up to the last sound block, lost ones included */
    uint64_t torn_bytes;     /* a journal's tail that a crash left unsynced, which does not count as damage */
    bool damaged;
    uint64_t damaged_at;    /* the offset of the first damage */
    int read_error;         /* the errno, if the damage is a failed read */
    bool lost_changes;      /* the sink was told of a gap */
    int64_t synced_unix_ms; /* a journal's last sync; 0 if it records none */
    bool closed;            /* a journal ends with the mark of a clean stop */
};

struct saved_file {
    int fd; /* the caller's */
    enum file_kind kind;
    uint64_t size;
    enum header_state header_state;
    struct file_header header; /* all zeros if damaged */
    struct file_findings findings;
};

/* Reads the header, or a snapshot's spare one. False with errno set if `fd` is no regular file. */
bool saved_file_inspect(struct saved_file *file, int fd, enum file_kind kind);

enum read_result { READ_DONE, READ_STOPPED, READ_NO_MEMORY, READ_NO_ZSTD /* which the file's values need */ };

/* Reads an inspected file that is not HEADER_NEWER, and sets its findings. May be repeated. */
enum read_result saved_file_read(struct saved_file *file, const struct entry_sink *sink);
