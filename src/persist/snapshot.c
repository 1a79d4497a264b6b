#include "persist/snapshot.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "base/log.h"
#include "changelog/walk.h"

enum { QUEUE_BYTES = 8 << 20, BATCH_BYTES = 128 << 10, WRITE_BACK_BYTES = 4 << 20 };

/* An overrun only makes the snapshot less consistent, which is not as bad as losing a journal. So a save
 * holds clients back for less long than the journal does. */
enum { STALL_MS = 250, MOST_THROTTLED_MS = 2000 };

enum attempt_result { ATTEMPT_DONE, ATTEMPT_FAILED, ATTEMPT_OUTRUN };

/* One try at writing the file. */
struct attempt {
    const struct directory *directory;
    uint64_t generation;
    struct store_access *access;
    struct journal *journal; /* optional */
    struct throttle *throttle;
    struct snapshot_summary *summary;
    struct failure *failure;

    struct file_writer writer;
    uint64_t written_back;       /* the kernel was asked to write the file up to here */
    struct changelog *changelog; /* optional */
    uint64_t change_bytes;       /* written so far */
    /* Changes get only this much of the file, which grows with the items written, so that busy writers cannot
     * keep the walk from ending. */
    uint64_t most_change_bytes;
};

static enum attempt_result fail_to_write(struct attempt *attempt) {
    directory_fail(attempt->directory, "write", UNFINISHED_SNAPSHOT_NAME, attempt->failure);
    return ATTEMPT_FAILED;
}

/* Has the kernel write the file as it grows, so that the final fsync is short. A long fsync would hold up the
 * journal's syncs on the same disk. */
static void start_write_back(struct attempt *attempt) {
    uint64_t length = attempt->writer.end - attempt->written_back;
    if (length < WRITE_BACK_BYTES) return;
    length -= length % WRITE_BACK_BYTES;
    (void)sync_file_range(attempt->writer.fd, (off_t)attempt->written_back, (off_t)length,
                          SYNC_FILE_RANGE_WRITE);
    attempt->written_back += length;
}

static enum attempt_result write_changes(struct attempt *attempt, size_t most_bytes) {
    uint64_t start = attempt->writer.end;
    if (!file_write_changes(&attempt->writer, attempt->changelog, most_bytes)) return fail_to_write(attempt);
    attempt->change_bytes += attempt->writer.end - start;
    return changelog_overran(attempt->changelog) ? ATTEMPT_OUTRUN : ATTEMPT_DONE;
}

/* The items go first: a change made after an item was taken must come after it in the file. */
static enum attempt_result write_batch(struct attempt *attempt, struct list *items, bool is_last) {
    LIST_EACH(link, items) {
        const struct block *block = CONTAINER_OF(link, struct block, link);
        if (!file_write_block(&attempt->writer, BLOCK_ITEMS, block)) return fail_to_write(attempt);
        attempt->most_change_bytes += block_length(block);
    }
    blocks_free(items);
    start_write_back(attempt);
    if (attempt->journal && !journal_is_sound(attempt->journal, attempt->failure)) return ATTEMPT_FAILED;
    if (!attempt->changelog) return ATTEMPT_DONE;
    return write_changes(attempt,
                         is_last ? SIZE_MAX : size_excess(attempt->most_change_bytes, attempt->change_bytes));
}

static enum attempt_result write_items(struct attempt *attempt) {
    struct store_stats stats;
    store_get_stats(attempt->access, &stats);
    attempt->summary->changes = stats.counters[COUNTER_CHANGES];
    attempt->most_change_bytes = stats.bytes + QUEUE_BYTES;

    struct walk walk = walk_start(attempt->access, stats.bytes);
    struct list items;
    list_init(&items);
    enum attempt_result result = ATTEMPT_DONE;
    uint64_t written_bytes = 0;
    for (bool more = true; more && result == ATTEMPT_DONE;) {
        more = walk_slice(&walk, &items);
        if (walk.failed) {
            errno = ENOMEM;
            result = fail_to_write(attempt);
        } else if (!more || walk.bytes - written_bytes >= BATCH_BYTES) {
            written_bytes = walk.bytes;
            result = write_batch(attempt, &items, !more);
        }
    }
    blocks_free(&items);
    walk_end(&walk);
    attempt->summary->items = walk.items;
    attempt->summary->footprint = walk.footprint;
    return result;
}

static enum attempt_result write_items_and_changes(struct attempt *attempt) {
    struct changelog_options options = {
        .budget_bytes = QUEUE_BYTES,
        .throttle = attempt->throttle,
        .stall_ms = STALL_MS,
        .most_throttled_ms = MOST_THROTTLED_MS,
    };
    attempt->writer.throttle = attempt->throttle;
    attempt->changelog = changelog_start(attempt->access, options);
    if (!attempt->changelog) {
        errno = ENOMEM;
        return fail_to_write(attempt);
    }
    enum attempt_result result = write_items(attempt);
    changelog_stop(attempt->changelog, attempt->access);
    changelog_destroy(attempt->changelog);
    attempt->changelog = NULL;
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
                    struct journal *journal, struct throttle *throttle, struct snapshot_summary *summary,
                    struct failure *failure) {
    struct attempt attempt = {
        .directory = directory,
        .generation = generation,
        .access = access,
        .journal = journal,
        .throttle = throttle,
        .summary = summary,
        .failure = failure,
    };
    enum attempt_result result = write_file(attempt, !journal);
    if (result == ATTEMPT_OUTRUN) {
        /* Start over with no changes at all. Replaying only the early ones could patch a later value with
         * bytes of an earlier one. */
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
