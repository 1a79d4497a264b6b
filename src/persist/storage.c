#include "persist/storage.h"

#include <inttypes.h>

#include "base/clock.h"
#include "base/log.h"

bool storage_close_journal(struct storage *storage) {
    bool complete = storage->journal && journal_close(storage->journal, storage->access);
    storage->journal = NULL;
    return complete;
}

/* ---- Saving ---- */

/* Generations are times where they can be, so that files from different directories do not seem related. */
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
    if (!snapshot_write(&storage->directory, generation, storage->access, storage->journal, summary, failure))
        return false;
    storage->snapshot_generation = generation;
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

/* A save that failed has begun a file already. Using that again keeps their number at two. */
static bool save_with_journal(struct storage *storage, struct snapshot_summary *summary,
                              struct failure *failure) {
    if (storage->journal_generation == storage->snapshot_generation) {
        uint64_t generation = new_generation(storage);
        if (!journal_rotate(storage->journal, generation, failure)) return false;
        storage->journal_generation = generation;
    }
    return write_snapshot(storage, storage->journal_generation, summary, failure);
}

bool storage_save(struct storage *storage, struct snapshot_summary *summary, struct failure *failure) {
    if (directory_was_removed(&storage->directory)) {
        storage_close_journal(storage);
        if (!directory_reclaim(&storage->directory, failure)) return false;
        log_warning("the data directory %s was removed, and has been made anew", storage->directory.path);
    }
    if (storage->journal && !journal_is_sound(storage->journal, NULL)) storage_close_journal(storage);

    bool written = storage->journal ? save_with_journal(storage, summary, failure)
                   : storage->wants_journal
                       ? save_with_new_journal(storage, summary, failure)
                       : write_snapshot(storage, new_generation(storage), summary, failure);
    if (!written || !directory_sync(&storage->directory, failure)) return false;
    remove_other_journals(storage);
    return true;
}

/* ---- Loading ---- */

static bool check_archive(struct archive *archive, const char *path, struct failure *failure) {
    if (!archive->snapshot && !archive->last_journal)
        return failure_set(failure, "nothing has been saved in %s", path);
    if (!archive_read(archive, ARCHIVE_WHOLE, &(struct entry_sink){0}, failure)) return false;
    const struct archive_file *damaged = archive_first_damaged(archive);
    return !damaged || failure_set(failure, "%s/%s is damaged at byte %" PRIu64, path, damaged->name.text,
                                   damaged->saved.findings.damaged_at);
}

bool storage_check(const struct storage *storage, struct failure *failure) {
    struct archive archive;
    bool sound = archive_open(&archive, &storage->directory, failure) &&
                 check_archive(&archive, storage->directory.path, failure);
    archive_close(&archive);
    return sound;
}

static void log_sentence(void *path, const char *sentence) {
    log_warning("%s: %s", (const char *)path, sentence);
}

/* True if the file is of no further use where it is. */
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
    return usable;
}

/* Appending is right only if replaying the files again would give what the store holds now. */
static void resume_journal(struct storage *storage, const struct archive *archive, bool files_match_store) {
    const struct archive_file *last = archive->last_journal;
    if (!last || last->saved.findings.damaged || last->saved.header.generation != last->generation) return;
    if (files_match_store && archive->snapshot) {
        struct failure failure;
        storage->journal_generation = last->generation;
        storage->journal =
            journal_resume(&storage->directory, &last->saved, storage->access, storage->listener, &failure);
        if (storage->journal) return;
        log_warning("%s", failure.text);
    }
    journal_mark_abandoned(&storage->directory, &last->saved); /* in case the snapshot that is due fails */
}

static void log_load(const struct storage *storage, const struct archive *archive,
                     const struct replay_summary *replayed, int64_t took_ms) {
    char *path = storage->directory.path;
    if (archive->count == 0) {
        log_info("%s holds no saved data yet", path);
        return;
    }
    archive_explain(archive, log_sentence, path);
    if (replayed->left_out)
        log_warning("%s: %" PRIu64
                    " values did not fit in max_memory or max_items and were evicted; the next "
                    "snapshot will not have them",
                    path, replayed->left_out);
    log_info("loaded %" PRIu64 " items from %s in %" PRId64 " ms, as of %s", replayed->items, path, took_ms,
             time_text(archive_as_of_unix_ms(archive)).text);
}

static bool load_archive(struct storage *storage, struct archive *archive, struct replay_progress progress,
                         struct load_summary *summary, struct failure *failure) {
    int64_t start_ms = clock_monotonic_ms();
    struct replay_summary replayed;
    if (!replay_archive(archive, storage->access, progress, &replayed, failure)) return false;
    log_load(storage, archive, &replayed, clock_monotonic_ms() - start_ms);

    bool usable = tidy_directory(storage, archive);
    if (storage->wants_journal) resume_journal(storage, archive, usable && !replayed.left_out);
    *summary = (struct load_summary){
        .snapshot.changes = replayed.changes,
        .differs = replayed.left_out > 0,
        .needs_snapshot = !usable || (storage->wants_journal && !storage->journal),
    };
    if (archive->snapshot) {
        const struct saved_file *snapshot = &archive->snapshot->saved;
        summary->snapshot.items = snapshot->findings.items;
        summary->snapshot.bytes = snapshot->size;
        summary->snapshot.written_unix_ms = snapshot->header.written_unix_ms;
    }
    return true;
}

bool storage_load(struct storage *storage, struct replay_progress progress, struct load_summary *summary,
                  struct failure *failure) {
    storage_close_journal(storage);
    *summary = (struct load_summary){.needs_snapshot = storage->wants_journal};
    struct archive archive;
    bool loaded = archive_open(&archive, &storage->directory, failure) &&
                  load_archive(storage, &archive, progress, summary, failure);
    archive_close(&archive);
    return loaded;
}
