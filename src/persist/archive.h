/* An archive is a directory's files, open for reading: the snapshot, and the chain of journals that continue
 * it. */
#pragma once

#include "persist/directory.h"
#include "persist/reader.h"

enum file_role {
    ROLE_CURRENT,
    ROLE_OBSOLETE, /* a journal that the snapshot replaced, or an empty one outside the chain */
    ROLE_STRAY,    /* a later journal that does not continue the current files */
};

struct archive_file {
    struct file_name name;
    uint64_t generation;
    enum file_role role;
    struct saved_file saved;
    uint64_t needed_blocks; /* how many blocks of changes the snapshot or the next journal expects here */
};

struct archive {
    struct archive_file *files; /* the snapshot if there is one, then the journals from old to new */
    size_t count;
    struct archive_file *snapshot, *last_journal; /* with ROLE_CURRENT, or NULL */
};

#define ARCHIVE_EACH(file, archive)                                                                          \
    for (struct archive_file * (file) = (archive)->files; (file) < (archive)->files + (archive)->count;      \
         (file)++)

/* Reads the headers. Fails if a file cannot be opened or is of a newer version. Call archive_close either
 * way. */
bool archive_open(struct archive *archive, const struct directory *directory, struct failure *failure);
void archive_close(struct archive *archive);

enum archive_part {
    ARCHIVE_WHOLE,
    ARCHIVE_CHANGES, /* leaves out a snapshot that holds only items */
};

/* Reads the current files in their order, and sets their findings. */
bool archive_read(struct archive *archive, enum archive_part part, const struct entry_sink *sink,
                  struct failure *failure);

/* The size of the files that archive_read would read. */
uint64_t archive_bytes(const struct archive *archive, enum archive_part part);

/* ---- After archive_read ---- */

const struct archive_file *archive_first_damaged(const struct archive *archive);

/* The latest time that the files are known to be complete up to; 0 if they record none. */
int64_t archive_as_of_unix_ms(const struct archive *archive);

/* Says what is wrong or unusual about the files, one sentence for each call of `say`. The log and --verify
 * share these words. */
void archive_explain(const struct archive *archive, void (*say)(void *context, const char *sentence),
                     void *context);

struct time_text {
    char text[40];
};

/* As in 2031-05-04T10:20:30.400Z. */
struct time_text time_text(int64_t unix_ms);
