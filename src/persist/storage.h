/* The files of a running daemon: saving to them, loading from them, and noticing what others do to them. A
 * crash may interrupt any sequence of file operations here, and must leave files that load. For one thread at
 * a time; persist.c decides when each function runs. */
#pragma once

#include "persist/replay.h"
#include "persist/snapshot.h"

struct storage {
    struct directory directory;
    struct store *store;
    struct store_access *access; /* to `store`, or during a staged load to the staging store */
    bool wants_journal;
    struct journal_listener listener;

    struct journal *journal; /* NULL if none is wanted, or until a snapshot replaces a lost one */
    uint64_t snapshot_generation, journal_generation;
    int64_t snapshot_changed_ns;
    uint64_t last_generation; /* the highest that any file has had */
    int64_t unix_offset_ms;   /* Unix time minus the store's, as used for the deadlines in the files */
    bool has_foreign_files;   /* the files were never loaded, so a save sets them aside first */
    bool is_replaced;         /* the directory is another one, and has no snapshot of the store yet */
};

/* Writes a snapshot and removes the files that it replaces. A broken journal is replaced with it. */
bool storage_save(struct storage *storage, struct snapshot_summary *summary, struct failure *failure);

/* If the directory was moved, removed or replaced, claims the one at its path and closes the journal. On
 * failure the old directory stays in use. */
bool storage_follow_path(struct storage *storage, struct failure *failure);

/* Whether a save is due even if the store has not changed: files have gone, or the clock has been set. */
bool storage_is_outdated(const struct storage *storage);

/* True if there was a journal, and it holds every change. */
bool storage_close_journal(struct storage *storage);

/* ---- Loading ---- */

/* How LOAD replaces the contents of a store that is in use. */
enum load_plan {
    PLAN_KEEP,       /* it does not: the journal keeps the files equal to the store */
    PLAN_BRIEF_LOCK, /* with everything locked, for too short a time to notice */
    PLAN_STAGE,      /* it fills a staging store, and swaps that in */
    PLAN_LONG_LOCK,  /* with everything locked, because a staging store would not fit */
};

/* Reads all files. True if there are any, and none is damaged. */
bool storage_plan_load(const struct storage *storage, enum load_plan *plan, struct failure *failure);

struct load_summary {
    struct snapshot_summary snapshot; /* the snapshot on disk; all zeros if there is none */
    uint64_t items;                   /* in the store */
    bool differs;                     /* the files hold more than the store */
    bool needs_snapshot;              /* one must be written before any client is served */
};

/* With no journal open, and locked as for replay_archive. Replaces the store's contents, tidies the directory
 * and logs what it found. With `only_whole`, damage makes the load fail. A load that fails changes no file.
 */
enum load_result storage_load(struct storage *storage, struct replay_options options,
                              struct load_summary *summary, struct failure *failure);
