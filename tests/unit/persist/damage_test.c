/* Starts on files that are cut short or have a flipped byte, at every offset. */
#include <criterion/criterion.h>
#include <unistd.h>

#include "persist/directory.h"
#include "persist/site.h"

#define JOURNAL_NAME "journal-1"

TestSuite(damage, .init = site_set_up, .fini = site_tear_down);

/* A stretch of a file, and what loads if the file is harmed there. */
struct zone {
    uint64_t end;
    const char *if_flipped, *if_cut;
    bool flip_looks_torn;
};

struct layout {
    const char *name;
    struct zone zones[12];
    size_t count;
};

static void end_zone(struct layout *layout, uint64_t end, const char *if_flipped, const char *if_cut) {
    layout->zones[layout->count++] = (struct zone){end, if_flipped, if_cut, false};
}

static struct layout write_quiet_snapshot(void) {
    struct layout layout = {.name = SNAPSHOT_NAME};
    struct forge file = forge_snapshot(1);
    end_zone(&layout, file.writer.end, "a=1 b=2 c=3", "");
    FORGE_ITEMS(&file, put_entry("a", "1"), put_entry("b", "2"));
    end_zone(&layout, file.writer.end, "c=3", "");
    FORGE_ITEMS(&file, put_entry("c", "3"));
    end_zone(&layout, file.writer.end, "a=1 b=2", "a=1 b=2");
    end_zone(&layout, file.writer.end + FILE_HEADER_BYTES, "a=1 b=2 c=3", "a=1 b=2 c=3");
    forge_finish(&file);
    return layout;
}

static struct layout write_busy_snapshot(void) {
    struct layout layout = {.name = SNAPSHOT_NAME};
    struct forge file = forge_snapshot(1);
    end_zone(&layout, file.writer.end, "b=new c=3 d=4", "");
    FORGE_ITEMS(&file, put_entry("a", "deleted"), put_entry("b", "old"), put_entry("c", "3"));
    end_zone(&layout, file.writer.end, "b=new d=4", "");
    FORGE_CHANGES(&file, delete_entry("a"), put_entry("b", "new"));
    end_zone(&layout, file.writer.end, "d=4", "");
    FORGE_ITEMS(&file, put_entry("d", "4"));
    /* With the last block unreadable, the header still shows that it held no changes. */
    end_zone(&layout, file.writer.end, "b=new c=3", "b=new c=3");
    end_zone(&layout, file.writer.end + FILE_HEADER_BYTES, "b=new c=3 d=4", "b=new c=3 d=4");
    forge_finish(&file);
    return layout;
}

static struct layout write_journal(void) {
    struct forge snapshot = forge_snapshot(1);
    FORGE_ITEMS(&snapshot, put_entry("a", "0"), put_entry("s", "0"));
    forge_finish(&snapshot);

    const char *whole = "b=12 c=3 s=0";
    struct layout layout = {.name = JOURNAL_NAME};
    struct forge file = forge_journal(1);
    end_zone(&layout, file.writer.end, whole, "a=0 s=0");
    FORGE_CHANGES(&file, put_entry("a", "1"), put_entry("b", "1"));
    end_zone(&layout, file.writer.end, "c=3", "a=0 s=0");
    forge_mark(&file, BLOCK_SYNCED);
    end_zone(&layout, file.writer.end, whole, "a=1 b=1 s=0");
    FORGE_CHANGES(&file, delete_entry("a"), patch_entry("b", 1, "2"));
    end_zone(&layout, file.writer.end, "c=3", "a=1 b=1 s=0");
    FORGE_CHANGES(&file, put_entry("c", "3"));
    end_zone(&layout, file.writer.end, "", "b=12 s=0");
    forge_mark(&file, BLOCK_SYNCED);
    end_zone(&layout, file.writer.end, whole, whole);
    layout.zones[layout.count - 1].flip_looks_torn = true;
    forge_finish(&file);
    return layout;
}

static bool verify(void) {
    FILE *out = fopen("/dev/null", "w");
    bool sound = persist_verify(site.path, out);
    fclose(out);
    return sound;
}

static void assert_kept_unchanged(struct bytes harmed) {
    struct buffer kept = site_read_file(site_find_file("*.damaged-1"));
    cr_assert(bytes_equal(buffer_contents(&kept), harmed));
    buffer_free(&kept);
}

static void assert_recovers(const char *name, size_t offset, const char *expected, bool is_damage) {
    struct buffer harmed = site_read_file(name);
    cr_assert_eq(verify(), !is_damage, "offset %zu", offset);
    site_start(SYNC_NONE);
    const char *contents = site_contents();
    cr_assert_str_eq(contents, expected, "offset %zu gives '%s', not '%s'", offset, contents, expected);
    cr_assert_eq(site_logged("is damaged"), is_damage, "offset %zu", offset);
    if (is_damage) assert_kept_unchanged(buffer_contents(&harmed));
    buffer_free(&harmed);

    site_stop();
}

/* The first start has repaired the files. */
static void assert_stays_recovered(size_t offset, const char *expected) {
    site_start(SYNC_NONE);
    const char *contents = site_contents();
    cr_assert_str_eq(contents, expected, "offset %zu, second start", offset);
    cr_assert_not(site_logged("is damaged") || site_logged("torn"), "offset %zu, second start", offset);
    site_stop();
}

static void harm_every_offset(struct layout (*write_files)(void), bool flip) {
    struct layout layout = write_files();
    bool is_snapshot = strcmp(layout.name, SNAPSHOT_NAME) == 0;
    size_t offset = 0;
    for (const struct zone *zone = layout.zones; zone < layout.zones + layout.count; zone++) {
        for (; offset < zone->end; offset++) {
            site_remove_files();
            write_files();
            if (flip) {
                site_flip_byte(layout.name, offset);
                assert_recovers(layout.name, offset, zone->if_flipped, !zone->flip_looks_torn);
            } else {
                cr_assert_eq(truncate(site_file(layout.name), (off_t)offset), 0);
                assert_recovers(layout.name, offset, zone->if_cut, is_snapshot);
            }
            if (offset + 1 == zone->end)
                assert_stays_recovered(offset, flip ? zone->if_flipped : zone->if_cut);
        }
    }
}

Test(damage, a_flipped_byte_in_a_snapshot_costs_one_block) {
    harm_every_offset(write_quiet_snapshot, true);
}

Test(damage, a_cut_snapshot_gives_its_whole_blocks) {
    harm_every_offset(write_quiet_snapshot, false);
}

Test(damage, a_flipped_byte_among_a_snapshots_changes_outdates_nothing) {
    harm_every_offset(write_busy_snapshot, true);
}

Test(damage, a_snapshot_cut_before_its_changes_outdates_nothing) {
    harm_every_offset(write_busy_snapshot, false);
}

Test(damage, a_flipped_byte_in_a_journal_outdates_nothing) {
    harm_every_offset(write_journal, true);
}

Test(damage, a_cut_journal_gives_its_whole_steps) {
    harm_every_offset(write_journal, false);
}

Test(damage, the_journal_goes_on_after_its_torn_tail_is_cut_off) {
    struct layout layout = write_journal();
    cr_assert_eq(truncate(site_file(JOURNAL_NAME), (off_t)layout.zones[3].end - 1), 0);
    site_start(SYNC_IMMEDIATE);
    cr_assert(site_logged("journal-1 has a torn tail"));
    site_put("z", "9");
    site_restart(SYNC_IMMEDIATE);
    cr_assert_str_eq(site_contents(), "a=1 b=1 s=0 z=9");
    cr_assert_not(site_logged("warning"));
}

Test(damage, a_hole_in_the_last_unsynced_group_is_a_torn_tail) {
    struct layout layout = write_journal();
    cr_assert_eq(truncate(site_file(JOURNAL_NAME), (off_t)layout.zones[4].end), 0);
    site_flip_byte(JOURNAL_NAME, layout.zones[2].end);
    assert_recovers(JOURNAL_NAME, layout.zones[2].end, "a=1 b=1 s=0", false);
}

Test(damage, a_mark_vouches_only_for_what_was_written_before_its_sync) {
    struct forge journal = forge_journal(1);
    FORGE_CHANGES(&journal, put_entry("a", "1"));
    struct sync_mark mark = {.end = journal.writer.end};
    FORGE_CHANGES(&journal, put_entry("a", "2"));
    cr_assert(file_write_mark(&journal.writer, BLOCK_SYNCED, mark));
    forge_finish(&journal);
    site_flip_byte(JOURNAL_NAME, mark.end);
    assert_recovers(JOURNAL_NAME, mark.end, "a=1", false);
}

Test(damage, a_malformed_entry_under_a_right_checksum_is_damage) {
    struct forge journal = forge_journal(1);
    FORGE_CHANGES(&journal, put_entry("a", "1"));
    cr_assert(file_write_payload(&journal.writer, BLOCK_CHANGES, bytes_of("\x07nonsense")));
    FORGE_CHANGES(&journal, put_entry("b", "2"));
    forge_finish(&journal);
    assert_recovers(JOURNAL_NAME, 0, "b=2", true);
}

Test(damage, a_stored_copy_of_a_journal_is_not_taken_for_blocks) {
    write_journal();
    struct buffer inner = site_read_file(JOURNAL_NAME);
    site_remove_files();
    struct entry holder = put_entry("holder", "");
    holder.value = buffer_contents(&inner);
    struct forge snapshot = forge_snapshot(1);
    FORGE_ITEMS(&snapshot, holder);
    FORGE_ITEMS(&snapshot, put_entry("z", "9"));
    forge_finish(&snapshot);
    buffer_free(&inner);
    site_flip_byte(SNAPSHOT_NAME, FILE_HEADER_BYTES);
    assert_recovers(SNAPSHOT_NAME, FILE_HEADER_BYTES, "z=9", true);
}

Test(damage, a_second_damaged_file_does_not_replace_the_first) {
    for (int round = 0; round < 2; round++) {
        site_write_file(SNAPSHOT_NAME, bytes_of("no snapshot at all"));
        site_start(SYNC_PERIODIC);
        site_stop();
    }
    cr_assert_eq(site_count_files("snapshot.damaged-[12]"), 2);
}

static void assert_newer_stops_the_start(struct forge file, const char *name) {
    file.header.version = FORMAT_VERSION + 1;
    forge_finish(&file);
    site_write_file(UNFINISHED_SNAPSHOT_NAME, bytes_of("the newer version's"));
    struct buffer before = site_read_file(name);
    size_t files = site_count_files("*");

    cr_assert_not(site_try_start(SYNC_IMMEDIATE));
    cr_assert(strstr(site.failure.text, name) && strstr(site.failure.text, "format version 3"));
    cr_assert_not(verify());
    struct buffer after = site_read_file(name);
    cr_assert(bytes_equal(buffer_contents(&before), buffer_contents(&after)));
    cr_assert_eq(site_count_files("*"), files);
    buffer_free(&before);
    buffer_free(&after);
}

Test(damage, a_newer_snapshot_stops_the_start_and_is_untouched) {
    assert_newer_stops_the_start(forge_snapshot(1), SNAPSHOT_NAME);
}

Test(damage, a_newer_journal_stops_the_start_and_is_untouched) {
    write_quiet_snapshot();
    assert_newer_stops_the_start(forge_journal(1), JOURNAL_NAME);
}
