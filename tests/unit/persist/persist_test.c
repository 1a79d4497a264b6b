#include <criterion/criterion.h>
#include <stdatomic.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/thread.h"
#include "persist/directory.h"
#include "persist/site.h"
#include "store/fetch.h"

enum { HOUR_MS = 3600000 };

TestSuite(persist, .init = site_set_up, .fini = site_tear_down);

static void assert_everything_comes_back(enum sync_mode sync) {
    site_start(sync);
    struct store_metadata metadata = site_ttl(HOUR_MS);
    metadata.grace_ms = 5000;
    metadata.flags = UINT32_MAX;
    site_put_with("timed", bytes_of("1"), metadata);
    site_put("2:flushed", "x");
    store_clear(site.access, 2);
    site_put("1:k", "one");
    site_put("k", "zero");
    site_patch("k", 5, "!");
    site_put("deleted", "x");
    site_delete("deleted");
    site_put("old name", "moved");
    struct store_key from = site_key(site.access, "old name"), to = site_key(site.access, "new name");
    store_lock_all(site.access);
    cr_assert_eq(store_rename(site.access, &from, &to), STORE_OK);
    cr_assert_eq(store_invalidate(site.access, &to), STORE_OK);
    store_unlock(site.access);

    site_restart(sync);
    site_assert_contents("1:k=one k=zero.! new name=moved timed=1");
    cr_assert_not(site_logged("warning"));
    struct store_item item;
    cr_assert(site_get("timed", &item) && !item.stale);
    cr_assert_arr_eq(&item.metadata, &metadata, sizeof metadata);
    cr_assert(site_get("new name", &item) && item.stale);
}

Test(persist, a_snapshot_brings_everything_back) {
    assert_everything_comes_back(SYNC_PERIODIC);
}

Test(persist, a_journal_brings_everything_back) {
    assert_everything_comes_back(SYNC_IMMEDIATE);
}

Test(persist, none_writes_only_when_asked) {
    site.interval_ms = 1;
    site_start(SYNC_NONE);
    site_put("a", "1");
    site_restart(SYNC_NONE);
    cr_assert_eq(site_count_files("*"), 0);
    site_put("b", "2");
    cr_assert(site_run(PERSIST_SAVE));
    site_put("c", "3");
    site_restart(SYNC_NONE);
    site_assert_contents("b=2");
    cr_assert_gt(site_status().last_save_unix_ms, 0);
}

Test(persist, periodic_saves_only_after_a_change) {
    site_start(SYNC_PERIODIC);
    site_put("a", "1");
    persist_set_interval(site.persist, 1);
    SITE_AWAIT(site_status().saves == 1);
    thread_sleep(30);
    cr_assert_eq(site_status().saves, 1);
    site_delete("a");
    SITE_AWAIT(site_status().saves == 2);
    site_crash();
    site_start(SYNC_NONE);
    site_assert_contents("");
}

Test(persist, the_mode_may_change_between_any_two_runs) {
    const enum sync_mode modes[] = {SYNC_NONE,      SYNC_PERIODIC, SYNC_IMMEDIATE, SYNC_NONE,
                                    SYNC_IMMEDIATE, SYNC_PERIODIC, SYNC_NONE};
    char expected[16] = "";
    for (size_t run = 0; run < COUNT_OF(modes); run++) {
        site_start(modes[run]);
        site_assert_contents(expected);
        cr_assert_not(site_logged("warning"));
        snprintf(expected, sizeof expected, "%c=x", 'a' + (int)run);
        store_clear(site.access, STORE_ALL_DATABASES);
        site_put((char[]){expected[0], '\0'}, "x");
        if (modes[run] == SYNC_NONE) cr_assert(site_run(PERSIST_SAVE));
        site_stop();
        cr_assert_eq(site_count_files("journal-*"), modes[run] == SYNC_IMMEDIATE);
    }
}

Test(persist, makes_a_private_directory_with_private_files) {
    char parent[sizeof site.path];
    memcpy(parent, site.path, sizeof parent);
    snprintf(site.path, sizeof site.path, "%.100s/a/b", parent);
    umask(0);
    site_start(SYNC_IMMEDIATE);
    const char *names[] = {"..", ".", SNAPSHOT_NAME, site_find_file("journal-*")};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        struct stat status;
        cr_assert_eq(stat(site_file(names[i]), &status), 0);
        cr_assert_eq(status.st_mode & 0777, S_ISDIR(status.st_mode) ? 0700 : 0600, "%s", names[i]);
    }
    site_stop();
    site_remove_files();
    rmdir(site.path);
    memcpy(site.path, parent, sizeof parent);
}

Test(persist, refuses_a_directory_that_is_in_use) {
    site_start(SYNC_NONE);
    struct failure failure;
    cr_assert_null(persist_open(site.store, &(struct persist_options){.directory = site.path}, &failure));
    cr_assert(strstr(failure.text, "in use by another mayfly"));
}

Test(persist, refuses_a_snapshot_that_is_no_regular_file) {
    cr_assert_eq(mkfifo(site_file(SNAPSHOT_NAME), 0600), 0);
    cr_assert_not(site_try_start(SYNC_PERIODIC));
    cr_assert(strstr(site.failure.text, "cannot read"));
}

static bool stop_halfway(void *calls, uint64_t bytes_done, uint64_t bytes_total) {
    ++*(unsigned *)calls;
    return bytes_done < bytes_total / 2;
}

Test(persist, a_start_that_is_stopped_leaves_the_files_whole) {
    site_start(SYNC_PERIODIC);
    site_fill(5000, 100);
    site_stop();
    unsigned calls = 0;
    struct store *store = store_create(site.limits, (struct store_clock){0});
    struct persist_options options = {site.path, SYNC_IMMEDIATE, 1, stop_halfway, &calls};
    cr_assert_null(persist_open(store, &options, &site.failure));
    cr_assert_gt(calls, 1);
    store_destroy(store);
    site_start(SYNC_PERIODIC);
    cr_assert_eq(site_items(), 5000);
}

Test(persist, large_values_come_back_whole) {
    enum { COUNT = 12, VALUE_BYTES = 1200 << 10 };
    site_start(SYNC_PERIODIC);
    site_fill(COUNT, VALUE_BYTES);
    site_restart(SYNC_PERIODIC);
    cr_assert_eq(site_items(), COUNT);
    cr_assert_lt(site_status().snapshot_bytes, (COUNT + 1) * VALUE_BYTES);
    struct store_item item;
    cr_assert(site_get("n11", &item) && item.value.length == VALUE_BYTES);
    cr_assert_eq(item.value.data[VALUE_BYTES - 1], 'l');
}

Test(persist, appending_journals_only_what_was_appended) {
    enum { VALUE_BYTES = 100000, APPENDS = 1000 };
    site_start(SYNC_IMMEDIATE);
    site_fill(1, VALUE_BYTES);
    for (size_t i = 0; i < APPENDS; i++) site_patch("n0", VALUE_BYTES + i, "x");
    site_restart(SYNC_IMMEDIATE);
    cr_assert_lt(site_status().journal_bytes + site_status().snapshot_bytes, 2 * VALUE_BYTES);
    struct store_item item;
    cr_assert(site_get("n0", &item) && item.value.length == VALUE_BYTES + APPENDS);
}

Test(persist, a_long_journal_is_compacted) {
    site_start(SYNC_IMMEDIATE);
    uint64_t saves = site_status().saves;
    for (int i = 0; i < 10; i++) site_fill(10, 100000);
    SITE_AWAIT(site_status().saves > saves);
    cr_assert_lt(site_status().journal_bytes, 2 << 20);
    cr_assert_eq(site_count_files("journal-*"), 1);
    site_restart(SYNC_IMMEDIATE);
    cr_assert_eq(site_items(), 10);
}

Test(persist, a_key_that_was_evicted_stays_away_when_there_is_room_again) {
    site.limits.max_items = 3;
    site_start(SYNC_IMMEDIATE);
    site_fill(10, 1);
    char *before = strdup(site_contents());
    site.limits.max_items = 0;
    site_restart(SYNC_IMMEDIATE);
    site_assert_contents(before);
    free(before);
}

static void assert_keys_left_out_stay_away(enum sync_mode sync, enum eviction eviction) {
    site_start(sync);
    site_fill(2000, 1); /* more than transactions could have overdrawn */
    site.limits = (struct store_limits){.max_items = 3, .eviction = eviction};
    site_restart(sync);
    cr_assert(site_logged("1997 values did not fit"));
    char *before = strdup(site_contents());
    site.limits.max_items = 0;
    site_restart(sync);
    site_assert_contents(before);
    cr_assert_eq(site_items(), 3);
    free(before);
}

Test(persist, keys_evicted_while_a_journal_loads_stay_away) {
    assert_keys_left_out_stay_away(SYNC_IMMEDIATE, EVICTION_ADAPTIVE);
}

Test(persist, keys_refused_while_a_snapshot_loads_are_announced_and_stay_away) {
    assert_keys_left_out_stay_away(SYNC_PERIODIC, EVICTION_NONE);
}

/* ---- Jobs ---- */

static void count_wake(void *wakes) {
    atomic_fetch_add((atomic_int *)wakes, 1);
}

Test(persist, wakes_the_holders_of_jobs_and_runs_released_ones_too) {
    site_start(SYNC_NONE);
    site_put("a", "1");
    atomic_int held_wakes = 0, released_wakes = 0;
    store_lock_all(site.access); /* no save can end meanwhile */
    struct persist_job *held = persist_submit(site.persist, PERSIST_SAVE, count_wake, &held_wakes);
    for (int i = 0; i < 100; i++)
        persist_job_release(site.persist,
                            persist_submit(site.persist, PERSIST_SAVE, count_wake, &released_wakes));
    cr_assert_eq(persist_job_outcome(site.persist, held, &site.failure), PERSIST_PENDING);
    cr_assert(site_status().saving);
    store_unlock(site.access);
    SITE_AWAIT(held_wakes == 1);
    cr_assert_eq(persist_job_outcome(site.persist, held, &site.failure), PERSIST_DONE);
    persist_job_release(site.persist, held);
    cr_assert_leq(site_status().saves, 2);

    site_put("b", "2");
    persist_job_release(site.persist,
                        persist_submit(site.persist, PERSIST_SAVE, count_wake, &released_wakes));
    site_restart(SYNC_NONE);
    site_assert_contents("a=1 b=2");
    cr_assert_eq(held_wakes, 1);
}

static void stop_with(enum sync_mode sync, const char *value, enum last_save choice) {
    site_start(sync);
    site_put("a", value);
    persist_choose_last_save(site.persist, choice);
    site_restart(SYNC_NONE);
}

Test(persist, the_last_save_can_be_forced_or_skipped_but_a_journal_is_always_completed) {
    stop_with(SYNC_NONE, "forced", LAST_SAVE_ALWAYS);
    site_assert_contents("a=forced");
    cr_assert_eq(site_status().loaded_items, 1);
    site_stop();
    stop_with(SYNC_PERIODIC, "skipped", LAST_SAVE_NEVER);
    site_assert_contents("a=forced");
    site_stop();
    stop_with(SYNC_IMMEDIATE, "journaled", LAST_SAVE_NEVER);
    site_assert_contents("a=journaled");
}
