/* Saves and loads, as sequences of file operations that a crash may interrupt anywhere. For one thread at a
 * time. When they run is persist.c's business. */
#pragma once

#include "persist/replay.h"
#include "persist/snapshot.h"

struct storage {
    struct directory directory;
    struct store_access *access;
    bool wants_journal;
    struct journal_listener listener;

    struct journal *journal; /* NULL while the files lack changes that they should have */
    uint64_t snapshot_generation, journal_generation;
    uint64_t last_generation; /* of any file */
};

struct load_summary {
    struct snapshot_summary snapshot; /* the one on disk; all zeros if there is none */
    bool differs;                     /* the files hold more than the store */
    bool needs_snapshot;              /* before any client is served */
};

/* With everything locked. Replaces the store's contents, tidies the directory and logs what it found. */
bool storage_load(struct storage *storage, struct replay_progress progress, struct load_summary *summary,
                  struct failure *failure);

/* Reads all files. True if there are any, and none is damaged. */
bool storage_check(const struct storage *storage, struct failure *failure);

/* Writes a snapshot and removes the files that it replaces. A broken journal is replaced with it. */
bool storage_save(struct storage *storage, struct snapshot_summary *summary, struct failure *failure);

/* True if there was a journal, and it holds every change. */
bool storage_close_journal(struct storage *storage);
