/* The data directory: locking it, and naming, creating and removing its files. */
#pragma once

#include <stdint.h>
#include <stdlib.h>

#include "base/failure.h"

#define SNAPSHOT_NAME "snapshot"
#define UNFINISHED_SNAPSHOT_NAME "snapshot.tmp"

struct directory {
    char *path;
    int fd;
};

struct file_name {
    char text[64];
};

struct file_name journal_name(uint64_t generation);

/* Creates the directory if need be, and locks it against other daemons until directory_close. */
bool directory_claim(struct directory *directory, const char *path, struct failure *failure);

/* False once the directory has been moved, removed or replaced. */
bool directory_is_at_its_path(const struct directory *directory);

bool directory_lacks(const struct directory *directory, const char *name);

/* The file's ctime, or 0 if it is missing. Unlike the mtime it cannot be copied, so it shows whether somebody
 * has replaced the file. */
int64_t directory_changed_ns(const struct directory *directory, const char *name);

/* Tries a write, since permission bits say nothing of read-only mounts, quotas and security modules. */
bool directory_check_writable(const struct directory *directory, struct failure *failure);

/* The busy mark tells a health probe in another process that the daemon is loading or saving, and may not
 * answer. The kernel removes the mark when the daemon ends. */
void directory_mark_busy(const struct directory *directory, bool is_busy);
bool directory_is_busy(const struct directory *directory);

/* For reading only; takes no lock. */
bool directory_open(struct directory *directory, const char *path, struct failure *failure);

void directory_close(struct directory *directory);

/* Sets "cannot `verb` path/name: " and the text of errno. Always false. */
bool directory_fail(const struct directory *directory, const char *verb, const char *name,
                    struct failure *failure);

/* A new, empty, private file for writing, in place of any of that name. -1 and errno on failure. */
int directory_create(const struct directory *directory, const char *name, struct failure *failure);

/* Makes the creations and renames so far durable. */
bool directory_sync(const struct directory *directory, struct failure *failure);

/* A missing file is no error, and any other error is only logged. */
void directory_remove(const struct directory *directory, const char *name);

/* The journals' generations in rising order, in an array for the caller to free. */
bool directory_list_journals(const struct directory *directory, uint64_t **generations, size_t *count,
                             struct failure *failure);

/* Sets a file aside under a second name, `name`.`reason`-number, which mayfly never touches again. The first
 * name stays until a new snapshot replaces the file, so a start after a crash finds the same files. */
bool directory_keep(const struct directory *directory, const char *name, const char *reason,
                    struct file_name *kept, struct failure *failure);
