#include "files.h"

#include <fcntl.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <unistd.h>

#include "base/arithmetic.h"
#include "base/clock.h"
#include "fuzz.h"
#include "persist/persist.h"
#include "persist/replay.h"

enum { MOST_JOURNALS = 3, MOST_ITEMS = 40, NOWHERE = -1 };

struct draft {
    struct file_writer writer;
    struct file_header header;
    struct bytes header_changes;
    off_t flip_at, cut_at;
};

static const struct store_limits limits = {.max_memory = 1 << 20, .max_items = MOST_ITEMS};
static char path[] = "/dev/shm/mayfly-fuzz-XXXXXX";
static struct directory directory;

static void empty_directory(void) {
    directory_remove(&directory, SNAPSHOT_NAME);
    for (uint64_t generation = 1; generation <= MOST_JOURNALS; generation++)
        directory_remove(&directory, journal_name(generation).text);
}

static void remove_directory(void) {
    empty_directory();
    rmdir(path);
}

static void prepare_directory(void) {
    struct failure failure;
    if (!directory.path)
        REQUIRE(mkdtemp(path) && directory_open(&directory, path, &failure) && atexit(remove_directory) == 0);
    empty_directory();
}

/* ---- Writing ---- */

static struct draft begin_file(struct file_header header) {
    header.version = FORMAT_VERSION;
    header.written_unix_ms = clock_unix_ms();
    struct file_name name =
        header.kind == FILE_SNAPSHOT ? (struct file_name){SNAPSHOT_NAME} : journal_name(header.generation);
    int fd = openat(directory.fd, name.text, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    REQUIRE(fd >= 0);
    return (struct draft){file_writer_start(fd), header, {0}, NOWHERE, NOWHERE};
}

static void end_file(struct draft *draft) {
    int fd = draft->writer.fd;
    struct file_header header = draft->header;
    if (header.kind == FILE_SNAPSHOT) {
        header.change_blocks = draft->writer.change_blocks;
        header.blocks_end = draft->writer.end;
    }
    for (size_t i = 0; i < size_min(draft->header_changes.length, sizeof header); i++)
        ((char *)&header)[i] ^= draft->header_changes.data[i];
    REQUIRE(file_write_header(fd, &header, 0));
    if (draft->header.kind == FILE_SNAPSHOT) REQUIRE(file_write_header(fd, &header, draft->writer.end));
    char byte = 0;
    if (draft->flip_at != NOWHERE && pread(fd, &byte, 1, draft->flip_at) == 1)
        REQUIRE(pwrite(fd, &(char){(char)~byte}, 1, draft->flip_at) == 1);
    if (draft->cut_at != NOWHERE) REQUIRE(ftruncate(fd, draft->cut_at) == 0);
    close(fd);
}

static void begin_next_journal(struct draft *draft) {
    bool follows_journal = draft->header.kind == FILE_JOURNAL;
    if (draft->header.generation == MOST_JOURNALS) return;
    if (!follows_journal) draft->header.flags = FILE_HAS_JOURNAL;
    end_file(draft);
    *draft = begin_file((struct file_header){
        .kind = FILE_JOURNAL,
        .generation = draft->header.generation + follows_journal,
        .previous_generation = follows_journal ? draft->header.generation : 0,
        .needed_blocks = follows_journal ? draft->writer.change_blocks : 0,
    });
}

/* Whatever is read as an entry must be written and read again as the same. */
static uint64_t count_entries(struct bytes payload) {
    uint64_t count = 0;
    struct buffer written = {0};
    for (struct entry entry, again; entry_parse(&payload, &entry); count += entry_begins_item(&entry)) {
        buffer_clear(&written);
        entry_append(&written, &entry);
        struct bytes rest = buffer_contents(&written);
        REQUIRE(entry_parse(&rest, &again) && rest.length == 0);
        REQUIRE(again.kind == entry.kind && again.database == entry.database && again.stale == entry.stale);
        REQUIRE(bytes_equal(again.key, entry.key) && bytes_equal(again.value, entry.value));
        REQUIRE(again.offset == entry.offset && again.metadata.deadline_ms == entry.metadata.deadline_ms);
        REQUIRE(again.type == entry.type && again.count == entry.count &&
                again.change_number == entry.change_number);
        REQUIRE(again.edit_kind == entry.edit_kind && again.conditions == entry.conditions);
        REQUIRE(again.metadata.grace_ms == entry.metadata.grace_ms &&
                again.metadata.flags == entry.metadata.flags);
    }
    buffer_free(&written);
    return count;
}

static off_t offset_in(struct bytes text) {
    return text.length < 2 ? NOWHERE : (uint8_t)text.data[0] | ((uint8_t)text.data[1] & 0x0F) << 8;
}

static void write_step(struct draft *draft, struct marked_text step) {
    struct file_writer *writer = &draft->writer;
    if (step.mark && strchr("ICSE", step.mark)) {
        REQUIRE(file_write_payload(writer, (enum block_kind)step.mark, step.text));
        uint64_t entries = count_entries(step.text);
        if (step.mark == BLOCK_ITEMS) draft->header.items += entries;
    }
    if (step.mark == 'R') {
        REQUIRE(pwrite(writer->fd, step.text.data, step.text.length, (off_t)writer->end) >= 0);
        writer->end += step.text.length;
    }
    if (step.mark == 'L') writer->change_blocks++;
    if (step.mark == 'H') draft->header_changes = step.text;
    if (step.mark == 'X') draft->flip_at = offset_in(step.text);
    if (step.mark == 'K') draft->cut_at = offset_in(step.text);
    if (step.mark == 'J') begin_next_journal(draft);
}

/* ---- Reading ---- */

/* A load replaces the contents, so the store needs no emptying. */
static struct store_access *begin_input(void) {
    static struct store *store;
    static struct store_access *access;
    static unsigned inputs;
    if (inputs++ % INPUTS_PER_STORE == 0) {
        store_detach(access);
        store_destroy(store);
        fuzz_clock_reset();
        REQUIRE((store = store_create(limits, (struct store_clock){0})) && (access = store_attach(store)));
    }
    fuzz_clock_begin_input();
    store_tick(access);
    return access;
}

static enum store_visit decompress_item(void *access, const struct store_item *item) {
    struct store_item raw = *item;
    if (store_decompress(access, &raw))
        REQUIRE(!__asan_region_is_poisoned((void *)raw.value.data, raw.value.length));
    return STORE_KEEP;
}

/* A load takes compressed values as they are. */
static void decompress_all(struct store_access *access) {
    struct store_scan scan = {
        .end = STORE_SCAN_END, .database = STORE_ALL_DATABASES, .visit = decompress_item, .context = access};
    while (store_scan(access, &scan, 1000)) continue;
}

/* Returns whether the files were sound. Damage never makes a load fail. */
static bool load(struct store_access *access) {
    struct archive archive;
    struct failure failure;
    bool sound = archive_open(&archive, &directory, &failure);
    if (sound) {
        struct replay_summary summary;
        store_lock_all(access);
        REQUIRE(replay_archive(&archive, access, limits, (struct replay_options){0}, &summary, &failure) ==
                LOAD_DONE);
        store_unlock(access);
        REQUIRE(summary.items <= MOST_ITEMS);
        if (summary.items) decompress_all(access);
        sound = !archive_first_damaged(&archive);
    }
    archive_close(&archive);
    return sound;
}

static bool verify(void) {
    static FILE *nowhere;
    if (!nowhere) REQUIRE(nowhere = fopen("/dev/null", "we"));
    return persist_verify(path, nowhere);
}

void files_fuzz(enum file_kind first_file, struct bytes text) {
    struct store_access *access = begin_input();
    prepare_directory();
    struct draft draft = begin_file((struct file_header){.kind = first_file, .generation = 1});
    struct script script = {.rest = text};
    for (struct marked_text step; script_next(&script, &step);) write_step(&draft, step);
    end_file(&draft);
    REQUIRE(verify() == load(access));
}
