#include "persist/site.h"

#include <criterion/criterion.h>
#include <fcntl.h>
#include <glob.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log_queue.h"
#include "base/thread.h"
#include "persist/directory.h"

enum { MOST_POLLS = 30000, MOST_FILES = 8, PATH_BYTES = 256, LOG_WAIT_MS = 30000 };

struct site site;

static int log_fd, real_stderr;
static off_t log_start;
static struct buffer listing;

void site_set_up(void) {
    site = (struct site){.interval_ms = 3600000};
    /* Syncing is free in memory, and some tests start thousands of times. */
    snprintf(site.path, sizeof site.path, "%s/mayfly-test-XXXXXX",
             access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp");
    cr_assert(mkdtemp(site.path));
    real_stderr = dup(STDERR_FILENO);
    log_fd = memfd_create("log", 0);
    cr_assert_geq(log_fd, 0);
    /* A sanitizer's report must stay visible, so the stream moves and descriptor 2 does not. */
    stderr = fdopen(log_fd, "a");
    setvbuf(stderr, NULL, _IONBF, 0);
}

void site_tear_down(void) {
    site_set_disk(DISK_WORKS);
    if (site.persist) site_try_stop();
    chmod(site.path, 0700);
    site_remove_files();
    rmdir(site.path);
    buffer_free(&listing);
    log_queue_flush(LOG_WAIT_MS);
    FILE *log = stderr;
    stderr = fdopen(real_stderr, "w");
    fclose(log);
}

static void destroy_store(void) {
    store_detach(site.access);
    store_destroy(site.store);
    site.persist = NULL;
}

static int64_t now_ns(void *context) {
    (void)context;
    return clock_monotonic_ns() + site.clock_ahead_ms * NS_PER_MS;
}

bool site_try_start(enum sync_mode sync) {
    log_queue_flush(LOG_WAIT_MS);
    log_start = lseek(log_fd, 0, SEEK_END);
    site.store = store_create(site.limits, (struct store_clock){now_ns, NULL});
    site.access = store_attach(site.store);
    struct persist_options options = {.directory = site.path, .sync = sync, .interval_ms = site.interval_ms};
    site.persist = persist_open(site.store, &options, &site.failure);
    if (!site.persist) destroy_store();
    return site.persist;
}

void site_start(enum sync_mode sync) {
    cr_assert(site_try_start(sync), "%s", site.failure.text);
}

bool site_try_stop(void) {
    bool saved = persist_close(site.persist, &site.failure);
    destroy_store();
    return saved;
}

void site_stop(void) {
    cr_assert(site_try_stop(), "%s", site.failure.text);
}

void site_restart(enum sync_mode sync) {
    site_stop();
    site_start(sync);
}

static glob_t match(const char *directory, const char *pattern) {
    char path[PATH_BYTES];
    snprintf(path, sizeof path, "%s/%s", directory, pattern);
    glob_t found = {0};
    glob(path, 0, NULL, &found);
    return found;
}

static struct buffer read_path(const char *path) {
    enum { PIECE_BYTES = 4096 };
    struct buffer contents = {0};
    int fd = open(path, O_RDONLY);
    cr_assert_geq(fd, 0, "%s", path);
    for (ssize_t got; (got = read(fd, buffer_reserve(&contents, PIECE_BYTES), PIECE_BYTES)) > 0;)
        buffer_commit(&contents, (size_t)got);
    close(fd);
    return contents;
}

void site_crash(void) {
    glob_t found = match(site.path, "*");
    struct buffer contents[MOST_FILES] = {0};
    cr_assert_leq(found.gl_pathc, MOST_FILES);
    for (size_t i = 0; i < found.gl_pathc; i++) contents[i] = read_path(found.gl_pathv[i]);
    site_try_stop();
    site_remove_files();
    for (size_t i = 0; i < found.gl_pathc; i++) {
        site_write_file(basename(found.gl_pathv[i]), buffer_contents(&contents[i]));
        buffer_free(&contents[i]);
    }
    globfree(&found);
}

void site_pause(int polls, const char *condition) {
    if (polls >= MOST_POLLS) cr_assert_fail("never true: %s", condition);
    thread_sleep(1);
}

bool site_run(enum persist_job_kind kind) {
    return site_finish(persist_submit(site.persist, kind, NULL, NULL));
}

bool site_finish(struct persist_job *job) {
    SITE_AWAIT(persist_job_outcome(site.persist, job, &site.failure) != PERSIST_PENDING);
    bool done = persist_job_outcome(site.persist, job, &site.failure) == PERSIST_DONE;
    persist_job_release(site.persist, job);
    return done;
}

struct persist_status site_status(void) {
    struct persist_status status;
    persist_get_status(site.persist, &status);
    return status;
}

bool site_logged(const char *text) {
    char log[16384];
    log_queue_flush(LOG_WAIT_MS);
    ssize_t length = pread(log_fd, log, sizeof log, log_start);
    return length > 0 && memmem(log, (size_t)length, text, strlen(text));
}

struct store_key site_key(const struct store_access *access, const char *key) {
    bool names_database = key[0] >= '0' && key[0] <= '9' && key[1] == ':';
    return store_key(access, names_database ? (unsigned)(key[0] - '0') : 0,
                     bytes_of(names_database ? key + 2 : key));
}

static struct store_key lock_key(const char *name) {
    store_tick(site.access);
    struct store_key key = site_key(site.access, name);
    store_lock(site.access, &key);
    return key;
}

static void unlock_after(enum store_result result) {
    store_unlock(site.access);
    if (result != STORE_OK) cr_assert_fail("the store answered %d", result);
}

void site_put_with(const char *key, struct bytes value, struct store_metadata metadata) {
    struct store_key locked = lock_key(key);
    unlock_after(store_put(site.access, &locked, value, metadata, CAUSE_SET));
}

void site_put(const char *key, const char *value) {
    site_put_with(key, bytes_of(value), STORE_PLAIN);
}

void site_set_metadata(const char *key, struct store_metadata metadata) {
    struct store_key locked = lock_key(key);
    unlock_after(store_set_metadata(site.access, &locked, metadata));
}

void site_patch(const char *key, size_t offset, const char *part) {
    struct store_key locked = lock_key(key);
    unlock_after(store_patch(site.access, &locked, offset, bytes_of(part), CAUSE_SETRANGE));
}

void site_delete(const char *key) {
    struct store_key locked = lock_key(key);
    store_delete(site.access, &locked);
    unlock_after(STORE_OK);
}

bool site_get(const char *key, struct store_item *item) {
    struct store_key locked = lock_key(key);
    bool found = store_get(site.access, &locked, STORE_PEEK, item);
    unlock_after(STORE_OK);
    return found;
}

struct store_metadata site_ttl(int64_t ttl_ms) {
    return (struct store_metadata){.deadline_ms = store_tick(site.access) + ttl_ms};
}

uint64_t site_items(void) {
    struct store_stats stats;
    store_get_stats(site.access, &stats);
    return stats.items;
}

void site_fill(unsigned count, size_t value_bytes) {
    char *value = malloc(value_bytes);
    for (unsigned i = 0; i < count; i++) {
        char key[16];
        snprintf(key, sizeof key, "n%u", i);
        memset(value, 'a' + (int)(i % 26), value_bytes);
        site_put_with(key, (struct bytes){value, value_bytes}, STORE_PLAIN);
    }
    free(value);
}

static enum store_visit describe_item(void *lines, const struct store_item *item) {
    struct buffer line = {0};
    if (item->database) buffer_printf(&line, "%u:", item->database);
    buffer_append_bytes(&line, item->key);
    buffer_append_text(&line, "=");
    buffer_append_bytes(&line, item->value);
    for (size_t i = 0; i < line.end; i++) line.memory[i] = line.memory[i] ? line.memory[i] : '.';
    buffer_append(&line, "", 1);
    buffer_append(lines, &line.memory, sizeof line.memory);
    return STORE_KEEP;
}

static int compare_lines(const void *left, const void *right) {
    return strcmp(*(char *const *)left, *(char *const *)right);
}

const char *site_contents(void) {
    struct buffer found = {0};
    struct store_scan scan = {0, STORE_SCAN_END, STORE_ALL_DATABASES, true, describe_item, &found};
    store_tick(site.access);
    while (store_scan(site.access, &scan, 1000)) continue;
    char **lines = (char **)(void *)found.memory;
    size_t count = buffer_length(&found) / sizeof *lines;
    if (count) qsort(lines, count, sizeof *lines, compare_lines);

    buffer_clear(&listing);
    for (size_t i = 0; i < count; i++) {
        buffer_printf(&listing, "%s%s", i ? " " : "", lines[i]);
        free(lines[i]);
    }
    buffer_append(&listing, "", 1);
    buffer_free(&found);
    return listing.memory;
}

void site_assert_contents(const char *expected) {
    const char *contents = site_contents();
    /* Cut short, because Criterion hangs on a message of megabytes. */
    cr_assert(strcmp(contents, expected) == 0, "the store holds '%.300s', not '%s'", contents, expected);
}

const char *site_file(const char *name) {
    static char path[PATH_BYTES];
    snprintf(path, sizeof path, "%s/%s", site.path, name);
    return path;
}

size_t site_count_files(const char *pattern) {
    glob_t found = match(site.path, pattern);
    size_t count = found.gl_pathc;
    globfree(&found);
    return count;
}

const char *site_find_file(const char *pattern) {
    static struct file_name name;
    glob_t found = match(site.path, pattern);
    cr_assert_gt(found.gl_pathc, 0, "no file matches %s", pattern);
    snprintf(name.text, sizeof name.text, "%s", basename(found.gl_pathv[found.gl_pathc - 1]));
    globfree(&found);
    return name.text;
}

struct buffer site_read_file(const char *name) {
    return read_path(site_file(name));
}

static int create_file(const char *name) {
    unlink(site_file(name));
    int fd = open(site_file(name), O_WRONLY | O_CREAT, 0600);
    cr_assert_geq(fd, 0);
    return fd;
}

void site_write_file(const char *name, struct bytes contents) {
    int fd = create_file(name);
    cr_assert_eq(write(fd, contents.data, contents.length), (ssize_t)contents.length);
    close(fd);
}

void site_flip_byte(const char *name, size_t offset) {
    struct buffer contents = site_read_file(name);
    cr_assert_lt(offset, contents.end);
    contents.memory[offset] ^= (char)(1 << offset % 8);
    site_write_file(name, buffer_contents(&contents));
    buffer_free(&contents);
}

void site_remove_files(void) {
    glob_t found = match(site.path, "*");
    for (size_t i = 0; i < found.gl_pathc; i++) remove(found.gl_pathv[i]);
    globfree(&found);
}

void site_copy_files_from(const char *directory) {
    glob_t found = match(directory, "*");
    cr_assert_gt(found.gl_pathc, 0, "no files in %s", directory);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        struct buffer contents = read_path(found.gl_pathv[i]);
        site_write_file(basename(found.gl_pathv[i]), buffer_contents(&contents));
        buffer_free(&contents);
    }
    globfree(&found);
}

static struct forge forge_file(const char *name, enum file_kind kind, uint64_t generation) {
    struct file_header header = {.version = FORMAT_VERSION,
                                 .kind = kind,
                                 .generation = generation,
                                 .written_unix_ms = clock_unix_ms()};
    return (struct forge){header, file_writer_start(create_file(name))};
}

struct forge forge_snapshot(uint64_t generation) {
    return forge_file(SNAPSHOT_NAME, FILE_SNAPSHOT, generation);
}

struct forge forge_journal(uint64_t generation) {
    return forge_file(journal_name(generation).text, FILE_JOURNAL, generation);
}

void forge_block(struct forge *forge, enum block_kind kind, const struct entry *entries) {
    struct buffer payload = {0};
    for (; entries->kind; entries++) {
        entry_append(&payload, entries);
        forge->header.items += kind == BLOCK_ITEMS && entry_begins_item(entries);
    }
    cr_assert(file_write_payload(&forge->writer, kind, buffer_contents(&payload)));
    buffer_free(&payload);
}

void forge_mark(struct forge *forge, enum block_kind kind) {
    cr_assert(file_write_mark(&forge->writer, kind, (struct sync_mark){forge->writer.end, clock_unix_ms()}));
}

void forge_finish(struct forge *forge) {
    if (forge->header.kind == FILE_SNAPSHOT) {
        forge->header.change_blocks = forge->writer.change_blocks;
        forge->header.blocks_end = forge->writer.end;
        cr_assert(file_write_header(forge->writer.fd, &forge->header, forge->writer.end));
    }
    cr_assert(file_write_header(forge->writer.fd, &forge->header, 0));
    close(forge->writer.fd);
}

struct entry put_entry(const char *key, const char *value) {
    return (struct entry){
        .kind = ENTRY_PUT, .key = bytes_of(key), .value = bytes_of(value), .metadata = STORE_PLAIN};
}

struct entry timed_entry(const char *key, const char *value, int64_t ttl_ms, uint32_t grace_ms) {
    struct entry entry = put_entry(key, value);
    if (ttl_ms != STORE_NEVER) entry.metadata.deadline_ms = clock_unix_ms() + ttl_ms;
    entry.metadata.grace_ms = grace_ms;
    return entry;
}

struct entry metadata_entry(const char *key, int64_t ttl_ms) {
    struct entry entry = timed_entry(key, "", ttl_ms, 0);
    entry.kind = ENTRY_METADATA;
    return entry;
}

struct entry patch_entry(const char *key, size_t offset, const char *part) {
    return (struct entry){
        .kind = ENTRY_PATCH, .key = bytes_of(key), .value = bytes_of(part), .offset = offset};
}

struct entry delete_entry(const char *key) {
    return (struct entry){.kind = ENTRY_DELETE, .key = bytes_of(key)};
}
