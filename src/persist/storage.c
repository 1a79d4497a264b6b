#include "persist/storage.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/log.h"

enum {
    CLOCK_TOLERANCE_MS = 1000,
    /* Files within both of these limits load in a few milliseconds. */
    BRIEF_ENTRIES = 4096,
    BRIEF_BYTES = 1 << 20,
    ITEM_OVERHEAD_BYTES = 28, /* what an item takes in memory beyond its size in a file, roughly */
};

bool storage_close_journal(struct storage *storage) {
    bool complete = storage->journal && journal_close(storage->journal, storage->access);
    storage->journal = NULL;
    return complete;
}

/* ---- Files that others move, replace or delete ---- */

bool storage_follow_path(struct storage *storage, struct failure *failure) {
    if (directory_is_at_its_path(&storage->directory)) return true;
    struct directory fresh;
    if (!directory_claim(&fresh, storage->directory.path, failure)) return false;
    storage_close_journal(storage);
    directory_close(&storage->directory);
    storage->directory = fresh;
    storage->has_foreign_files = storage->is_replaced = true;
    log_warning("the data directory %s was moved, removed or replaced; a new one at that path takes over",
                fresh.path);
    return true;
}

static bool keep_foreign_file(const struct directory *directory, const char *name, struct failure *failure) {
    struct file_name kept;
    if (directory_lacks(directory, name)) return true;
    if (!directory_keep(directory, name, "stray", &kept, failure)) return false;
    log_warning("%s: %s is kept as %s", directory->path, name, kept.text);
    return true;
}

static bool keep_foreign_files(const struct directory *directory, struct failure *failure) {
    uint64_t *generations;
    size_t count;
    if (!directory_list_journals(directory, &generations, &count, failure)) return false;
    bool kept = keep_foreign_file(directory, SNAPSHOT_NAME, failure);
    for (size_t i = 0; kept && i < count; i++)
        kept = keep_foreign_file(directory, journal_name(generations[i]).text, failure);
    free(generations);
    return kept;
}

static bool lacks_journal(const struct storage *storage) {
    return storage->journal &&
           directory_lacks(&storage->directory, journal_name(storage->journal_generation).text);
}

bool storage_is_outdated(const struct storage *storage) {
    if (storage->is_replaced || !directory_is_at_its_path(&storage->directory)) return true;
    if (storage->snapshot_generation == 0) return false;
    if (directory_lacks(&storage->directory, SNAPSHOT_NAME)) return true;
    int64_t offset_ms = clock_unix_offset_ms();
    bool clock_was_set = storage->unix_offset_ms > offset_ms + CLOCK_TOLERANCE_MS ||
                         storage->unix_offset_ms < offset_ms - CLOCK_TOLERANCE_MS;
    /* A snapshot that somebody has replaced may be a backup that waits for LOAD: do not save over it. */
    return (clock_was_set || lacks_journal(storage)) &&
           directory_changed_ns(&storage->directory, SNAPSHOT_NAME) == storage->snapshot_changed_ns;
}

/* ---- Saving ---- */

/* A generation is the Unix time, unless an earlier one was higher. So files that come from different
 * directories are unlikely to share one, and to be taken for a chain. */
static uint64_t new_generation(struct storage *storage) {
    int64_t now_ms = clock_unix_ms();
    storage->last_generation++;
    if (now_ms > (int64_t)storage->last_generation) storage->last_generation = (uint64_t)now_ms;
    return storage->last_generation;
}

static void remove_other_journals(const struct storage *storage) {
    uint64_t *generations;
    size_t count;
    struct failure failure;
    if (!directory_list_journals(&storage->directory, &generations, &count, &failure)) {
        log_warning("%s", failure.text);
        return;
    }
    for (size_t i = 0; i < count; i++) {
        if (generations[i] != storage->snapshot_generation)
            directory_remove(&storage->directory, journal_name(generations[i]).text);
    }
    free(generations);
}

static bool write_snapshot(struct storage *storage, uint64_t generation, struct snapshot_summary *summary,
                           struct failure *failure) {
    int64_t unix_offset_ms = clock_unix_offset_ms();
    if (!snapshot_write(&storage->directory, generation, storage->access, storage->journal,
                        storage->listener.throttle, summary, failure))
        return false;
    storage->snapshot_generation = generation;
    storage->snapshot_changed_ns = directory_changed_ns(&storage->directory, SNAPSHOT_NAME);
    storage->unix_offset_ms = unix_offset_ms;
    storage->has_foreign_files = storage->is_replaced = false;
    return true;
}

/* The new journal continues none of the old files, so it counts only once its snapshot is in place. */
static bool save_with_new_journal(struct storage *storage, struct snapshot_summary *summary,
                                  struct failure *failure) {
    uint64_t generation = storage->journal_generation = new_generation(storage);
    storage->journal =
        journal_create(&storage->directory, generation, storage->access, storage->listener, failure);
    if (storage->journal && write_snapshot(storage, generation, summary, failure)) return true;
    storage_close_journal(storage);
    directory_remove(&storage->directory, journal_name(generation).text);
    return false;
}

/* Rotates the journal, unless a failed save has done so already. That keeps the number of journals at two. */
static bool save_with_journal(struct storage *storage, struct snapshot_summary *summary,
                              struct failure *failure) {
    if (storage->journal_generation == storage->snapshot_generation) {
        uint64_t generation = new_generation(storage);
        if (!journal_rotate(storage->journal, generation, failure)) return false;
        storage->journal_generation = generation;
    }
    return write_snapshot(storage, storage->journal_generation, summary, failure);
}

static bool save_once(struct storage *storage, struct snapshot_summary *summary, struct failure *failure) {
    if (!storage_follow_path(storage, failure) ||
        (storage->has_foreign_files && !keep_foreign_files(&storage->directory, failure)))
        return false;
    if (storage->journal && (!journal_is_sound(storage->journal, NULL) || lacks_journal(storage)))
        storage_close_journal(storage);

    bool written = storage->journal ? save_with_journal(storage, summary, failure)
                   : storage->wants_journal
                       ? save_with_new_journal(storage, summary, failure)
                       : write_snapshot(storage, new_generation(storage), summary, failure);
    if (!written || !directory_sync(&storage->directory, failure)) return false;
    remove_other_journals(storage);
    return true;
}

bool storage_save(struct storage *storage, struct snapshot_summary *summary, struct failure *failure) {
    for (int attempts = 0; attempts < 2; attempts++) {
        if (!save_once(storage, summary, failure)) return false;
        if (directory_is_at_its_path(&storage->directory)) return true;
    }
    return failure_set(failure, "the data directory %s was moved during the save", storage->directory.path);
}

/* ---- Planning a LOAD ---- */

static bool check_findings(const struct archive *archive, const char *path, struct failure *failure) {
    if (!archive->snapshot && !archive->last_journal)
        return failure_set(failure, "nothing has been saved in %s", path);
    const struct archive_file *damaged = archive_first_damaged(archive);
    return !damaged || failure_set(failure, "%s/%s is damaged at byte %" PRIu64, path, damaged->name.text,
                                   damaged->saved.findings.damaged_at);
}

/* Whether the files are those that the journal keeps equal to the store. */
static bool follows_store(const struct storage *storage, const struct archive *archive) {
    return storage->journal && archive->snapshot && archive->last_journal &&
           archive->snapshot->generation == storage->snapshot_generation &&
           journal_writes_to(storage->journal, archive->last_journal->saved.fd) &&
           journal_is_sound(storage->journal, NULL);
}

static bool is_brief(const struct archive *archive) {
    uint64_t entries = 0;
    ARCHIVE_EACH(file, archive) entries += file->saved.findings.items + file->saved.findings.changes;
    return entries <= BRIEF_ENTRIES && archive_bytes(archive, ARCHIVE_WHOLE) <= BRIEF_BYTES;
}

/* An estimate, which avoids filling a staging store that is sure to run out of room. */
static bool may_fit_beside_contents(const struct storage *storage, const struct archive *archive) {
    uint64_t max_memory = store_get_limits(storage->store).max_memory;
    if (max_memory == 0 || !archive->snapshot) return true;
    struct store_stats stats;
    store_get_stats(storage->access, &stats);
    const struct saved_file *snapshot = &archive->snapshot->saved;
    return stats.bytes + snapshot->size + snapshot->findings.items * ITEM_OVERHEAD_BYTES <= max_memory;
}

static enum load_plan choose_plan(const struct storage *storage, const struct archive *archive) {
    if (follows_store(storage, archive)) return PLAN_KEEP;
    /* Beginning a journal waits for the disk, however little there is to load. */
    if (is_brief(archive) && !storage->wants_journal) return PLAN_BRIEF_LOCK;
    return may_fit_beside_contents(storage, archive) ? PLAN_STAGE : PLAN_LONG_LOCK;
}

bool storage_plan_load(const struct storage *storage, enum load_plan *plan, struct failure *failure) {
    struct archive archive;
    bool sound = archive_open(&archive, &storage->directory, failure) &&
                 archive_read(&archive, ARCHIVE_WHOLE, &(struct entry_sink){0}, failure) &&
                 check_findings(&archive, storage->directory.path, failure);
    if (sound) *plan = choose_plan(storage, &archive);
    archive_close(&archive);
    return sound;
}

/* ---- Loading ---- */

static void log_sentence(void *path, const char *sentence) {
    log_warning("%s: %s", (const char *)path, sentence);
}

/* Sets aside, removes or trims the file, as its findings call for. True if it was damaged or a stray. */
static bool tidy_file(const struct directory *directory, const struct archive_file *file) {
    const char *name = file->name.text;
    struct failure failure;
    bool done = true, is_unusable = file->saved.findings.damaged || file->role == ROLE_STRAY;
    if (is_unusable) {
        struct file_name kept;
        done =
            directory_keep(directory, name, file->role == ROLE_STRAY ? "stray" : "damaged", &kept, &failure);
        if (done) log_warning("%s: %s is kept as %s", directory->path, name, kept.text);
    } else if (file->role == ROLE_OBSOLETE) {
        directory_remove(directory, name);
    } else if (file->saved.findings.torn_bytes) {
        done = journal_cut_torn_tail(directory, name, &file->saved, &failure);
    }
    if (!done) log_error("%s", failure.text);
    return is_unusable;
}

/* False if a snapshot must replace some of the files. */
static bool tidy_directory(struct storage *storage, const struct archive *archive) {
    bool usable = true;
    directory_remove(&storage->directory, UNFINISHED_SNAPSHOT_NAME);
    ARCHIVE_EACH(file, archive) {
        if (tidy_file(&storage->directory, file)) usable = false;
        if (file->generation > storage->last_generation && file->generation < INT64_MAX / 2)
            storage->last_generation = file->generation;
    }
    storage->snapshot_generation = archive->snapshot ? archive->snapshot->generation : 0;
    storage->snapshot_changed_ns = directory_changed_ns(&storage->directory, SNAPSHOT_NAME);
    return usable;
}

/* Appends to the last journal if replaying the files again would give what the store holds now. Otherwise the
 * caller must write a snapshot, which begins a new journal. */
static void resume_journal(struct storage *storage, const struct archive *archive, bool files_match_store) {
    const struct archive_file *last = archive->last_journal;
    if (!last || last->saved.findings.damaged || last->saved.header.generation != last->generation) return;
    /* A journal of an earlier version must not get entries of this one. */
    if (files_match_store && archive->snapshot && last->saved.header.version == FORMAT_VERSION) {
        struct failure failure;
        storage->journal_generation = last->generation;
        storage->journal =
            journal_resume(&storage->directory, &last->saved, storage->access, storage->listener, &failure);
        if (storage->journal) return;
        log_warning("%s", failure.text);
    }
    journal_mark_abandoned(&storage->directory,
                           &last->saved); /* so that the next start warns, should that snapshot fail */
}

static void log_load(const struct storage *storage, const struct archive *archive,
                     const struct replay_summary *replayed, int64_t took_ms) {
    char *path = storage->directory.path;
    if (archive->count == 0) {
        log_info("%s holds no saved data yet", path);
        return;
    }
    archive_explain(archive, log_sentence, path);
    if (replayed->unix_offset_ms > clock_unix_offset_ms() + MS_PER_SECOND)
        log_warning("%s: the clock says %s, which is before the files were written, so the time spent down "
                    "does not count against any ttl",
                    path, time_text(clock_unix_ms()).text);
    if (replayed->left_out)
        log_warning("%s: %" PRIu64
                    " values did not fit in max_memory or max_items and were evicted; the next "
                    "snapshot will not have them",
                    path, replayed->left_out);
    if (replayed->is_over_limits)
        log_info(
            "%s: the items are a little over max_memory or max_items, and the policy may not evict them; "
            "they all stay, and new keys are refused until there is room",
            path);
    log_info("loaded %" PRIu64 " items from %s in %" PRId64 " ms, as of %s", replayed->items, path, took_ms,
             time_text(archive_as_of_unix_ms(archive)).text);
}

static enum load_result load_archive(struct storage *storage, struct archive *archive,
                                     struct replay_options options, struct load_summary *summary,
                                     struct failure *failure) {
    int64_t start_ms = clock_monotonic_ms();
    struct replay_summary replayed;
    enum load_result result = replay_archive(archive, storage->access, store_get_limits(storage->store),
                                             options, &replayed, failure);
    if (result != LOAD_DONE) return result;
    if (options.only_whole && !check_findings(archive, storage->directory.path, failure)) return LOAD_FAILED;
    log_load(storage, archive, &replayed, clock_monotonic_ms() - start_ms);

    storage->unix_offset_ms = replayed.unix_offset_ms;
    storage->has_foreign_files = storage->is_replaced = false;
    bool usable = tidy_directory(storage, archive);
    if (storage->wants_journal) resume_journal(storage, archive, usable && !replayed.left_out);
    *summary = (struct load_summary){
        .snapshot.changes = replayed.changes,
        .items = replayed.items,
        .differs = replayed.left_out > 0,
        .needs_snapshot = !usable || (storage->wants_journal && !storage->journal),
    };
    if (archive->snapshot) {
        const struct saved_file *snapshot = &archive->snapshot->saved;
        summary->snapshot.items = snapshot->findings.items;
        summary->snapshot.bytes = snapshot->size;
        summary->snapshot.written_unix_ms = snapshot->header.written_unix_ms;
    }
    return LOAD_DONE;
}

enum load_result storage_load(struct storage *storage, struct replay_options options,
                              struct load_summary *summary, struct failure *failure) {
    struct archive archive;
    enum load_result result = archive_open(&archive, &storage->directory, failure)
                                  ? load_archive(storage, &archive, options, summary, failure)
                                  : LOAD_FAILED;
    archive_close(&archive);
    return result;
}
