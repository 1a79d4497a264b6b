#include "persist/snapshot.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "persist/recorder.h"
#include "persist/walk.h"

enum { QUEUE_BYTES = 8 << 20, WRITE_BACK_BYTES = 4 << 20 };

enum attempt_result { ATTEMPT_DONE, ATTEMPT_FAILED, ATTEMPT_OUTRUN };

struct attempt {
    const struct directory *directory;
    uint64_t generation;
    struct store_access *access;
    struct journal *journal; /* optional */
    struct snapshot_summary *summary;
    struct failure *failure;

    struct file_writer writer;
    uint64_t written_back;      /* the kernel was asked to write the file up to here */
    struct recorder *recorder;  /* optional */
    uint64_t change_bytes_left; /* keeps the file within a small multiple of the cache's size */
};

static enum attempt_result fail_to_write(struct attempt *attempt) {
    directory_fail(attempt->directory, "write", UNFINISHED_SNAPSHOT_NAME, attempt->failure);
    return ATTEMPT_FAILED;
}

/* Keeps the last fsync short. A long one would hold up the journal's on the same disk. */
static void start_write_back(struct attempt *attempt) {
    uint64_t length = attempt->writer.end - attempt->written_back;
    if (length < WRITE_BACK_BYTES) return;
    length -= length % WRITE_BACK_BYTES;
    (void)sync_file_range(attempt->writer.fd, (off_t)attempt->written_back, (off_t)length,
                          SYNC_FILE_RANGE_WRITE);
    attempt->written_back += length;
}

static enum attempt_result write_changes(struct attempt *attempt) {
    uint64_t start = attempt->writer.end;
    if (!recorder_write(attempt->recorder, &attempt->writer)) return fail_to_write(attempt);
    uint64_t length = attempt->writer.end - start;
    if (recorder_overran(attempt->recorder) || length > attempt->change_bytes_left) return ATTEMPT_OUTRUN;
    attempt->change_bytes_left -= length;
    return ATTEMPT_DONE;
}

/* The items go first: a change made after an item was copied must come after it in the file. */
static enum attempt_result write_round(struct attempt *attempt, struct buffer *items) {
    if (items->failed) {
        errno = ENOMEM;
        return fail_to_write(attempt);
    }
    if (buffer_length(items) && !file_write_block(&attempt->writer, BLOCK_ITEMS, buffer_contents(items)))
        return fail_to_write(attempt);
    buffer_clear(items);
    if (items->capacity > WRITE_BACK_BYTES) buffer_free(items);
    start_write_back(attempt);
    if (attempt->journal && !journal_is_sound(attempt->journal, attempt->failure)) return ATTEMPT_FAILED;
    return attempt->recorder ? write_changes(attempt) : ATTEMPT_DONE;
}

static enum attempt_result write_items(struct attempt *attempt) {
    struct store_stats stats;
    store_get_stats(attempt->access, &stats);
    attempt->summary->changes = stats.counters[COUNTER_CHANGES];
    attempt->change_bytes_left = 2 * (stats.bytes + QUEUE_BYTES);

    struct walk walk = walk_start(attempt->access, stats.items);
    struct buffer items = {0};
    enum attempt_result result = ATTEMPT_DONE;
    for (bool more = true; more && result == ATTEMPT_DONE;) {
        more = walk_step(&walk, &items);
        if (!more || items.failed || buffer_length(&items) >= BLOCK_USUAL_BYTES)
            result = write_round(attempt, &items);
    }
    buffer_free(&items);
    attempt->summary->items = walk.items;
    return result;
}

static enum attempt_result write_items_and_changes(struct attempt *attempt) {
    attempt->recorder =
        recorder_start(attempt->access, (struct recorder_options){.queue_bytes = QUEUE_BYTES});
    if (!attempt->recorder) {
        errno = ENOMEM;
        return fail_to_write(attempt);
    }
    enum attempt_result result = write_items(attempt);
    recorder_stop(attempt->recorder, attempt->access);
    recorder_destroy(attempt->recorder);
    attempt->recorder = NULL;
    return result;
}

static enum attempt_result finish_file(struct attempt *attempt) {
    const struct file_writer *writer = &attempt->writer;
    struct file_header header = {
        .version = FORMAT_VERSION,
        .kind = FILE_SNAPSHOT,
        .flags = attempt->journal ? FILE_HAS_JOURNAL : 0,
        .generation = attempt->generation,
        .written_unix_ms = clock_unix_ms(),
        .items = attempt->summary->items,
        .change_blocks = writer->change_blocks,
        .blocks_end = writer->end,
    };
    if (attempt->journal && !journal_flush(attempt->journal, &header.needed_blocks, attempt->failure))
        return ATTEMPT_FAILED;
    if (!file_write_header(writer->fd, &header, writer->end) || !file_write_header(writer->fd, &header, 0) ||
        fsync(writer->fd) != 0)
        return fail_to_write(attempt);
    attempt->summary->bytes = writer->end + FILE_HEADER_BYTES;
    attempt->summary->written_unix_ms = header.written_unix_ms;
    return ATTEMPT_DONE;
}

static enum attempt_result write_file(struct attempt attempt, bool with_changes) {
    int fd = directory_create(attempt.directory, UNFINISHED_SNAPSHOT_NAME, attempt.failure);
    if (fd < 0) return ATTEMPT_FAILED;
    attempt.writer = file_writer_start(fd);
    enum attempt_result result = with_changes ? write_items_and_changes(&attempt) : write_items(&attempt);
    if (result == ATTEMPT_DONE) result = finish_file(&attempt);
    if (close(fd) != 0 && result == ATTEMPT_DONE) result = fail_to_write(&attempt);
    return result;
}

bool snapshot_write(const struct directory *directory, uint64_t generation, struct store_access *access,
                    struct journal *journal, struct snapshot_summary *summary, struct failure *failure) {
    struct attempt attempt = {
        .directory = directory,
        .generation = generation,
        .access = access,
        .journal = journal,
        .summary = summary,
        .failure = failure,
    };
    enum attempt_result result = write_file(attempt, !journal);
    if (result == ATTEMPT_OUTRUN) {
        /* From the start, since half of the changes over the items could mix two values of a key. */
        log_warning("changes come faster than %s takes them, so this snapshot will hold each item as it was "
                    "at some moment of the save, and not all at the same one",
                    directory->path);
        result = write_file(attempt, false);
    }
    if (result == ATTEMPT_DONE) {
        if (renameat(directory->fd, UNFINISHED_SNAPSHOT_NAME, directory->fd, SNAPSHOT_NAME) == 0) return true;
        directory_fail(directory, "replace", SNAPSHOT_NAME, failure);
    }
    directory_remove(directory, UNFINISHED_SNAPSHOT_NAME);
    return false;
}
