/* The journal appends every change of the store to a file, in groups. One thread writes and another syncs, so
 * a slow sync neither fills the queue nor adds to what a killed process loses.
 *
 * A journal that misses a change, because a write failed or the disk stalled, is broken for good. Its file is
 * marked as abandoned, and only a new journal with a new snapshot can take over. */
#pragma once

#include "persist/directory.h"
#include "persist/reader.h"

/* The callbacks run on any thread, possibly with the store locked, and must not call the journal. */
struct journal_listener {
    void (*grew)(void *context, uint64_t file_bytes);
    void (*broke)(void *context, const struct failure *failure); /* at most once */
    void *context;
    struct throttle *throttle; /* engaged while the journal is behind */
};

struct journal;

/* Both lock the store, and return NULL on failure. The directory must outlive the journal. journal_create
 * begins a file that continues no other. journal_resume appends to a file that was read to its end and found
 * sound. */
struct journal *journal_create(const struct directory *directory, uint64_t generation,
                               struct store_access *access, struct journal_listener listener,
                               struct failure *failure);
struct journal *journal_resume(const struct directory *directory, const struct saved_file *file,
                               struct store_access *access, struct journal_listener listener,
                               struct failure *failure);

/* Locks the store. Writes and syncs the queued changes, and frees the journal. False if the journal is
 * broken. */
bool journal_close(struct journal *journal, struct store_access *access);

/* Continues the journal in a new file. If the new file cannot be made, the old one stays in use. */
bool journal_rotate(struct journal *journal, uint64_t generation, struct failure *failure);

/* Returns once every change so far is durable. `change_blocks` gets their number in the current file. */
bool journal_flush(struct journal *journal, uint64_t *change_blocks, struct failure *failure);

/* Whether `fd` is the journal's current file, and nobody else has changed its length. */
bool journal_writes_to(struct journal *journal, int fd);

/* Never waits for the disk. `failure` is optional. */
bool journal_is_sound(struct journal *journal, struct failure *failure);

/* These two are for files that no journal has open. */
bool journal_cut_torn_tail(const struct directory *directory, const char *name, const struct saved_file *file,
                           struct failure *failure);
void journal_mark_abandoned(const struct directory *directory, const struct saved_file *file);
