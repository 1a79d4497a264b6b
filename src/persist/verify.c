/* mayfly --verify: reads a directory's files, and describes them. */
#include <inttypes.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "persist/archive.h"
#include "persist/persist.h"

/* Totals over the entries that store a value. A key that was written twice counts twice. */
struct totals {
    int64_t now_unix_ms;
    uint64_t types[ITEM_TYPE_COUNT], edits;
    struct {
        uint64_t values, bytes, with_deadline, expired;
    } databases[STORE_DATABASES];
};

static void count_values(void *context, const struct block_header *block, const struct entry *entries,
                         size_t count) {
    (void)block;
    struct totals *totals = context;
    for (const struct entry *entry = entries; entry < entries + count; entry++) {
        totals->edits += entry->kind == ENTRY_EDIT;
        if (!entry_begins_item(entry)) continue;
        totals->types[entry->type]++;
        totals->databases[entry->database].values++;
        size_t length = entry->compressed ? compressed_raw_length(entry->value) : entry->value.length;
        totals->databases[entry->database].bytes +=
            entry->key.length + (entry->kind == ENTRY_PUT ? length : entry->count);
        totals->databases[entry->database].with_deadline += entry->metadata.deadline_ms != STORE_NEVER;
        totals->databases[entry->database].expired += entry->metadata.deadline_ms <= totals->now_unix_ms;
    }
}

static void print_file(const struct archive_file *file, FILE *out) {
    const struct saved_file *saved = &file->saved;
    fprintf(out, "%s: %" PRIu64 " bytes", file->name.text, saved->size);
    if (file->role != ROLE_CURRENT) {
        fputs(", not in use\n", out);
        return;
    }
    if (saved->header_state == HEADER_SOUND)
        fprintf(out, ", version %" PRIu32 ", %s %s", saved->header.version,
                saved->kind == FILE_SNAPSHOT ? "written" : "begun",
                time_text(saved->header.written_unix_ms).text);
    if (saved->kind == FILE_SNAPSHOT) fprintf(out, ", %" PRIu64 " items", saved->findings.items);
    fprintf(out, ", %" PRIu64 " changes\n", saved->findings.changes);
}

static void print_totals(const struct totals *totals, FILE *out) {
    for (unsigned i = 0; i < STORE_DATABASES; i++) {
        if (totals->databases[i].values == 0) continue;
        fprintf(out,
                "database %u: %" PRIu64 " values written, %" PRIu64 " bytes with their keys, %" PRIu64
                " with a deadline, %" PRIu64 " of those past it\n",
                i, totals->databases[i].values, totals->databases[i].bytes,
                totals->databases[i].with_deadline, totals->databases[i].expired);
    }
    const uint64_t *types = totals->types;
    if (types[ITEM_HASH] + types[ITEM_SET] + types[ITEM_SORTED_SET] + types[ITEM_LIST] + totals->edits == 0)
        return;
    fprintf(out,
            "collections among those values: %" PRIu64 " hashes, %" PRIu64 " sets, %" PRIu64
            " sorted sets, %" PRIu64 " lists; edits of their elements: %" PRIu64 "\n",
            types[ITEM_HASH], types[ITEM_SET], types[ITEM_SORTED_SET], types[ITEM_LIST], totals->edits);
}

static void print_sentence(void *out, const char *sentence) {
    fprintf(out, "note: %s\n", sentence);
}

static bool describe(struct archive *archive, const char *path, FILE *out, struct failure *failure) {
    if (archive->count == 0) return failure_set(failure, "%s holds no snapshot and no journal", path);
    /* As in a load, the present is never before the files' own time. */
    if (!archive_read(archive, ARCHIVE_CHANGES, &(struct entry_sink){.skips_items = true}, failure))
        return false;
    struct totals totals = {.now_unix_ms = time_max(clock_unix_ms(), archive_as_of_unix_ms(archive))};
    struct entry_sink sink = {.context = &totals, .take = count_values};
    if (!archive_read(archive, ARCHIVE_WHOLE, &sink, failure)) return false;

    ARCHIVE_EACH(file, archive) print_file(file, out);
    print_totals(&totals, out);
    archive_explain(archive, print_sentence, out);
    const struct archive_file *damaged = archive_first_damaged(archive);
    if (damaged) return failure_set(failure, "%s/%s is damaged", path, damaged->name.text);
    fprintf(out, "sound, as of %s\n", time_text(archive_as_of_unix_ms(archive)).text);
    return true;
}

bool persist_verify(const char *directory, FILE *out) {
    struct directory opened;
    struct archive archive = {0};
    struct failure failure;
    bool sound = directory_open(&opened, directory, &failure) && archive_open(&archive, &opened, &failure) &&
                 describe(&archive, directory, out, &failure);
    if (!sound) fprintf(out, "error: %s\n", failure.text);
    archive_close(&archive);
    directory_close(&opened);
    return sound;
}
