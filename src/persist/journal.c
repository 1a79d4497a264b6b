#include "persist/journal.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/clock.h"
#include "persist/recorder.h"
#include "persist/thread.h"

enum {
    GROUP_MS = 20,          /* how long a group gathers; the rest of the promised 100 ms is the disk's */
    QUEUE_BYTES = 32 << 20, /* as much again can be on its way to the disk */
    PATIENCE_MS = 100,
};

struct journal_file {
    struct file_header header;
    struct file_writer writer;
};

struct journal {
    const struct directory *directory;
    struct journal_listener listener;
    struct recorder *recorder;
    pthread_t thread;

    pthread_mutex_t file_mutex; /* held while waiting for the disk, so never taken by a worker */
    struct journal_file file;
    bool abandoned;

    pthread_mutex_t state_mutex; /* taken after file_mutex */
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

/* In place, because that needs no free space and no right to the directory. If the disk refuses even this,
 * the next start still sees that the journal was not closed. */
static void write_abandoned_flag(int fd, struct file_header header) {
    header.flags |= FILE_ABANDONED;
    if (file_write_header(fd, &header, 0)) (void)fdatasync(fd);
}

/* The mark itself reaches the disk with the next sync; without it, a reader only knows less. */
static bool sync_and_mark(struct file_writer *writer, enum block_kind kind) {
    if (fdatasync(writer->fd) != 0) return false;
    char now[sizeof(int64_t)];
    format_put_64(now, (uint64_t)clock_unix_ms());
    return file_write_block(writer, kind, (struct bytes){now, sizeof now});
}

/* With file_mutex held. False if the journal is broken. */
static bool write_group(struct journal *journal, enum block_kind mark) {
    if (journal->abandoned) return false;
    struct file_writer *writer = &journal->file.writer;
    uint64_t start = writer->end;
    bool written = recorder_write(journal->recorder, writer);
    if (written && (writer->end > start || mark == BLOCK_CLOSED)) written = sync_and_mark(writer, mark);
    if (written && mark == BLOCK_CLOSED) written = fdatasync(writer->fd) == 0;

    if (!written) {
        struct failure failure;
        fail_to_write(journal, &journal->file, &failure);
        recorder_give_up(journal->recorder);
        set_broken(journal, &failure);
    }
    if (writer->end > start) journal->listener.grew(journal->listener.context, writer->end);
    if (!recorder_overran(journal->recorder)) return true;

    report_overrun(journal); /* in case the worker that overran it has not yet */
    recorder_give_up(journal->recorder);
    write_abandoned_flag(writer->fd, journal->file.header);
    journal->abandoned = true;
    return false;
}

static void *write_groups(void *argument) {
    struct journal *journal = argument;
    for (bool sound = true; sound && recorder_wait(journal->recorder);) {
        thread_sleep(GROUP_MS);
        pthread_mutex_lock(&journal->file_mutex);
        sound = write_group(journal, BLOCK_SYNCED);
        pthread_mutex_unlock(&journal->file_mutex);
    }
    return NULL;
}

bool journal_flush(struct journal *journal, uint64_t *change_blocks, struct failure *failure) {
    pthread_mutex_lock(&journal->file_mutex);
    bool flushed = write_group(journal, BLOCK_SYNCED) || journal_is_sound(journal, failure);
    *change_blocks = journal->file.writer.change_blocks;
    pthread_mutex_unlock(&journal->file_mutex);
    return flushed;
}

/* Makes a file that continues the current one, which is all zeros if there is none. */
static bool begin_file(struct journal *journal, uint64_t generation, struct failure *failure) {
    struct file_name name = journal_name(generation);
    int fd = directory_create(journal->directory, name.text, failure);
    if (fd < 0) return false;
    struct file_header header = {
        .version = FORMAT_VERSION,
        .kind = FILE_JOURNAL,
        .generation = generation,
        .written_unix_ms = clock_unix_ms(),
        .previous_generation = journal->file.header.generation,
        .needed_blocks = journal->file.writer.change_blocks,
    };
    struct journal_file file = {header, file_writer_start(fd)};
    bool written =
        (file_write_header(fd, &header, 0) && fsync(fd) == 0) || fail_to_write(journal, &file, failure);
    if (!written || !directory_sync(journal->directory, failure)) {
        close(fd);
        directory_remove(journal->directory, name.text);
        return false;
    }
    if (journal->file.writer.fd >= 0) close(journal->file.writer.fd);
    journal->file = file;
    journal->listener.grew(journal->listener.context, FILE_HEADER_BYTES);
    return true;
}

bool journal_rotate(struct journal *journal, uint64_t generation, struct failure *failure) {
    pthread_mutex_lock(&journal->file_mutex);
    bool rotated = (write_group(journal, BLOCK_SYNCED) || journal_is_sound(journal, failure)) &&
                   begin_file(journal, generation, failure);
    pthread_mutex_unlock(&journal->file_mutex);
    return rotated;
}

static bool reopen_file(struct journal *journal, const struct saved_file *saved, struct failure *failure) {
    struct journal_file *file = &journal->file;
    file->header = saved->header;
    file->header.flags &= ~(uint32_t)FILE_ABANDONED;
    uint64_t end = saved->size - saved->findings.torn_bytes;
    int fd = openat(journal->directory->fd, journal_name(file->header.generation).text, O_WRONLY | O_CLOEXEC);
    file->writer = (struct file_writer){.fd = fd, .end = end, .change_blocks = saved->findings.change_blocks};

    /* The new mark comes after the one that says that the journal is closed. */
    if (fd < 0 || ftruncate(fd, (off_t)end) != 0 || !file_write_header(fd, &file->header, 0) ||
        !sync_and_mark(&file->writer, BLOCK_SYNCED))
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
    pthread_mutex_init(&journal->file_mutex, NULL);
    pthread_mutex_init(&journal->state_mutex, NULL);
    return journal;
}

static void destroy(struct journal *journal) {
    if (journal->recorder) recorder_destroy(journal->recorder);
    if (journal->file.writer.fd >= 0) close(journal->file.writer.fd);
    pthread_mutex_destroy(&journal->file_mutex);
    pthread_mutex_destroy(&journal->state_mutex);
    free(journal);
}

static bool start_recording(struct journal *journal, struct store_access *access, struct failure *failure) {
    struct recorder_options options = {QUEUE_BYTES, PATIENCE_MS, report_overrun, journal};
    journal->recorder = recorder_start(access, options);
    if (!journal->recorder) return failure_set(failure, "no memory for the journal");
    if (thread_start(&journal->thread, "mayfly-journal", write_groups, journal, failure)) return true;
    recorder_stop(journal->recorder, access);
    return false;
}

struct journal *journal_create(const struct directory *directory, uint64_t generation,
                               struct store_access *access, struct journal_listener listener,
                               struct failure *failure) {
    struct journal *journal = allocate(directory, listener, failure);
    if (!journal) return NULL;
    if (begin_file(journal, generation, failure) && start_recording(journal, access, failure)) return journal;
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
    recorder_stop(journal->recorder, access);
    pthread_join(journal->thread, NULL);
    bool sound = write_group(journal, BLOCK_CLOSED);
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
