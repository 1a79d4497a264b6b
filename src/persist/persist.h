/* Keeps the store's contents in a directory, as a snapshot and a journal. Persistence has threads of its own.
 * Between persist_open and persist_close, any thread may call any function here. */
#pragma once

#include <stdio.h>

#include "base/failure.h"
#include "changelog/throttle.h"
#include "store/store.h"

enum sync_mode { SYNC_NONE, SYNC_PERIODIC, SYNC_IMMEDIATE };

struct persist_options {
    const char *directory;
    enum sync_mode sync;
    int64_t interval_ms;
    /* Optional. Called now and then while persist_open loads; false abandons the start. */
    bool (*progress)(void *context, uint64_t bytes_done, uint64_t bytes_total);
    void *progress_context;
};

struct persist;

/* Locks the directory, loads what it holds into the empty store, and starts saving. NULL on failure. */
struct persist *persist_open(struct store *store, const struct persist_options *options,
                             struct failure *failure);

/* Once no client is served any more. Makes the last save, and frees `persist`. False if that save failed. */
bool persist_close(struct persist *persist, struct failure *failure);

enum last_save {
    LAST_SAVE_BY_SYNC_MODE,
    LAST_SAVE_ALWAYS, /* a snapshot in every mode, unless the one on disk is up to date */
    LAST_SAVE_NEVER,  /* no snapshot; a journal is still written out and synced */
};

/* Decides whether persist_close writes a snapshot. */
void persist_choose_last_save(struct persist *persist, enum last_save choice);

void persist_set_interval(struct persist *persist, int64_t interval_ms);

/* Clients wait at this throttle before they write. It lives until persist_close. */
struct throttle *persist_throttle(struct persist *persist);

enum persist_job_kind {
    PERSIST_SAVE, /* a snapshot that starts after the job was submitted */
    PERSIST_LOAD, /* replaces the store's contents; changes nothing if the files are bad */
};

struct persist_job;

/* Never blocks, and may be called with the store locked. `wake` is optional. It runs on another thread when
 * the job is done, and must not call these functions. NULL when memory is short. */
struct persist_job *persist_submit(struct persist *persist, enum persist_job_kind kind,
                                   void (*wake)(void *context), void *context);

enum persist_outcome { PERSIST_PENDING, PERSIST_DONE, PERSIST_FAILED };

enum persist_outcome persist_job_outcome(struct persist *persist, struct persist_job *job,
                                         struct failure *failure);

/* Gives up the handle: `wake` is not called afterwards. A pending job still runs. */
void persist_job_release(struct persist *persist, struct persist_job *job);

struct persist_status {
    enum sync_mode sync;
    bool saving, loading;
    bool load_pauses_clients;  /* the load has locked the whole store, or is about to */
    bool failing;              /* the last write failed, and will be tried again */
    struct failure last_error; /* while failing */
    bool journal_abandoned;    /* while failing, under `immediate`: changes are not being written at all */
    int64_t last_save_unix_ms; /* of the snapshot on disk; 0 if there is none */
    int64_t last_save_took_ms;
    int64_t save_started_ms; /* on the monotonic clock; 0 unless a save has begun */
    uint64_t saves, failures, failures_in_a_row;
    uint64_t loaded_items;         /* by the last load */
    uint64_t changes_at_last_save; /* COUNTER_CHANGES as of that snapshot, or as of the load */
    uint64_t snapshot_bytes, journal_bytes;
};

/* Never waits for the disk or the store, so it may be called with the store locked. */
void persist_get_status(struct persist *persist, struct persist_status *status);

/* For another process: whether the daemon that has the directory is in its first load, its last save, or a
 * LOAD that pauses its clients. */
bool persist_is_busy(const char *directory);

/* Checks the directory's files without changing them, and describes them on `out`. True if all are sound. */
bool persist_verify(const char *directory, FILE *out);
