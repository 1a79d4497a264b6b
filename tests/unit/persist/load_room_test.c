/* A load never drops a live item for room that it needs only on the way, and stays within bounds. */
#include <criterion/criterion.h>
#include <sys/stat.h>

#include "base/clock.h"
#include "persist/directory.h"
#include "persist/site.h"

enum { MIB = 1 << 20, HOUR_MS = 3600000, ELEMENT_BYTES = 250000, ELEMENTS_PER_MIB = 4 };

TestSuite(load_room, .init = site_set_up, .fini = site_tear_down);

static struct store_stats stats(void) {
    struct store_stats found;
    store_get_stats(site.access, &found);
    return found;
}

/* ---- What has expired ---- */

static struct entry hash_entry(const char *key, int64_t ttl_ms, uint32_t grace_ms) {
    struct entry entry = timed_entry(key, "\1f\1v", ttl_ms, grace_ms);
    entry.kind = ENTRY_COLLECTION;
    entry.type = ITEM_HASH;
    entry.count = entry.value.length;
    return entry;
}

/* Only "live" and "revived" are left at the time `now_ms` from now. */
static void forge_expired(int64_t now_ms) {
    int64_t past_ms = now_ms - 1000, future_ms = now_ms + HOUR_MS;
    struct forge snapshot = forge_snapshot(1);
    snapshot.header.written_unix_ms += now_ms;
    FORGE_ITEMS(&snapshot, put_entry("live", "1"), hash_entry("saved", STORE_NEVER, 0),
                timed_entry("patched", "1", past_ms, 0), hash_entry("in grace", past_ms, HOUR_MS),
                timed_entry("revived", "2", past_ms, 0));
    forge_finish(&snapshot);
    struct forge journal = forge_journal(1);
    FORGE_CHANGES(&journal, metadata_entry("saved", past_ms), patch_entry("patched", 1, "2"),
                  hash_entry("session", STORE_NEVER, 0), metadata_entry("session", past_ms),
                  put_entry("shortened", "1"), metadata_entry("shortened", future_ms),
                  metadata_entry("shortened", past_ms), metadata_entry("revived", future_ms));
    forge_finish(&journal);
}

static void assert_stores_only_what_stays(void) {
    site_start(SYNC_NONE);
    site_assert_contents("live=1 revived=2");
    cr_assert_eq(stats().counters[COUNTER_WRITES], 2);
}

Test(load_room, items_whose_last_deadline_is_past_are_never_stored) {
    forge_expired(0);
    assert_stores_only_what_stays();
}

Test(load_room, nor_are_those_that_are_past_by_the_files_time_when_the_clock_is_behind) {
    forge_expired(HOUR_MS);
    assert_stores_only_what_stays();
}

/* ---- Collections that shrink later ---- */

static struct bytes element_cell(void) {
    static char member[ELEMENT_BYTES], cell[ELEMENT_BYTES + CELL_MOST_OVERHEAD_BYTES];
    char *end = cell_write(ITEM_LIST, cell, &(struct element){.member = {member, sizeof member}});
    return (struct bytes){cell, (size_t)(end - cell)};
}

static void forge_list(struct forge *snapshot, const char *key, size_t mib) {
    struct entry piece = put_entry(key, "");
    piece.kind = ENTRY_COLLECTION;
    piece.type = ITEM_LIST;
    piece.value = element_cell();
    piece.count = mib * ELEMENTS_PER_MIB * piece.value.length;
    for (; piece.offset < piece.count; piece.offset += piece.value.length) FORGE_ITEMS(snapshot, piece);
}

static struct entry trim_entry(const char *key, size_t kept) {
    return (struct entry){
        .kind = ENTRY_EDIT, .type = ITEM_LIST, .key = bytes_of(key), .edit_kind = EDIT_KEEP, .count = kept};
}

static size_t list_length(const char *name) {
    struct store_key key = site_key(site.access, name);
    struct collection list;
    store_lock(site.access, &key);
    cr_assert(store_open_collection(site.access, &key, ITEM_LIST, STORE_PEEK, &list));
    store_unlock(site.access);
    return list.count;
}

static void start_under(enum eviction policy, uint64_t max_memory) {
    site.limits = (struct store_limits){.max_memory = max_memory, .eviction = policy};
    site_start(SYNC_NONE);
}

Test(load_room, a_snapshot_may_hold_several_lists_that_each_filled_the_cache) {
    struct forge snapshot = forge_snapshot(1);
    const char *names[] = {"a", "b", "c", "d", "last"};
    for (size_t i = 0; i < COUNT_OF(names); i++) forge_list(&snapshot, names[i], 6);
    FORGE_CHANGES(&snapshot, trim_entry("a", 1), trim_entry("b", 1), trim_entry("c", 1), trim_entry("d", 1));
    forge_finish(&snapshot);
    for (enum eviction policy = 0; policy < EVICTION_COUNT; policy++) {
        start_under(policy, 8 * MIB);
        cr_assert(site_items() == 5 && list_length("a") == 1, "policy %d", policy);
        cr_assert_eq(list_length("last"), 6 * ELEMENTS_PER_MIB);
        cr_assert_leq(stats().bytes, 8 * MIB);
        site_stop();
    }
}

Test(load_room, files_from_a_higher_limit_load_whole_if_a_later_trim_makes_them_fit) {
    struct forge snapshot = forge_snapshot(1);
    forge_list(&snapshot, "trimmed", 6);
    forge_list(&snapshot, "kept", 6);
    forge_finish(&snapshot);
    struct forge journal = forge_journal(1);
    FORGE_CHANGES(&journal, trim_entry("trimmed", 1));
    forge_finish(&journal);
    start_under(EVICTION_LRU, 8 * MIB);
    cr_assert(list_length("trimmed") == 1 && list_length("kept") == 6 * ELEMENTS_PER_MIB);
}

static void assert_capped_lists_are_cut_to_the_limit(int lists) {
    enum { LIMIT = 8 * MIB };
    struct forge snapshot = forge_snapshot(1), journal = forge_journal(1);
    for (int i = 0; i < lists; i++) {
        char name[24];
        snprintf(name, sizeof name, "capped %d", i);
        forge_list(&snapshot, name, 1);
        FORGE_CHANGES(&journal, trim_entry(name, ELEMENTS_PER_MIB));
    }
    forge_finish(&snapshot);
    forge_finish(&journal);
    for (enum eviction policy = 0; policy < EVICTION_COUNT; policy++) {
        start_under(policy, LIMIT);
        cr_assert(site_logged("did not fit") && site_items() >= 4, "policy %d", policy);
        cr_assert_leq(stats().peak_bytes, LIMIT + (2 + 16) * MIB, "policy %d", policy);
        cr_assert_leq(stats().bytes, LIMIT, "policy %d", policy);
        site_stop();
    }
}

Test(load_room, files_from_a_far_larger_cache_load_in_bounded_memory) {
    assert_capped_lists_are_cut_to_the_limit(40);
}

Test(load_room, an_allowance_that_no_later_entry_frees_is_taken_back) {
    assert_capped_lists_are_cut_to_the_limit(16);
}

/* ---- An item that is larger than a lowered limit ---- */

static void assert_only_the_large_item_is_lost(bool is_list, bool has_trim, enum eviction policy) {
    enum { SMALL_ITEMS = 20, LARGE_MIB = 3 };
    static char value[LARGE_MIB * MIB];
    struct forge snapshot = forge_snapshot(1), journal = forge_journal(1);
    if (is_list) {
        forge_list(&snapshot, "large", LARGE_MIB);
    } else {
        struct entry large = put_entry("large", "");
        large.value = (struct bytes){value, sizeof value};
        FORGE_ITEMS(&snapshot, large);
    }
    for (int i = 0; i < SMALL_ITEMS; i++) {
        struct entry small = put_entry((char[]){(char)('a' + i), 0}, "");
        small.value = (struct bytes){value, MIB / 20};
        FORGE_ITEMS(&snapshot, small);
    }
    if (has_trim) FORGE_CHANGES(&journal, trim_entry("other", 1));
    forge_finish(&snapshot);
    forge_finish(&journal);
    start_under(policy, 7 * MIB / 4);
    cr_assert(site_items() == SMALL_ITEMS && site_logged(": 1 values did not fit"), "policy %d", policy);
    site_stop();
    site_remove_files();
}

Test(load_room, an_item_over_the_whole_limit_costs_no_other_item) {
    for (enum eviction policy = 0; policy < EVICTION_COUNT; policy++) {
        for (int is_list = 0; is_list <= 1; is_list++) {
            assert_only_the_large_item_is_lost(is_list, false, policy);
            assert_only_the_large_item_is_lost(is_list, true, policy);
        }
    }
}

Test(load_room, kept_items_stay_a_little_over_a_lowered_limit_and_the_log_says_so) {
    start_under(EVICTION_NONE, 0);
    site_fill(120, 10);
    cr_assert(site_run(PERSIST_SAVE));
    site_restart(SYNC_NONE);
    cr_assert_not(site_logged("a little over"));
    site_stop();
    site.limits.max_items = 100;
    site_start(SYNC_NONE);
    cr_assert(site_items() == 120 && site_logged("a little over max_memory or max_items"));
}

/* ---- A collection that fills the cache ---- */

static struct edit edit_adding_member(enum item_type type, unsigned number) {
    static char cell[64];
    char member[40];
    int length = snprintf(member, sizeof member, "%0*u", (int)(8 + number % 23), number);
    struct element element = {
        .member = {member, (size_t)length}, .value = bytes_of("v"), .score = number % 977};
    return (struct edit){type, EDIT_PUT, .cells = {cell, (size_t)(cell_write(type, cell, &element) - cell)}};
}

static struct edit_outcome edit_big(struct edit edit) {
    struct store_key key = site_key(site.access, "big");
    struct edit_outcome outcome;
    store_lock(site.access, &key);
    cr_assert_eq(store_edit(site.access, &key, &edit, CAUSE_SET, &outcome), STORE_OK);
    store_unlock(site.access);
    return outcome;
}

/* Whether a tree comes back looser than it was is a matter of chance. A limit that is a little below what the
 * load needs has the same effect every time. */
Test(load_room, a_collection_that_comes_back_looser_is_repacked_and_not_evicted) {
    enum { MEMBERS = 40000 };
    for (enum item_type type = ITEM_HASH; type <= ITEM_SORTED_SET; type++) {
        start_under(EVICTION_LRU, 0);
        for (unsigned i = 0; i < MEMBERS; i++) edit_big(edit_adding_member(type, i));
        cr_assert(site_run(PERSIST_SAVE));
        site_restart(SYNC_NONE);
        uint64_t limit = stats().bytes - stats().bytes / 64;
        site_stop();
        start_under(EVICTION_LRU, limit);
        cr_assert(site_items() == 1 && stats().bytes <= limit, "type %d", type);

        site.limits.max_memory = 0;
        store_set_limits(site.access, site.limits);
        for (unsigned i = 0; i < MEMBERS; i++) {
            struct edit removal = edit_adding_member(ITEM_SET, i);
            removal = (struct edit){type, EDIT_REMOVE, .cells = removal.cells};
            cr_assert_eq(edit_big(removal).count, MEMBERS - 1 - i);
        }
        site_stop();
        site_remove_files();
    }
}

/* ---- Lists that move ahead of a save ---- */

enum { MOST_LISTS = 7, LIST_MIB = 6, LIST_ELEMENTS = LIST_MIB * ELEMENTS_PER_MIB };

static char list_names[MOST_LISTS][16];

/* The walk goes by the keys' hashes, so these names come in their order, and each in a slice of its own. */
static void name_lists(void) {
    for (unsigned i = 0, number = 0; i < MOST_LISTS; number++) {
        snprintf(list_names[i], sizeof list_names[i], "list %u", number);
        i += site_key(site.access, list_names[i]).hash >> 58 == 9 * i;
    }
}

static void edit_list(const char *name, struct edit edit) {
    struct store_key key = site_key(site.access, name);
    store_lock(site.access, &key);
    cr_assert_eq(store_edit(site.access, &key, &edit, CAUSE_SET, NULL), STORE_OK);
    store_unlock(site.access);
}

static void grow_list(const char *name) {
    for (int i = 0; i < LIST_ELEMENTS; i++)
        edit_list(name, (struct edit){ITEM_LIST, EDIT_INSERT, .cells = element_cell()});
}

static size_t snapshot_bytes_so_far(void) {
    struct stat status;
    return stat(site_file(UNFINISHED_SNAPSHOT_NAME), &status) == 0 ? (size_t)status.st_size : 0;
}

/* Each list is trimmed once the save has it, and the next one then takes its room. */
static void save_moving_lists(unsigned count) {
    site.limits = (struct store_limits){.max_memory = 8 * MIB, .eviction = EVICTION_NONE};
    site_start(SYNC_IMMEDIATE);
    name_lists();
    for (unsigned i = 0; i < count; i++)
        edit_list(list_names[i], (struct edit){ITEM_LIST, EDIT_INSERT, .cells = bytes_of("\4last")});
    site_set_disk(SNAPSHOT_WRITES_HANG);
    grow_list(list_names[0]);
    struct persist_job *job = persist_submit(site.persist, PERSIST_SAVE, NULL, NULL);
    for (unsigned i = 1; i < count; i++) {
        while (snapshot_bytes_so_far() < ((i - 1) * LIST_ELEMENTS + 1) * ELEMENT_BYTES)
            site_allow_one_write();
        edit_list(list_names[i - 1], (struct edit){ITEM_LIST, EDIT_CUT, .count = LIST_ELEMENTS});
        grow_list(list_names[i]);
    }
    site_set_disk(DISK_WORKS);
    cr_assert(site_finish(job), "%s", site.failure.text);
}

static void assert_lists_are_back(unsigned count) {
    site_start(SYNC_NONE);
    for (unsigned i = 0; i < count; i++)
        cr_assert_eq(list_length(list_names[i]), i + 1 < count ? 1 : LIST_ELEMENTS + 1, "list %u", i);
}

Test(load_room, lists_that_moved_ahead_of_the_save_survive_a_crash) {
    save_moving_lists(5);
    cr_assert_gt(site_status().snapshot_bytes, 5 * LIST_ELEMENTS * ELEMENT_BYTES);
    site_crash();
    assert_lists_are_back(5);
}

Test(load_room, a_clean_stop_replaces_a_snapshot_that_no_allowance_would_cover) {
    save_moving_lists(MOST_LISTS);
    site_stop();
    assert_lists_are_back(MOST_LISTS);
}
