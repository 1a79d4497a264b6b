/* Changes that come faster than the disk takes them. */
#include <criterion/criterion.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/clock.h"
#include "changelog/changelog.h"
#include "persist/reader.h"
#include "persist/site.h"

enum { HOUR_MS = 3600000, BUDGET_BYTES = 250000, LARGE_BYTES = 100000 };

static struct throttle throttle;
static struct changelog *changelog;
static struct file_writer writer;
static int overruns;

static void count_call(void *calls) {
    ++*(int *)calls;
}

static void start_changelog(int64_t stall_ms, int64_t most_throttled_ms) {
    site_start(SYNC_NONE);
    throttle_init(&throttle);
    changelog =
        changelog_start(site.access, (struct changelog_options){BUDGET_BYTES, &throttle, stall_ms,
                                                                most_throttled_ms, count_call, &overruns});
    writer = file_writer_start(memfd_create("journal", 0));
    writer.throttle = &throttle;
}

static void tear_down(void) {
    changelog_stop(changelog, site.access);
    changelog_destroy(changelog);
    throttle_destroy(&throttle);
    close(writer.fd);
    site_tear_down();
}

TestSuite(throttle, .init = site_set_up, .fini = tear_down);

/* Writes the queue, and reads the file back. */
static uint64_t count_recorded(struct entry_sink sink) {
    cr_assert(file_write_changes(&writer, changelog, SIZE_MAX));
    cr_assert(file_write_header(writer.fd, &(struct file_header){.version = 1, .kind = FILE_JOURNAL}, 0));
    struct saved_file file;
    cr_assert(saved_file_inspect(&file, writer.fd, FILE_JOURNAL));
    cr_assert_eq(saved_file_read(&file, &sink), READ_DONE);
    cr_assert(!file.findings.damaged && !file.findings.torn_bytes);
    return file.findings.changes;
}

static bool must_wait(struct throttle_waiter *waiter) {
    int64_t retry_at_ms = 0;
    return throttle_wait(&throttle, waiter, &retry_at_ms);
}

Test(throttle, writers_wait_while_the_queue_is_over_its_budget) {
    start_changelog(HOUR_MS, 0);
    int wakes = 0, wakes_after_leaving = 0;
    struct throttle_waiter waiter = {.wake = count_call, .context = &wakes};
    struct throttle_waiter leaver = {.wake = count_call, .context = &wakes_after_leaving};
    site_fill(2, LARGE_BYTES);
    cr_assert_not(must_wait(&waiter));
    site_fill(2, LARGE_BYTES);
    cr_assert(must_wait(&waiter) && must_wait(&waiter) && must_wait(&leaver));
    throttle_leave(&throttle, &leaver);

    cr_assert(file_write_changes(&writer, changelog, 1));
    cr_assert(wakes == 0 && must_wait(&waiter));
    cr_assert(file_write_changes(&writer, changelog, 1));
    cr_assert(wakes == 1 && wakes_after_leaving == 0 && !must_wait(&waiter));
    cr_assert_eq(count_recorded((struct entry_sink){0}), 4);
    cr_assert_eq(overruns, 0);
}

Test(throttle, a_small_write_waits_only_once_however_fast_others_refill_the_queue) {
    start_changelog(HOUR_MS, 0);
    int wakes = 0;
    struct throttle_waiter small = {.wake = count_call, .context = &wakes, .request_bytes = 100};
    struct throttle_waiter large = {.wake = count_call, .context = &wakes, .request_bytes = LARGE_BYTES};
    site_fill(3, LARGE_BYTES);
    cr_assert(must_wait(&small) && must_wait(&large));
    cr_assert(file_write_changes(&writer, changelog, SIZE_MAX));
    site_fill(3, LARGE_BYTES);
    cr_assert(!must_wait(&small) && must_wait(&large));
    throttle_leave(&throttle, &large);
}

Test(throttle, a_stall_lets_writers_go_and_keeps_the_steps_before_it) {
    start_changelog(5, 0);
    struct throttle_waiter waiter = {.wake = count_call, .context = &(int){0}};
    site_fill(3, LARGE_BYTES);
    SITE_AWAIT(!must_wait(&waiter));
    throttle_leave(&throttle, &waiter);
    cr_assert_not(changelog_overran(changelog));
    site_fill(10, 1);
    cr_assert(changelog_overran(changelog) && overruns == 1 && !throttle_is_engaged(&throttle));
    cr_assert_eq(count_recorded((struct entry_sink){0}), 3);
    site_put("after", "a missing step, this one is of no use");
    cr_assert_eq(count_recorded((struct entry_sink){0}), 3);
}

Test(throttle, it_gives_up_once_it_has_held_writers_back_for_too_long) {
    start_changelog(HOUR_MS, 5);
    site_fill(3, LARGE_BYTES);
    SITE_AWAIT((site_put("a", "1"), changelog_overran(changelog)));
    cr_assert_not(throttle_is_engaged(&throttle));
    cr_assert_lt(count_recorded((struct entry_sink){0}), 100);
}

Test(throttle, changes_that_cannot_wait_take_bounded_memory) {
    start_changelog(HOUR_MS, 0);
    site_fill(900, 1000);
    cr_assert(throttle_is_engaged(&throttle) && !changelog_overran(changelog));
    site_fill(200, 1000);
    cr_assert(changelog_overran(changelog));
    cr_assert_leq(count_recorded((struct entry_sink){0}), 4 * BUDGET_BYTES / 1000);
}

static void note_values(void *text, const struct block_header *block, const struct entry *entries,
                        size_t count) {
    (void)block;
    for (const struct entry *entry = entries; entry < entries + count; entry++) {
        struct bytes value = entry->value;
        if (value.length)
            buffer_printf(text, "%zu%c%c ", value.length, value.data[0], value.data[value.length - 1]);
    }
}

Test(throttle, a_large_value_is_queued_by_reference_and_written_as_it_was) {
    start_changelog(HOUR_MS, 0);
    site_put("before", "12");
    site_fill(2, 20000);
    site_patch("n0", 0, "!");
    site_delete("n1");
    cr_assert_geq(store_loose_bytes(site.store), 2 * 20000);

    struct buffer text = {0};
    cr_assert_eq(count_recorded((struct entry_sink){.context = &text, .take = note_values}), 5);
    buffer_append(&text, "", 1);
    cr_assert_str_eq(text.memory, "212 20000aa 20000bb 1!! ");
    cr_assert_eq(store_loose_bytes(site.store), 0);
    buffer_free(&text);
}

Test(throttle, a_step_of_many_large_values_is_one_sound_block) {
    start_changelog(HOUR_MS, 0);
    store_lock_all(site.access);
    site_fill(100, 9000);
    site_fill(2, 3 << 20);
    store_unlock(site.access);
    cr_assert_eq(count_recorded((struct entry_sink){0}), 102);
    cr_assert_eq(writer.change_blocks, 1);
}
