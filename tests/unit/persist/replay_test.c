/* What loading makes of given entries and of given sets of files. */
#include <criterion/criterion.h>
#include <unistd.h>

#include "base/clock.h"
#include "persist/directory.h"
#include "persist/site.h"

enum { HOUR_MS = 3600000 };

TestSuite(replay, .init = site_set_up, .fini = site_tear_down);

/* A snapshot with "a=old", and a journal for the caller to go on with. */
static struct forge begin_files(uint64_t generation) {
    struct forge snapshot = forge_snapshot(generation);
    snapshot.header.flags = FILE_HAS_JOURNAL;
    FORGE_ITEMS(&snapshot, put_entry("a", "old"));
    forge_finish(&snapshot);
    return forge_journal(generation);
}

static void end_journal(struct forge *journal) {
    forge_mark(journal, BLOCK_CLOSED);
    forge_finish(journal);
}

static void assert_loads(const char *expected) {
    site_start(SYNC_IMMEDIATE);
    site_assert_contents(expected);
}

Test(replay, a_later_entry_keeps_an_item_alive_past_its_first_deadline) {
    struct forge snapshot = forge_snapshot(1);
    FORGE_ITEMS(&snapshot, timed_entry("kept", "1", -HOUR_MS, 0), timed_entry("gone", "2", -HOUR_MS, 0));
    forge_finish(&snapshot);
    struct forge journal = forge_journal(1);
    FORGE_CHANGES(&journal, timed_entry("twice", "3", -HOUR_MS, 0), metadata_entry("twice", -1000),
                  patch_entry("twice", 1, "4"), metadata_entry("kept", STORE_NEVER),
                  metadata_entry("twice", HOUR_MS));
    end_journal(&journal);
    assert_loads("kept=1 twice=34");
}

Test(replay, an_item_that_was_amended_but_not_for_long_enough_is_gone) {
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, metadata_entry("a", -1000), timed_entry("b", "1", -1000, 0),
                  patch_entry("b", 1, "2"));
    end_journal(&journal);
    assert_loads("");
    cr_assert_eq(site_items(), 0);
}

Test(replay, an_expired_value_does_not_uncover_the_one_before) {
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, timed_entry("a", "new", -1, 0));
    end_journal(&journal);
    assert_loads("");
}

Test(replay, a_value_that_cannot_be_stored_does_not_uncover_the_one_before) {
    static char large[2 << 20];
    memset(large, 'x', sizeof large - 1);
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, put_entry("a", large), put_entry("b", "1"), patch_entry("b", 1, large),
                  put_entry("c", "2"));
    end_journal(&journal);
    site.limits.max_memory = 1 << 20;
    assert_loads("c=2");
    cr_assert(site_logged("2 values did not fit"));
}

Test(replay, an_item_in_its_grace_period_comes_back_with_its_patches_and_not_live) {
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, timed_entry("a", "1", -1000, HOUR_MS), patch_entry("a", 1, "2"),
                  timed_entry("b", "3", -1000, HOUR_MS), timed_entry("c", "4", -1000, 900));
    end_journal(&journal);
    assert_loads("a=12 b=3");
    struct store_item item;
    cr_assert_not(site_get("a", &item));
    cr_assert_not(site_get("b", &item));
}

Test(replay, extreme_deadlines_mean_what_they_say) {
    struct entry earliest = put_entry("a", "1"), latest = put_entry("b", "2");
    earliest.metadata = (struct store_metadata){.deadline_ms = INT64_MIN, .grace_ms = UINT32_MAX};
    latest.metadata = (struct store_metadata){.deadline_ms = INT64_MAX - 1, .grace_ms = UINT32_MAX};
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, earliest, latest);
    end_journal(&journal);
    assert_loads("b=2");
}

Test(replay, amending_a_missing_key_creates_nothing) {
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, patch_entry("b", 3, "x"), metadata_entry("c", HOUR_MS));
    end_journal(&journal);
    assert_loads("a=old");
    cr_assert_not(site_logged("warning"));
}

Test(replay, unsound_compressed_values_are_left_out_and_not_taken_for_a_lack_of_memory) {
    struct entry patched = put_entry("patched", ""), orphan = put_entry("orphan", "");
    struct entry dictionary = {.kind = ENTRY_DICTIONARY,
                               .database = 1,
                               .value = bytes_of("\x37\xa4\x30\xec has only the magic number")};
    patched.value = (struct bytes){"\0\xff\0\0no frame", 12};
    orphan.value = (struct bytes){"\1\xff\0\0no frame", 12};
    patched.compressed = orphan.compressed = true;
    struct forge snapshot = forge_snapshot(1);
    FORGE_ITEMS(&snapshot, dictionary, patched, orphan, put_entry("a", "1"));
    FORGE_CHANGES(&snapshot, patch_entry("patched", 0, "x"));
    forge_finish(&snapshot);
    for (int compresses = 0; compresses < 2; compresses++) {
        site.limits.compresses = compresses;
        site_start(SYNC_NONE);
        site_assert_contents("a=1");
        site_stop();
    }
}

Test(replay, a_crash_during_compaction_leaves_two_journals_that_both_count) {
    struct forge first = begin_files(1);
    FORGE_CHANGES(&first, put_entry("b", "1"), put_entry("c", "1"));
    forge_finish(&first);
    struct forge second = forge_journal(2);
    second.header.previous_generation = second.header.needed_blocks = 1;
    FORGE_CHANGES(&second, put_entry("c", "2"));
    forge_finish(&second);
    site_write_file(UNFINISHED_SNAPSHOT_NAME, bytes_of("half of a snapshot"));

    assert_loads("a=old b=1 c=2");
    cr_assert_eq(site_count_files("*.tmp"), 0);
    site_put("d", "3");
    site_stop();
    assert_loads("a=old b=1 c=2 d=3");
    cr_assert(site_run(PERSIST_SAVE));
    cr_assert_eq(site_count_files("*"), 2);
    site_stop();
    assert_loads("a=old b=1 c=2 d=3");
}

Test(replay, a_crash_while_the_next_journal_is_created_loses_nothing) {
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, put_entry("b", "1"));
    forge_finish(&journal);
    site_write_file("journal-2", bytes_of(""));
    assert_loads("a=old b=1");
    cr_assert_eq(site_count_files("*"), 2);
}

Test(replay, a_journal_that_the_snapshot_replaced_is_removed_unread) {
    struct forge obsolete = forge_journal(1);
    FORGE_CHANGES(&obsolete, put_entry("a", "older"), put_entry("b", "deleted since"));
    end_journal(&obsolete);
    struct forge journal = begin_files(2);
    end_journal(&journal);
    assert_loads("a=old");
    cr_assert_eq(site_count_files("journal-1*"), 0);
}

Test(replay, a_journal_whose_snapshot_was_never_finished_is_not_mixed_in) {
    struct forge abandoned = begin_files(1);
    abandoned.header.flags = FILE_ABANDONED;
    forge_finish(&abandoned);
    struct forge stray = forge_journal(2);
    FORGE_CHANGES(&stray, patch_entry("a", 1, "meant for a value that was never written"));
    forge_finish(&stray);
    assert_loads("a=old");
    cr_assert(site_logged("journal-1 was abandoned"));
    cr_assert(site_logged("journal-2 is kept as journal-2.stray-1"));
}

Test(replay, a_journal_without_a_snapshot_gives_what_it_holds) {
    struct forge journal = begin_files(1);
    FORGE_CHANGES(&journal, put_entry("b", "1"), patch_entry("a", 0, "x"));
    end_journal(&journal);
    unlink(site_file(SNAPSHOT_NAME));
    assert_loads("b=1");
    cr_assert(site_logged("the snapshot is missing"));
}

Test(replay, a_snapshot_without_its_journal_loads_with_a_warning) {
    struct forge journal = begin_files(1);
    end_journal(&journal);
    unlink(site_file("journal-1"));
    assert_loads("a=old");
    cr_assert(site_logged("journal-1 is missing"));
}

Test(replay, a_journal_shorter_than_its_snapshot_needs_is_damaged_and_not_torn) {
    struct forge snapshot = forge_snapshot(1);
    snapshot.header.needed_blocks = 2;
    FORGE_ITEMS(&snapshot, put_entry("a", "newer"));
    forge_finish(&snapshot);
    struct forge journal = forge_journal(1);
    FORGE_CHANGES(&journal, patch_entry("a", 0, "old"));
    forge_finish(&journal);
    assert_loads("");
    cr_assert_eq(site_count_files("journal-1.damaged-1"), 1);
}

Test(replay, a_journal_shorter_than_the_next_one_says_outdates_what_came_before) {
    struct forge first = begin_files(1);
    forge_finish(&first);
    struct forge second = forge_journal(2);
    second.header.previous_generation = second.header.needed_blocks = 1;
    FORGE_CHANGES(&second, put_entry("b", "1"));
    end_journal(&second);
    assert_loads("b=1");
}

/* These files are never to be rewritten: users have files like them. */
static void assert_fixture_loads(const char *directory) {
    site_copy_files_from(directory);
    assert_loads("15:last=database =empty key binary=a.b empty= flagged=f patched=hello..world revived=r "
                 "stale=s timed=t");
    cr_assert_not(site_logged("warning"));
    struct store_item item;
    cr_assert(site_get("flagged", &item) && item.metadata.flags == 0xdeadbeef && !item.stale);
    cr_assert(site_get("stale", &item) && item.stale);
    cr_assert(site_get("revived", &item) && item.metadata.deadline_ms == STORE_NEVER);
    cr_assert(site_get("timed", &item) && item.metadata.grace_ms == 30000);
    const int64_t year_3000_unix_ms = 32503680000000;
    cr_assert_eq(entry_of_item(&item, clock_unix_offset_ms()).metadata.deadline_ms, year_3000_unix_ms);
}

Test(replay, a_snapshot_of_version_1_opens) {
    assert_fixture_loads("tests/unit/persist/fixtures/version-1-snapshot");
}

Test(replay, journals_of_version_1_open) {
    assert_fixture_loads("tests/unit/persist/fixtures/version-1-journals");
}

/* ---- Files that hold more keys than the cache ever did at one time ---- */

static void assert_two_items_hold(const char *expected) {
    const enum eviction policies[] = {EVICTION_NONE, EVICTION_ADAPTIVE, EVICTION_LRU};
    for (size_t i = 0; i < COUNT_OF(policies); i++) {
        site.limits = (struct store_limits){.max_items = 2, .eviction = policies[i]};
        site_start(SYNC_NONE);
        site_assert_contents(expected);
        cr_assert_not(site_logged("did not fit"));
        site_stop();
    }
}

Test(replay, items_that_the_journal_deletes_take_no_room) {
    struct forge snapshot = forge_snapshot(1);
    FORGE_ITEMS(&snapshot, put_entry("gone", "1"), put_entry("new", "2"), put_entry("kept", "3"));
    forge_finish(&snapshot);
    struct forge journal = forge_journal(1);
    FORGE_CHANGES(&journal, delete_entry("gone"), put_entry("new", "2"), patch_entry("kept", 1, "4"));
    end_journal(&journal);
    assert_two_items_hold("kept=34 new=2");
}

Test(replay, items_that_the_snapshot_itself_deletes_take_no_room) {
    struct forge snapshot = forge_snapshot(1);
    FORGE_ITEMS(&snapshot, put_entry("gone", "1"), put_entry("brief", "2"));
    FORGE_ITEMS(&snapshot, put_entry("kept", "3"));
    FORGE_CHANGES(&snapshot, delete_entry("gone"), put_entry("brief", "2"), delete_entry("brief"),
                  put_entry("new", "4"));
    FORGE_ITEMS(&snapshot, put_entry("new", "45"));
    forge_finish(&snapshot);
    assert_two_items_hold("kept=3 new=45");
}

Test(replay, items_of_a_database_that_is_flushed_later_take_no_room) {
    struct entry elsewhere = put_entry("kept", "3");
    elsewhere.database = 1;
    struct forge snapshot = forge_snapshot(1);
    FORGE_ITEMS(&snapshot, put_entry("gone", "1"), put_entry("new", "2"), elsewhere);
    FORGE_CHANGES(&snapshot, {.kind = ENTRY_CLEAR}, put_entry("new", "2"));
    forge_finish(&snapshot);
    assert_two_items_hold("1:kept=3 new=2");
}

Test(replay, a_journal_loads_whole_if_its_last_state_fits) {
    enum { PASSING_KEYS = 5000 };
    site_start(SYNC_IMMEDIATE);
    site_put("a", "1");
    site_fill(PASSING_KEYS, 1);
    site_put("b", "2");
    for (unsigned i = 0; i < PASSING_KEYS; i++) {
        char key[16];
        snprintf(key, sizeof key, "n%u", i);
        site_delete(key);
    }
    site_stop();
    assert_two_items_hold("a=1 b=2");
}
