/* The thread that decides when to save and runs SAVE and LOAD, and the status, log lines and retries that go
 * with them. The work on the files is in storage.c. */
#include "persist/persist.h"

#include <inttypes.h>
#include <signal.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"
#include "persist/storage.h"

enum {
    LONGEST_WAIT_MS = 3600000,
    FILE_CHECK_INTERVAL_MS = 1000,
    FIRST_RETRY_MS = 500,
    SLOWEST_RETRY_MS = 16000,
    /* A journal is compacted when it is larger than both this and the snapshot. */
    SMALLEST_COMPACTION_BYTES = 8 << 20,
    /* Before a load locks the store for long, the timer's thread gets this long to see the status and stay
       out. */
    PAUSE_NOTICE_MS = 50,
};

/* The mutex is never held while waiting for the disk or the store, so it may be taken with the store locked.
 */
struct persist {
    struct storage storage; /* only the saving thread uses these two */
    bool differs;           /* a save is due although the store has not changed */
    pthread_t thread;
    struct throttle throttle;

    pthread_mutex_t mutex;
    pthread_cond_t has_work;
    struct list jobs;
    struct persist_status status;
    int64_t interval_ms, interval_start_ms;
    int64_t retry_at_ms, retry_delay_ms; /* while failing */
    bool journal_broke;                  /* since the last save began */
    bool closing;
    enum last_save last_save;
};

static void persist_lock(struct persist *persist) {
    pthread_mutex_lock(&persist->mutex);
}

static void persist_unlock(struct persist *persist) {
    pthread_mutex_unlock(&persist->mutex);
}

/* ---- The status ---- */

/* With the mutex held. Schedules a retry. False if this failure is the same as the last, and needs no new log
 * line. */
static bool note_failure(struct persist *persist, const struct failure *failure) {
    struct persist_status *status = &persist->status;
    bool is_news = !status->failing || strcmp(status->last_error.text, failure->text) != 0;
    if (!status->failing) {
        persist->retry_delay_ms = FIRST_RETRY_MS;
    } else if (persist->retry_delay_ms < SLOWEST_RETRY_MS) {
        persist->retry_delay_ms *= 2;
    }
    persist->retry_at_ms = clock_monotonic_ms() + persist->retry_delay_ms;
    status->failing = true;
    status->failures++;
    status->failures_in_a_row++;
    status->last_error = *failure;
    return is_news;
}

/* With the mutex held. */
static void note_snapshot(struct persist *persist, const struct snapshot_summary *snapshot) {
    persist->status.last_save_unix_ms = snapshot->written_unix_ms;
    persist->status.snapshot_bytes = snapshot->bytes;
    persist->status.changes_at_last_save = snapshot->changes;
    persist->interval_start_ms = clock_monotonic_ms();
}

static bool is_compaction_due(const struct persist_status *status) {
    return status->journal_bytes > SMALLEST_COMPACTION_BYTES &&
           status->journal_bytes > status->snapshot_bytes;
}

static void journal_grew(void *context, uint64_t file_bytes) {
    struct persist *persist = context;
    persist_lock(persist);
    persist->status.journal_bytes = file_bytes;
    if (is_compaction_due(&persist->status)) pthread_cond_signal(&persist->has_work);
    persist_unlock(persist);
}

static void journal_broke(void *context, const struct failure *failure) {
    struct persist *persist = context;
    persist_lock(persist);
    persist->journal_broke = true;
    bool is_news = !persist->status.journal_abandoned;
    persist->status.journal_abandoned = true;
    note_failure(persist, failure);
    pthread_cond_signal(&persist->has_work);
    persist_unlock(persist);
    if (is_news)
        log_error(
            "%s; the journal is abandoned, and until a snapshot succeeds a crash would bring back outdated "
            "values",
            failure->text);
}

/* ---- Saving ---- */

/* The walk sees each item at another moment, so if clients move data ahead of it, the items add up to more
 * than the cache ever held. A load allows for that only up to max_memory. Beyond it, the next snapshot must
 * not wait for further changes, and a clean stop writes one at the latest. */
static bool may_not_fit(const struct persist *persist, const struct snapshot_summary *snapshot) {
    uint64_t max_memory = store_get_limits(persist->storage.store).max_memory;
    struct store_stats stats;
    store_get_stats(persist->storage.access, &stats);
    return max_memory && snapshot->footprint > size_max(max_memory, stats.bytes) + LOAD_SPARE_BYTES / 2;
}

static void finish_good_save(struct persist *persist, const struct snapshot_summary *snapshot,
                             int64_t took_ms) {
    persist->differs = may_not_fit(persist, snapshot);
    persist_lock(persist);
    bool recovered = persist->status.failing && !persist->journal_broke;
    if (recovered) persist->status.failing = persist->status.journal_abandoned = false;
    note_snapshot(persist, snapshot);
    persist->status.saving = false;
    persist->status.save_started_ms = 0;
    persist->status.saves++;
    persist->status.failures_in_a_row = 0;
    persist->status.last_save_took_ms = took_ms;
    persist_unlock(persist);
    log_write(recovered ? LOG_LEVEL_INFO : LOG_LEVEL_DEBUG, "%ssaved %" PRIu64 " items in %" PRId64 " ms",
              recovered ? "saving works again: " : "", snapshot->items, took_ms);
}

static void finish_failed_save(struct persist *persist, const struct failure *failure) {
    persist_lock(persist);
    bool is_news = note_failure(persist, failure);
    persist->status.journal_abandoned |= persist->storage.wants_journal && !persist->storage.journal;
    persist->status.saving = false;
    persist->status.save_started_ms = 0;
    persist_unlock(persist);
    log_write(is_news ? LOG_LEVEL_ERROR : LOG_LEVEL_DEBUG,
              "the save failed, and the last good files are kept: %s", failure->text);
}

static bool save(struct persist *persist, struct failure *failure) {
    int64_t start_ms = clock_monotonic_ms();
    persist_lock(persist);
    persist->status.saving = true;
    persist->status.save_started_ms = start_ms;
    persist->journal_broke = false;
    persist_unlock(persist);

    struct snapshot_summary snapshot;
    bool saved = storage_save(&persist->storage, &snapshot, failure);
    if (saved) {
        finish_good_save(persist, &snapshot, clock_monotonic_ms() - start_ms);
    } else {
        finish_failed_save(persist, failure);
    }
    return saved;
}

/* ---- Loading ---- */

/* If the load calls for a snapshot, that is written before clients see the contents, so that no write is
 * answered while no file can keep it. A failed save is retried like any other. */
static enum load_result load(struct persist *persist, struct replay_options options,
                             struct failure *failure) {
    struct load_summary summary;
    enum load_result result = storage_load(&persist->storage, options, &summary, failure);
    if (result != LOAD_DONE) return result;
    persist->differs = summary.differs;
    persist_lock(persist);
    note_snapshot(persist, &summary.snapshot);
    persist->status.loaded_items = summary.items;
    persist_unlock(persist);
    if (summary.needs_snapshot) save(persist, &(struct failure){{0}});
    return LOAD_DONE;
}

static enum load_result load_locked(struct persist *persist, struct replay_options options,
                                    struct failure *failure) {
    store_lock_all(persist->storage.access);
    enum load_result result = load(persist, options, failure);
    store_unlock(persist->storage.access);
    return result;
}

/* Under `sync = none` the directory may be read-only on purpose, so that is only a warning. */
static void report_if_unwritable(struct persist *persist) {
    struct failure failure;
    if (directory_check_writable(&persist->storage.directory, &failure)) return;
    bool owes_saves = persist->status.sync != SYNC_NONE;
    persist_lock(persist);
    if (owes_saves) note_failure(persist, &failure);
    persist_unlock(persist);
    log_write(owes_saves ? LOG_LEVEL_ERROR : LOG_LEVEL_WARNING,
              "%s; the cache will serve, but every save fails until that is mended", failure.text);
}

static bool load_at_start(struct persist *persist, struct replay_options options, struct failure *failure) {
    directory_mark_busy(&persist->storage.directory, true);
    bool loaded = load_locked(persist, options, failure) == LOAD_DONE;
    if (loaded) report_if_unwritable(persist);
    directory_mark_busy(&persist->storage.directory, false);
    return loaded;
}

/* Swaps the staged contents in. The swap counts as one change, which needs no save. A client's write just
 * before the swap can at worst cause a needless periodic save. */
static void adopt(struct persist *persist, struct store_access *live, struct store *staging) {
    struct store_stats before;
    store_get_stats(live, &before);
    store_adopt(live, staging);
    persist_lock(persist);
    persist->status.changes_at_last_save = before.counters[COUNTER_CHANGES] + 1;
    persist_unlock(persist);
}

/* A journal that the load begins observes the staging store, and moves with its contents. */
static enum load_result load_staged(struct persist *persist, struct failure *failure) {
    struct storage *storage = &persist->storage;
    struct store_access *live = storage->access;
    struct store *staging = store_create_staging(storage->store);
    struct store_access *access = staging ? store_attach(staging) : NULL;
    enum load_result result = LOAD_FAILED;
    if (!access) {
        failure_set(failure, "the system gave too little memory to load the saved data");
    } else {
        storage->access = access;
        result = load(persist, (struct replay_options){.only_whole = true}, failure);
        storage->access = live;
        if (result == LOAD_DONE) adopt(persist, live, staging);
        store_detach(access);
    }
    if (staging) store_destroy(staging);
    return result;
}

static void set_loading(struct persist *persist, bool loading, bool pauses_clients) {
    directory_mark_busy(&persist->storage.directory, pauses_clients);
    persist_lock(persist);
    persist->status.loading = loading;
    persist->status.load_pauses_clients = pauses_clients;
    persist_unlock(persist);
}

/* After a LOAD that failed for a lack of memory or the like. The files are good, and the store may have been
 * emptied for them. That alone calls for no save, and any save sets the files aside first. Only a journal
 * cannot wait, since it needs a snapshot to continue. */
static void protect_files(struct persist *persist) {
    struct store_stats stats;
    store_get_stats(persist->storage.access, &stats);
    persist->storage.has_foreign_files = true;
    if (stats.items == 0) {
        persist->differs = false;
        persist_lock(persist);
        persist->status.changes_at_last_save = stats.counters[COUNTER_CHANGES];
        persist_unlock(persist);
    }
    if (persist->storage.wants_journal) save(persist, &(struct failure){{0}});
}

static bool replace_contents(struct persist *persist, enum load_plan plan, struct failure *failure) {
    storage_close_journal(&persist->storage);
    enum load_result result = plan == PLAN_BRIEF_LOCK
                                  ? load_locked(persist, (struct replay_options){0}, failure)
                              : plan == PLAN_STAGE ? load_staged(persist, failure)
                                                   : LOAD_NO_ROOM;
    if (result == LOAD_NO_ROOM) {
        log_info("LOAD pauses all clients, because the files do not fit in max_memory beside the contents");
        set_loading(persist, true, true);
        thread_sleep(PAUSE_NOTICE_MS);
        result = load_locked(persist, (struct replay_options){0}, failure);
    }
    if (result != LOAD_DONE) protect_files(persist);
    return result == LOAD_DONE;
}

static bool load_on_request(struct persist *persist, struct failure *failure) {
    set_loading(persist, true, false);
    enum load_plan plan = PLAN_KEEP;
    bool loaded = storage_follow_path(&persist->storage, failure) &&
                  storage_plan_load(&persist->storage, &plan, failure) &&
                  (plan == PLAN_KEEP || replace_contents(persist, plan, failure));
    set_loading(persist, false, false);
    if (!loaded) log_warning("LOAD failed: %s", failure->text);
    return loaded;
}

/* ---- Jobs ---- */

struct persist_job {
    struct list link;
    enum persist_job_kind kind;
    enum persist_outcome outcome;
    struct failure failure;
    void (*wake)(void *context);
    void *context;
    bool released;
};

static struct persist_job *job_of(struct list *link) {
    return CONTAINER_OF(link, struct persist_job, link);
}

void persist_get_status(struct persist *persist, struct persist_status *status) {
    persist_lock(persist);
    *status = persist->status;
    /* A queued save counts too, or a client that polls after BGSAVE could take a save that has not begun for
     * one that is over. */
    LIST_EACH(link, &persist->jobs) status->saving |= job_of(link)->kind == PERSIST_SAVE;
    persist_unlock(persist);
}

struct throttle *persist_throttle(struct persist *persist) {
    return &persist->throttle;
}

struct persist_job *persist_submit(struct persist *persist, enum persist_job_kind kind,
                                   void (*wake)(void *context), void *context) {
    struct persist_job *job = malloc(sizeof *job);
    if (!job) return NULL;
    *job = (struct persist_job){.kind = kind, .outcome = PERSIST_PENDING, .wake = wake, .context = context};
    persist_lock(persist);
    list_append(&persist->jobs, &job->link);
    pthread_cond_signal(&persist->has_work);
    persist_unlock(persist);
    return job;
}

enum persist_outcome persist_job_outcome(struct persist *persist, struct persist_job *job,
                                         struct failure *failure) {
    persist_lock(persist);
    enum persist_outcome outcome = job->outcome;
    if (outcome == PERSIST_FAILED) *failure = job->failure;
    persist_unlock(persist);
    return outcome;
}

/* With the mutex held. Whether the job is the last in the queue, behind another of the same kind. */
static bool is_redundant(struct persist *persist, struct persist_job *job) {
    struct list *previous = job->link.previous;
    return job->link.next == &persist->jobs && previous != &persist->jobs &&
           job_of(previous)->kind == job->kind;
}

void persist_job_release(struct persist *persist, struct persist_job *job) {
    persist_lock(persist);
    job->released = true;
    /* Dropping redundant jobs keeps a flood of BGSAVEs from filling memory while the disk hangs. */
    if (job->outcome != PERSIST_PENDING || is_redundant(persist, job)) {
        list_remove(&job->link);
        free(job);
    }
    persist_unlock(persist);
}

/* With the mutex held, which is released during the work. One save or load serves all the jobs of its kind at
 * the head of the queue. */
static void run_jobs(struct persist *persist) {
    enum persist_job_kind kind = job_of(persist->jobs.next)->kind;
    struct list running;
    list_init(&running);
    LIST_EACH(link, &persist->jobs) {
        if (job_of(link)->kind != kind) break;
        list_remove(link);
        list_append(&running, link);
    }
    persist->status.saving = kind == PERSIST_SAVE;
    persist_unlock(persist);
    struct failure failure = {{0}};
    bool done = kind == PERSIST_SAVE ? save(persist, &failure) : load_on_request(persist, &failure);
    persist_lock(persist);
    LIST_EACH(link, &running) {
        struct persist_job *job = job_of(link);
        list_remove(link);
        job->outcome = done ? PERSIST_DONE : PERSIST_FAILED;
        job->failure = failure;
        if (job->released) {
            free(job);
        } else if (job->wake) {
            job->wake(job->context);
        }
    }
}

/* ---- The thread ---- */

static bool has_unsaved_changes(struct persist *persist) {
    struct store_stats stats;
    store_get_stats(persist->storage.access, &stats);
    struct persist_status status;
    persist_get_status(persist, &status);
    return persist->differs || status.failing ||
           stats.counters[COUNTER_CHANGES] != status.changes_at_last_save ||
           storage_is_outdated(&persist->storage);
}

/* With the mutex held. Zero or less: a save may be due. */
static int64_t time_to_next_save_ms(const struct persist *persist) {
    const struct persist_status *status = &persist->status;
    int64_t now_ms = clock_monotonic_ms();
    if (status->failing) return persist->retry_at_ms - now_ms;
    if (status->sync == SYNC_PERIODIC && persist->interval_ms > 0)
        return persist->interval_ms - (now_ms - persist->interval_start_ms);
    if (status->sync != SYNC_IMMEDIATE) return LONGEST_WAIT_MS;
    return is_compaction_due(status) ? 0 : FILE_CHECK_INTERVAL_MS - (now_ms - persist->interval_start_ms);
}

/* With the mutex held, which is released during the save. */
static void run_due_save(struct persist *persist) {
    persist->interval_start_ms = clock_monotonic_ms();
    bool is_due = persist->status.failing || is_compaction_due(&persist->status);
    persist_unlock(persist);
    struct failure failure;
    if (is_due || (persist->storage.wants_journal ? storage_is_outdated(&persist->storage)
                                                  : has_unsaved_changes(persist)))
        save(persist, &failure);
    persist_lock(persist);
}

static void *run(void *argument) {
    struct persist *persist = argument;
    persist_lock(persist);
    while (!persist->closing || !list_is_empty(&persist->jobs)) {
        int64_t wait_ms = time_to_next_save_ms(persist);
        if (!list_is_empty(&persist->jobs)) {
            run_jobs(persist);
        } else if (wait_ms <= 0) {
            run_due_save(persist);
        } else {
            condition_wait_for(&persist->has_work, &persist->mutex,
                               wait_ms < LONGEST_WAIT_MS ? wait_ms : LONGEST_WAIT_MS);
        }
    }
    persist_unlock(persist);
    return NULL;
}

void persist_set_interval(struct persist *persist, int64_t interval_ms) {
    persist_lock(persist);
    persist->interval_ms = interval_ms;
    pthread_cond_signal(&persist->has_work);
    persist_unlock(persist);
}

/* ---- Opening and closing ---- */

static struct persist *allocate(struct store *store, const struct persist_options *options) {
    struct persist *persist = malloc(sizeof *persist);
    struct store_access *access = persist ? store_attach(store) : NULL;
    if (!access) {
        free(persist);
        return NULL;
    }
    *persist = (struct persist){.status.sync = options->sync, .interval_ms = options->interval_ms};
    persist->storage = (struct storage){
        .directory.fd = -1,
        .store = store,
        .access = access,
        .wants_journal = options->sync == SYNC_IMMEDIATE,
        .listener = {journal_grew, journal_broke, persist, &persist->throttle},
    };
    pthread_mutex_init(&persist->mutex, NULL);
    condition_init(&persist->has_work);
    list_init(&persist->jobs);
    throttle_init(&persist->throttle);
    return persist;
}

static void destroy(struct persist *persist) {
    storage_close_journal(&persist->storage);
    directory_close(&persist->storage.directory);
    store_detach(persist->storage.access);
    throttle_destroy(&persist->throttle);
    pthread_cond_destroy(&persist->has_work);
    pthread_mutex_destroy(&persist->mutex);
    free(persist);
}

struct persist *persist_open(struct store *store, const struct persist_options *options,
                             struct failure *failure) {
    /* A file size limit should fail a write, and not end the process. */
    (void)signal(SIGXFSZ, SIG_IGN);
    struct persist *persist = allocate(store, options);
    if (!persist) {
        failure_set(failure, "no memory to start persistence");
        return NULL;
    }
    struct replay_options replay = {.report = options->progress, .context = options->progress_context};
    if (directory_claim(&persist->storage.directory, options->directory, failure) &&
        load_at_start(persist, replay, failure) &&
        thread_start(&persist->thread, "mayfly-save", run, persist, failure))
        return persist;
    destroy(persist);
    return NULL;
}

void persist_choose_last_save(struct persist *persist, enum last_save choice) {
    persist_lock(persist);
    persist->last_save = choice;
    persist_unlock(persist);
}

static bool needs_last_save(struct persist *persist) {
    enum sync_mode sync = persist->status.sync;
    if (persist->last_save == LAST_SAVE_NEVER) return false;
    if ((persist->last_save == LAST_SAVE_ALWAYS || sync == SYNC_PERIODIC) && has_unsaved_changes(persist))
        return true;
    return sync == SYNC_IMMEDIATE && (persist->differs || storage_is_outdated(&persist->storage) ||
                                      !storage_close_journal(&persist->storage));
}

bool persist_close(struct persist *persist, struct failure *failure) {
    persist_lock(persist);
    persist->closing = true;
    pthread_cond_signal(&persist->has_work);
    persist_unlock(persist);
    pthread_join(persist->thread, NULL);

    directory_mark_busy(&persist->storage.directory, true);
    bool saved = !needs_last_save(persist) || save(persist, failure);
    destroy(persist);
    return saved;
}

bool persist_is_busy(const char *directory) {
    struct directory opened;
    bool is_busy = directory_open(&opened, directory, &(struct failure){{0}}) && directory_is_busy(&opened);
    directory_close(&opened);
    return is_busy;
}
