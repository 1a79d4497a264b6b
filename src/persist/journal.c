#include "persist/journal.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/thread.h"

enum {
    GROUP_MS = 20, /* how long changes gather before a write; the disk gets the rest of the promised 100 ms */
    QUEUE_BYTES = 32 << 20,
    STALL_MS = 1000,
};

struct journal_file {
    struct file_header header;
    struct file_writer writer;
    int64_t written_unix_ms; /* every change made before this has been written */
    uint64_t synced_blocks;  /* how many blocks of changes are durable */
};

/* The mutexes are taken in the order of their fields. Workers take only state_mutex, which is never held
 * while waiting for the disk. */
struct journal {
    const struct directory *directory;
    struct journal_listener listener;
    struct changelog *changelog;
    pthread_t writing_thread, syncing_thread;

    pthread_mutex_t sync_mutex; /* keeps the file from being rotated during a sync */

    pthread_mutex_t file_mutex;
    pthread_cond_t has_unsynced;
    struct journal_file file;
    bool abandoned, closing;

    pthread_mutex_t state_mutex;
    bool broken;
    struct failure why_broken;
};

static void set_broken(struct journal *journal, const struct failure *failure) {
    pthread_mutex_lock(&journal->state_mutex);
    if (!journal->broken) {
        journal->broken = true;
        journal->why_broken = *failure;
        journal->listener.broke(journal->listener.context, failure);
    }
    pthread_mutex_unlock(&journal->state_mutex);
}

static void report_overrun(void *context) {
    struct journal *journal = context;
    struct failure failure;
    failure_set(&failure, "changes come faster than the journal in %s can be written",
                journal->directory->path);
    set_broken(journal, &failure);
}

bool journal_is_sound(struct journal *journal, struct failure *failure) {
    pthread_mutex_lock(&journal->state_mutex);
    bool sound = !journal->broken;
    if (!sound && failure) *failure = journal->why_broken;
    pthread_mutex_unlock(&journal->state_mutex);
    return sound;
}

static bool fail_to_write(const struct journal *journal, const struct journal_file *file,
                          struct failure *failure) {
    return directory_fail(journal->directory, "write", journal_name(file->header.generation).text, failure);
}

/* Overwrites the header, which needs neither free space nor write access to the directory. If the disk
 * refuses even this, the next start still sees that the journal was not closed. */
static void write_abandoned_flag(int fd, struct file_header header) {
    header.flags |= FILE_ABANDONED;
    if (file_write_header(fd, &header, 0)) (void)fdatasync(fd);
}

/* With file_mutex held, after each write or sync; errno has the cause if it has not `succeeded`. A failure or
 * an overrun of the change log breaks the journal. False if the journal is broken. */
static bool check_written(struct journal *journal, bool succeeded) {
    if (journal->abandoned) return false;
    if (succeeded && !changelog_overran(journal->changelog)) return true;
    if (succeeded) {
        report_overrun(journal); /* the worker that overran the log may not have reported it yet */
    } else {
        struct failure failure;
        fail_to_write(journal, &journal->file, &failure);
        set_broken(journal, &failure);
    }
    changelog_give_up(journal->changelog);
    write_abandoned_flag(journal->file.writer.fd, journal->file.header);
    journal->abandoned = true;
    return false;
}

static bool has_unsynced(const struct journal *journal) {
    return !journal->abandoned && journal->file.synced_blocks < journal->file.writer.change_blocks;
}

/* With file_mutex held. */
static bool write_queued(struct journal *journal) {
    if (journal->abandoned) return false;
    int64_t now_ms = clock_unix_ms();
    journal->file.writer.throttle = journal->listener.throttle;
    if (!check_written(journal, file_write_changes(&journal->file.writer, journal->changelog, SIZE_MAX)))
        return false;
    journal->file.written_unix_ms = now_ms;
    journal->listener.grew(journal->listener.context, journal->file.writer.end);
    if (has_unsynced(journal)) pthread_cond_signal(&journal->has_unsynced);
    return true;
}

/* With both mutexes held; releases file_mutex during the sync, so that writing goes on. Then appends a sync
 * mark, which reaches the disk with the next sync. Losing the mark loses no change. */
static bool sync_written(struct journal *journal, enum block_kind kind) {
    struct journal_file before = journal->file;
    pthread_mutex_unlock(&journal->file_mutex);
    int error = fdatasync(before.writer.fd) == 0 ? 0 : errno;
    pthread_mutex_lock(&journal->file_mutex);
    errno = error;
    if (!check_written(journal, !error)) return false;
    journal->file.synced_blocks = before.writer.change_blocks;
    struct sync_mark mark = {before.writer.end, before.written_unix_ms};
    return check_written(journal, file_write_mark(&journal->file.writer, kind, mark));
}

static void lock_both(struct journal *journal) {
    pthread_mutex_lock(&journal->sync_mutex);
    pthread_mutex_lock(&journal->file_mutex);
}

static void unlock_both(struct journal *journal) {
    pthread_mutex_unlock(&journal->file_mutex);
    pthread_mutex_unlock(&journal->sync_mutex);
}

static void *write_groups(void *argument) {
    struct journal *journal = argument;
    for (bool sound = true; sound && changelog_wait(journal->changelog, GROUP_MS);) {
        pthread_mutex_lock(&journal->file_mutex);
        sound = write_queued(journal);
        pthread_mutex_unlock(&journal->file_mutex);
    }
    return NULL;
}

/* False once the journal is closing. */
static bool wait_for_unsynced(struct journal *journal) {
    pthread_mutex_lock(&journal->file_mutex);
    while (!journal->closing && !has_unsynced(journal))
        pthread_cond_wait(&journal->has_unsynced, &journal->file_mutex);
    bool open = !journal->closing;
    pthread_mutex_unlock(&journal->file_mutex);
    return open;
}

static void *sync_groups(void *argument) {
    struct journal *journal = argument;
    while (wait_for_unsynced(journal)) {
        lock_both(journal);
        if (has_unsynced(journal)) sync_written(journal, BLOCK_SYNCED);
        unlock_both(journal);
        thread_sleep(1); /* otherwise, on a slow disk, a save would never get sync_mutex */
    }
    return NULL;
}

/* With both mutexes held. */
static bool flush(struct journal *journal) {
    return write_queued(journal) && sync_written(journal, BLOCK_SYNCED);
}

bool journal_flush(struct journal *journal, uint64_t *change_blocks, struct failure *failure) {
    lock_both(journal);
    bool flushed = flush(journal);
    *change_blocks = journal->file.synced_blocks;
    unlock_both(journal);
    return flushed || journal_is_sound(journal, failure);
}

bool journal_writes_to(struct journal *journal, int fd) {
    struct stat own, other;
    pthread_mutex_lock(&journal->file_mutex);
    bool same = fstat(journal->file.writer.fd, &own) == 0 && fstat(fd, &other) == 0 &&
                own.st_dev == other.st_dev && own.st_ino == other.st_ino &&
                (uint64_t)own.st_size == journal->file.writer.end;
    pthread_mutex_unlock(&journal->file_mutex);
    return same;
}

/* Creates an empty file and makes its name durable. A load ignores such a file. -1 on failure. */
static int create_file(const struct journal *journal, uint64_t generation, struct failure *failure) {
    int fd = directory_create(journal->directory, journal_name(generation).text, failure);
    if (fd < 0 || directory_sync(journal->directory, failure)) return fd;
    close(fd);
    return -1;
}

/* Makes `fd` the current file. The previous file, if there is one, must be durable to its end. */
static bool switch_to(struct journal *journal, int fd, uint64_t generation, struct failure *failure) {
    struct file_header header = {
        .version = FORMAT_VERSION,
        .kind = FILE_JOURNAL,
        .generation = generation,
        .written_unix_ms = clock_unix_ms(),
        .previous_generation = journal->file.header.generation,
        .needed_blocks = journal->file.writer.change_blocks,
    };
    struct journal_file file = {.header = header, .writer = file_writer_start(fd)};
    if (!file_write_header(fd, &header, 0)) return fail_to_write(journal, &file, failure);
    if (journal->file.writer.fd >= 0) close(journal->file.writer.fd);
    journal->file = file;
    journal->listener.grew(journal->listener.context, FILE_HEADER_BYTES);
    return true;
}

/* With both mutexes held. Makes the whole file durable. Writing goes on during the first sync, and pauses
 * only for the second, which has little left to do. */
static bool finish_file(struct journal *journal, struct failure *failure) {
    bool finished = flush(journal) && (!has_unsynced(journal) ||
                                       check_written(journal, fdatasync(journal->file.writer.fd) == 0));
    return finished || journal_is_sound(journal, failure);
}

bool journal_rotate(struct journal *journal, uint64_t generation, struct failure *failure) {
    int fd = create_file(journal, generation, failure);
    lock_both(journal);
    bool is_first = journal->file.writer.fd < 0;
    bool begun =
        fd >= 0 && (is_first || finish_file(journal, failure)) && switch_to(journal, fd, generation, failure);
    unlock_both(journal);
    if (begun) return true;
    if (fd >= 0) close(fd);
    directory_remove(journal->directory, journal_name(generation).text);
    return false;
}

static bool reopen_file(struct journal *journal, const struct saved_file *saved, struct failure *failure) {
    struct journal_file *file = &journal->file;
    file->header = saved->header;
    file->header.flags &= ~(uint32_t)FILE_ABANDONED;
    uint64_t end = saved->size - saved->findings.torn_bytes;
    int fd = openat(journal->directory->fd, journal_name(file->header.generation).text, O_WRONLY | O_CLOEXEC);
    file->writer = (struct file_writer){.fd = fd, .end = end, .change_blocks = saved->findings.change_blocks};

    file->synced_blocks = file->writer.change_blocks;

    /* The new sync mark follows the BLOCK_CLOSED of the last run, so the file no longer counts as closed. */
    if (fd < 0 || ftruncate(fd, (off_t)end) != 0 || !file_write_header(fd, &file->header, 0) ||
        fdatasync(fd) != 0 ||
        !file_write_mark(&file->writer, BLOCK_SYNCED, (struct sync_mark){end, clock_unix_ms()}))
        return fail_to_write(journal, file, failure);
    journal->listener.grew(journal->listener.context, file->writer.end);
    return true;
}

static struct journal *allocate(const struct directory *directory, struct journal_listener listener,
                                struct failure *failure) {
    struct journal *journal = calloc(1, sizeof *journal);
    if (!journal) {
        failure_set(failure, "no memory for the journal");
        return NULL;
    }
    journal->directory = directory;
    journal->listener = listener;
    journal->file.writer.fd = -1;
    pthread_mutex_init(&journal->sync_mutex, NULL);
    pthread_mutex_init(&journal->file_mutex, NULL);
    condition_init(&journal->has_unsynced);
    pthread_mutex_init(&journal->state_mutex, NULL);
    return journal;
}

static void destroy(struct journal *journal) {
    if (journal->changelog) changelog_destroy(journal->changelog);
    if (journal->file.writer.fd >= 0) close(journal->file.writer.fd);
    pthread_mutex_destroy(&journal->sync_mutex);
    pthread_mutex_destroy(&journal->file_mutex);
    pthread_cond_destroy(&journal->has_unsynced);
    pthread_mutex_destroy(&journal->state_mutex);
    free(journal);
}

static void stop_syncing(struct journal *journal) {
    pthread_mutex_lock(&journal->file_mutex);
    journal->closing = true;
    pthread_cond_signal(&journal->has_unsynced);
    pthread_mutex_unlock(&journal->file_mutex);
    pthread_join(journal->syncing_thread, NULL);
}

static bool start_recording(struct journal *journal, struct store_access *access, struct failure *failure) {
    struct changelog_options options = {
        .budget_bytes = QUEUE_BYTES,
        .throttle = journal->listener.throttle,
        .stall_ms = STALL_MS,
        .overran = report_overrun,
        .context = journal,
    };
    journal->changelog = changelog_start(access, options);
    if (!journal->changelog) return failure_set(failure, "no memory for the journal");
    if (thread_start(&journal->syncing_thread, "mayfly-sync", sync_groups, journal, failure)) {
        if (thread_start(&journal->writing_thread, "mayfly-journal", write_groups, journal, failure))
            return true;
        stop_syncing(journal);
    }
    changelog_stop(journal->changelog, access);
    return false;
}

struct journal *journal_create(const struct directory *directory, uint64_t generation,
                               struct store_access *access, struct journal_listener listener,
                               struct failure *failure) {
    struct journal *journal = allocate(directory, listener, failure);
    if (!journal) return NULL;
    if (journal_rotate(journal, generation, failure) && start_recording(journal, access, failure))
        return journal;
    destroy(journal);
    return NULL;
}

struct journal *journal_resume(const struct directory *directory, const struct saved_file *file,
                               struct store_access *access, struct journal_listener listener,
                               struct failure *failure) {
    struct journal *journal = allocate(directory, listener, failure);
    if (!journal) return NULL;
    if (reopen_file(journal, file, failure) && start_recording(journal, access, failure)) return journal;
    destroy(journal);
    return NULL;
}

bool journal_close(struct journal *journal, struct store_access *access) {
    changelog_stop(journal->changelog, access);
    pthread_join(journal->writing_thread, NULL);
    stop_syncing(journal);
    lock_both(journal);
    bool sound = write_queued(journal) && sync_written(journal, BLOCK_CLOSED) &&
                 check_written(journal, fdatasync(journal->file.writer.fd) == 0);
    unlock_both(journal);
    destroy(journal);
    return sound;
}

bool journal_cut_torn_tail(const struct directory *directory, const char *name, const struct saved_file *file,
                           struct failure *failure) {
    int fd = openat(directory->fd, name, O_WRONLY | O_CLOEXEC);
    bool cut = (fd >= 0 && ftruncate(fd, (off_t)(file->size - file->findings.torn_bytes)) == 0) ||
               directory_fail(directory, "shorten", name, failure);
    if (fd >= 0) close(fd);
    return cut;
}

void journal_mark_abandoned(const struct directory *directory, const struct saved_file *file) {
    int fd = openat(directory->fd, journal_name(file->header.generation).text, O_WRONLY | O_CLOEXEC);
    if (fd < 0) return;
    write_abandoned_flag(fd, file->header);
    close(fd);
}
