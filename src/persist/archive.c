#include "persist/archive.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "base/clock.h"
#include "store/compression/library.h"

/* Generation 0 means the snapshot. A missing file is no error. */
static bool add_file(struct archive *archive, const struct directory *directory, uint64_t generation,
                     struct failure *failure) {
    struct archive_file *file = &archive->files[archive->count];
    file->name = generation ? journal_name(generation) : (struct file_name){SNAPSHOT_NAME};
    /* O_NONBLOCK, or a named pipe in the file's place would hang the start. */
    int fd = openat(directory->fd, file->name.text, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0) return errno == ENOENT || directory_fail(directory, "read", file->name.text, failure);
    archive->count++;
    if (!saved_file_inspect(&file->saved, fd, generation ? FILE_JOURNAL : FILE_SNAPSHOT))
        return directory_fail(directory, "read", file->name.text, failure);
    if (file->saved.header_state == HEADER_NEWER)
        return failure_set(failure,
                           "%s/%s is of format version %" PRIu32 ", and this mayfly reads up to version %d; "
                           "run a newer mayfly, or move the directory's files away",
                           directory->path, file->name.text, file->saved.header.version, FORMAT_VERSION);
    file->generation = generation ? generation : file->saved.header.generation;
    (void)posix_fadvise(fd, 0, 0, POSIX_FADV_SEQUENTIAL);
    return true;
}

static bool is_empty(const struct archive_file *journal) {
    return journal->saved.size <= FILE_HEADER_BYTES;
}

/* Whether the journal is the next link in the chain. When a header is damaged, the order of the names
 * decides. */
static bool continues(const struct archive *archive, const struct archive_file *journal) {
    const struct archive_file *previous = archive->last_journal, *snapshot = archive->snapshot;
    if (!previous)
        return !snapshot || snapshot->saved.header_state != HEADER_SOUND ||
               snapshot->generation == journal->generation;
    if (journal->saved.header_state == HEADER_SOUND)
        return journal->saved.header.previous_generation == previous->generation;
    return !is_empty(journal) && !(previous->saved.header.flags & FILE_ABANDONED);
}

static void place_journal(struct archive *archive, struct archive_file *journal) {
    const struct archive_file *snapshot = archive->snapshot;
    if (!continues(archive, journal)) {
        bool is_replaced = snapshot && journal->generation < snapshot->generation;
        journal->role = is_replaced || is_empty(journal) ? ROLE_OBSOLETE : ROLE_STRAY;
        return;
    }
    if (archive->last_journal) {
        archive->last_journal->needed_blocks = journal->saved.header.needed_blocks;
    } else if (snapshot) {
        journal->needed_blocks = snapshot->saved.header.needed_blocks;
    }
    archive->last_journal = journal;
}

bool archive_open(struct archive *archive, const struct directory *directory, struct failure *failure) {
    *archive = (struct archive){0};
    uint64_t *generations;
    size_t journals;
    if (!directory_list_journals(directory, &generations, &journals, failure)) return false;
    archive->files = calloc(1 + journals, sizeof *archive->files);
    if (!archive->files) failure_set(failure, "no memory to read %s", directory->path);
    bool opened = archive->files && add_file(archive, directory, 0, failure);
    for (size_t i = 0; opened && i < journals; i++)
        opened = add_file(archive, directory, generations[i], failure);
    free(generations);
    if (!opened) return false;

    ARCHIVE_EACH(file, archive) {
        if (file->saved.kind == FILE_SNAPSHOT) {
            archive->snapshot = file;
        } else {
            place_journal(archive, file);
        }
    }
    return true;
}

void archive_close(struct archive *archive) {
    for (size_t i = 0; i < archive->count; i++) close(archive->files[i].saved.fd);
    free(archive->files);
    *archive = (struct archive){0};
}

static bool is_in_part(const struct archive_file *file, enum archive_part part) {
    bool only_items = file->saved.kind == FILE_SNAPSHOT && file->saved.header.change_blocks == 0;
    return file->role == ROLE_CURRENT && (part == ARCHIVE_WHOLE || !only_items);
}

/* The snapshot or the next journal says that this journal was synced beyond its present end. So the missing
 * blocks are damage, and not the torn tail of a crash. */
static void note_missing_end(struct saved_file *journal, const struct entry_sink *sink) {
    struct file_findings *findings = &journal->findings;
    if (!findings->damaged) findings->damaged_at = journal->size - findings->torn_bytes;
    findings->damaged = findings->lost_changes = true;
    findings->torn_bytes = 0;
    if (sink->gap) sink->gap(sink->context);
}

bool archive_read(struct archive *archive, enum archive_part part, const struct entry_sink *sink,
                  struct failure *failure) {
    ARCHIVE_EACH(file, archive) {
        if (!is_in_part(file, part)) continue;
        enum read_result result = saved_file_read(&file->saved, sink);
        if (result == READ_STOPPED) return failure_set(failure, "loading was stopped");
        if (result == READ_NO_MEMORY) return failure_set(failure, "no memory to read %s", file->name.text);
        if (result == READ_NO_ZSTD)
            return failure_set(failure, "%s holds compressed values, and %s; install zstd", file->name.text,
                               zstd_load_error());
        if (file->saved.findings.change_blocks < file->needed_blocks) note_missing_end(&file->saved, sink);
    }
    return true;
}

uint64_t archive_bytes(const struct archive *archive, enum archive_part part) {
    uint64_t bytes = 0;
    ARCHIVE_EACH(file, archive) {
        if (is_in_part(file, part)) bytes += file->saved.size;
    }
    return bytes;
}

const struct archive_file *archive_first_damaged(const struct archive *archive) {
    ARCHIVE_EACH(file, archive) {
        if (file->saved.findings.damaged) return file;
    }
    return NULL;
}

int64_t archive_as_of_unix_ms(const struct archive *archive) {
    int64_t as_of_ms = 0;
    ARCHIVE_EACH(file, archive) {
        if (file->role != ROLE_CURRENT) continue;
        if (file->saved.header.written_unix_ms > as_of_ms) as_of_ms = file->saved.header.written_unix_ms;
        if (file->saved.findings.synced_unix_ms > as_of_ms) as_of_ms = file->saved.findings.synced_unix_ms;
    }
    return as_of_ms;
}

struct time_text time_text(int64_t unix_ms) {
    struct time_text out = {"an unknown time"};
    time_t seconds = (time_t)(unix_ms / MS_PER_SECOND);
    struct tm utc;
    if (unix_ms <= 0 || !gmtime_r(&seconds, &utc)) return out;
    size_t length = strftime(out.text, sizeof out.text, "%Y-%m-%dT%H:%M:%S", &utc);
    snprintf(out.text + length, sizeof out.text - length, ".%03dZ", (int)(unix_ms % MS_PER_SECOND));
    return out;
}

struct speaker {
    void (*say)(void *context, const char *sentence);
    void *context;
};

PRINTF_LIKE(2, 3) static void speak(struct speaker speaker, const char *format, ...) {
    char sentence[sizeof(struct failure)];
    va_list values;
    va_start(values, format);
    vsnprintf(sentence, sizeof sentence, format, values);
    va_end(values);
    speaker.say(speaker.context, sentence);
}

static void explain_file(const struct archive_file *file, struct speaker speaker) {
    const char *name = file->name.text;
    const struct file_findings *findings = &file->saved.findings;
    if (file->role == ROLE_STRAY)
        speak(speaker, "%s does not continue the other files and is left out, so values may be outdated",
              name);
    if (findings->read_error) speak(speaker, "reading %s failed: %s", name, strerror(findings->read_error));
    if (findings->damaged)
        speak(speaker, "%s is damaged at byte %" PRIu64 "; %s", name, findings->damaged_at,
              findings->lost_changes
                  ? "changes are lost, so all that came before them is left out as outdated"
                  : "the sound parts are used");
    if (findings->torn_bytes)
        speak(speaker, "%s has a torn tail of %" PRIu64 " bytes, which is left out", name,
              findings->torn_bytes);
}

void archive_explain(const struct archive *archive, void (*say)(void *context, const char *sentence),
                     void *context) {
    struct speaker speaker = {say, context};
    ARCHIVE_EACH(file, archive) explain_file(file, speaker);

    const struct archive_file *snapshot = archive->snapshot, *journal = archive->last_journal;
    struct time_text as_of = time_text(archive_as_of_unix_ms(archive));
    if (!journal) {
        if (snapshot && (snapshot->saved.header.flags & FILE_HAS_JOURNAL))
            speak(speaker, "%s is missing, so values that changed around %s or later come back outdated",
                  journal_name(snapshot->generation).text, as_of.text);
        return;
    }
    if (!snapshot && !is_empty(journal))
        speak(speaker, "the snapshot is missing, so only what the journal holds comes back");
    if (journal->saved.header.flags & FILE_ABANDONED) {
        speak(speaker,
              "%s was abandoned while the cache kept serving, so values that changed after %s come "
              "back outdated; FLUSHALL removes them",
              journal->name.text, as_of.text);
    } else if (!journal->saved.findings.closed) {
        speak(speaker, "%s was not closed, and may lack changes made after %s", journal->name.text,
              as_of.text);
    }
}
