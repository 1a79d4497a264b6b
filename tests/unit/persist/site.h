/* A store with persistence in a directory of its own, and ways to look at both. All of it asserts. */
#pragma once

#include "base/buffer.h"
#include "persist/file.h"
#include "persist/persist.h"

struct site {
    char path[128];
    struct store_limits limits;
    int64_t interval_ms;
    int64_t clock_ahead_ms; /* of the store's clock; raise it between two runs to let time pass */
    struct store *store;
    struct store_access *access;
    struct persist *persist;
    struct failure failure;
};

extern struct site site;

/* For .init and .fini. The log goes to a file, for site_logged. */
void site_set_up(void);
void site_tear_down(void);

bool site_try_start(enum sync_mode sync);
void site_start(enum sync_mode sync);
bool site_try_stop(void);
void site_stop(void);
void site_restart(enum sync_mode sync);

/* Stops, and leaves the files as they were before the stop. No save may be under way. */
void site_crash(void);

/* Both wait for the job, and release it. True if it succeeded; otherwise site.failure says why. */
bool site_run(enum persist_job_kind kind);
bool site_finish(struct persist_job *job);
struct persist_status site_status(void);

/* Polls for up to half a minute. */
#define SITE_AWAIT(condition)                                                                                \
    for (int polls = 0; !(condition); polls++) site_pause(polls, #condition)
void site_pause(int polls, const char *condition);

/* Whether the log has had this text since the last start. */
bool site_logged(const char *text);

/* Syncs are fdatasync and sync_file_range. */
enum disk_state { DISK_WORKS, SYNCS_HANG, SYNCS_FAIL, WRITES_HANG, SNAPSHOT_WRITES_HANG };

void site_set_disk(enum disk_state state);
bool site_disk_is_awaited(void);

/* Lets a snapshot's write that hangs go ahead. */
void site_allow_one_write(void);

/* ---- Items. A key may start with a digit and a colon, which name its database. ---- */

struct store_key site_key(const struct store_access *access, const char *key);
void site_put(const char *key, const char *value);
void site_put_with(const char *key, struct bytes value, struct store_metadata metadata);
void site_set_metadata(const char *key, struct store_metadata metadata);
void site_patch(const char *key, size_t offset, const char *part);
void site_delete(const char *key);
bool site_get(const char *key, struct store_item *item);
struct store_metadata site_ttl(int64_t ttl_ms);
uint64_t site_items(void);

/* Keys "n0", "n1"... with values of one size. */
void site_fill(unsigned count, size_t value_bytes);

/* "a=1 b=2", sorted, with items in their grace period. Valid until the next call. */
const char *site_contents(void);
void site_assert_contents(const char *expected);

/* ---- Files ---- */

/* Valid until the next call. */
const char *site_file(const char *name);

/* How many files match the pattern, and the last one's name, valid until the next call. */
size_t site_count_files(const char *pattern);
const char *site_find_file(const char *pattern);

struct buffer site_read_file(const char *name);
void site_write_file(const char *name, struct bytes contents);
void site_flip_byte(const char *name, size_t offset);
void site_remove_files(void);
void site_copy_files_from(const char *directory);

/* Files of exactly known blocks. Each block is an array of entries that ends with a zeroed one. */
struct forge {
    struct file_header header;
    struct file_writer writer;
};

struct forge forge_snapshot(uint64_t generation);
struct forge forge_journal(uint64_t generation);
void forge_block(struct forge *forge, enum block_kind kind, const struct entry *entries);
void forge_mark(struct forge *forge, enum block_kind kind);
void forge_finish(struct forge *forge);

#define FORGE_ITEMS(forge, ...) forge_block(forge, BLOCK_ITEMS, (struct entry[]){__VA_ARGS__, {0}})
#define FORGE_CHANGES(forge, ...) forge_block(forge, BLOCK_CHANGES, (struct entry[]){__VA_ARGS__, {0}})

struct entry put_entry(const char *key, const char *value);
struct entry timed_entry(const char *key, const char *value, int64_t ttl_ms, uint32_t grace_ms);
struct entry metadata_entry(const char *key, int64_t ttl_ms);
struct entry patch_entry(const char *key, size_t offset, const char *part);
struct entry delete_entry(const char *key);
