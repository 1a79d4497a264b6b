#include <criterion/criterion.h>
#include <stdlib.h>

#include "store/compression/recode.h"
#include "store/fetch.h"
#include "store/texts.h"

enum { MIB = 1 << 20, LIMIT = 4 * MIB, LENGTH = 600, RAW_ITEMS = LIMIT / LENGTH, WRITES_PER_TURN = 100 };

static struct store_compressor *compressor;

static void start(uint64_t max_memory, enum eviction eviction) {
    rig_start((struct store_limits){max_memory, 0, eviction, true});
    compressor = store_compressor_create(rig.access);
}

static void stop(void) {
    store_compressor_destroy(compressor);
    rig_stop();
}

TestSuite(compression, .fini = stop);

/* Kind TEXT_KINDS is a mix of the first two. */
static struct bytes value_of(unsigned kind, size_t number, size_t length) {
    return text_value(kind == TEXT_KINDS ? number % 2 : kind, number, length);
}

static void fill(unsigned kind, size_t first, size_t count, size_t length) {
    for (size_t i = first; i < first + count; i++) {
        if (rig_put(rig_name(i), value_of(kind, i, length), STORE_PLAIN) != STORE_OK)
            cr_assert_fail("key %zu was refused", i);
        if (i % (WRITES_PER_TURN * LENGTH / length + 1) == 0) text_compress(compressor);
    }
    text_compress(compressor);
}

static bool holds(const char *name, struct bytes value, enum store_look look) {
    struct store_key key = rig_key(name);
    struct store_item item;
    store_lock(rig.access, &key);
    bool is_equal = store_get(rig.access, &key, look, &item) && bytes_equal(item.value, value);
    store_unlock(rig.access);
    return is_equal;
}

static size_t count_intact(unsigned kind, size_t first, size_t count, size_t length) {
    size_t intact = 0;
    for (size_t i = first; i < first + count; i++)
        intact += holds(rig_name(i), value_of(kind, i, length), STORE_PEEK);
    return intact;
}

static bool is_compressed(size_t number) {
    struct store_key key = rig_key(rig_name(number));
    struct store_item item;
    store_lock(rig.access, &key);
    bool compressed = store_find(rig.access, &key, STORE_PEEK, &item) && store_view_compressed(&item);
    store_unlock(rig.access);
    return compressed;
}

Test(compression, nothing_happens_while_memory_is_plenty) {
    start(LIMIT, EVICTION_ADAPTIVE);
    fill(0, 0, RAW_ITEMS / 2, LENGTH);
    struct store_stats stats = rig_stats();
    cr_assert_eq(stats.compressed_items + stats.dictionaries + stats.counters[COUNTER_COMPRESSION_NS], 0);
    cr_assert_not(store_needs_compressor(rig.store));
}

Test(compression, comes_before_evicting_or_refusing_under_every_policy) {
    static const size_t lengths[] = {LENGTH, 5000, 100000};
    for (enum eviction policy = 0; policy < EVICTION_COUNT; policy++) {
        size_t length = lengths[policy % COUNT_OF(lengths)], count = 2 * LIMIT / length;
        start(LIMIT, policy);
        fill(0, 0, count, length);
        cr_assert_eq(count_intact(0, 0, count, length), count, "policy %d", policy);
        cr_assert_leq(rig_stats().peak_bytes, LIMIT);
        cr_assert_gt(rig_stats().saved_bytes, LIMIT);
        if (policy + 1 < EVICTION_COUNT) stop();
    }
}

Test(compression, leaves_noise_and_short_values_alone) {
    start(LIMIT, EVICTION_ADAPTIVE);
    rig_fill(0, RAW_ITEMS, LENGTH, STORE_PLAIN);
    fill(0, RAW_ITEMS, RAW_ITEMS, SHORTEST_COMPRESSED_BYTES - 1);
    cr_assert_gt(rig_stats().counters[COUNTER_EVICTIONS], 0);
    cr_assert_eq(rig_stats().compressed_items + rig_stats().dictionaries, 0);
}

Test(compression, lru_keeps_its_order) {
    start(2 * MIB, EVICTION_LRU);
    enum { COUNT = 3000, LONG = 4000 };
    fill(0, 0, COUNT, LONG);
    size_t held = rig_stats().items;
    cr_assert(held < COUNT && rig_stats().compressed_items > held / 2);
    cr_assert_eq(count_intact(0, COUNT - held, held, LONG), held);
}

Test(compression, what_is_read_often_stays_raw_or_becomes_raw_until_it_cools) {
    start(LIMIT, EVICTION_ADAPTIVE);
    fill(0, 0, RAW_ITEMS / 2, LENGTH);
    enum { EARLY = 1000, LATE = 2000, ONCE = 2001 };
    for (int i = 0; i < 3; i++) rig_look(rig_name(EARLY), STORE_READ);
    fill(0, RAW_ITEMS / 2, RAW_ITEMS, LENGTH);
    cr_assert(!is_compressed(EARLY) && is_compressed(LATE));

    rig_look(rig_name(ONCE), STORE_READ);
    for (int i = 0; i < 20; i++) cr_assert(holds(rig_name(LATE), value_of(0, LATE, LENGTH), STORE_READ));
    text_compress(compressor);
    cr_assert(!is_compressed(LATE) && is_compressed(ONCE));
    cr_assert(holds(rig_name(LATE), value_of(0, LATE, LENGTH), STORE_PEEK));

    for (size_t pass = 0; pass < 3; pass++) {
        for (int i = 0; i < 5 * RAW_ITEMS; i++) rig_look(rig_name(EARLY), STORE_READ);
        fill(0, (2 + pass) * RAW_ITEMS, RAW_ITEMS / 8, LENGTH);
    }
    cr_assert(!is_compressed(EARLY) && is_compressed(LATE));
}

Test(compression, overwritten_values_are_compressed_again) {
    enum { LONG = 5000, COUNT = 2 * LIMIT / LONG };
    start(LIMIT, EVICTION_NONE);
    fill(0, 0, COUNT, LONG);
    fill(0, 0, COUNT, LONG - 1);
    cr_assert_eq(count_intact(0, 0, COUNT, LONG - 1), COUNT);
}

/* 0 if no dictionary has this number. */
static uint64_t fingerprint_of(unsigned number) {
    const struct dictionary *dictionary = rig.store->memory->dictionaries.each[number];
    return dictionary ? XXH3_64bits(dictionary->content, dictionary->length) : 0;
}

/* One kind of data may come to have two dictionaries, so they are told apart and not counted. */
Test(compression, new_data_get_a_new_dictionary_and_the_old_goes_with_its_items) {
    start(LIMIT, EVICTION_LRU);
    fill(0, 0, 4 * RAW_ITEMS, LENGTH);
    size_t held = rig_stats().items;
    cr_assert_gt(rig_stats().dictionaries, 0);
    uint64_t old[DICTIONARY_NUMBERS];
    for (unsigned number = 0; number < DICTIONARY_NUMBERS; number++) old[number] = fingerprint_of(number);
    fill(1, 4 * RAW_ITEMS, RAW_ITEMS / 2, LENGTH);
    cr_assert_geq(rig_stats().dictionaries, 2);
    fill(1, 5 * RAW_ITEMS, 5 * RAW_ITEMS, LENGTH);
    rig_tidy();
    cr_assert_gt(rig_stats().dictionaries, 0);
    for (unsigned number = 0; number < DICTIONARY_NUMBERS; number++)
        if (old[number]) cr_assert_neq(fingerprint_of(number), old[number]);
    cr_assert_gt(rig_stats().items, held * 9 / 10);
}

Test(compression, kinds_in_a_mix_come_back_each_with_its_dictionary) {
    start(2 * LIMIT, EVICTION_ADAPTIVE);
    fill(TEXT_KINDS, 0, 3 * RAW_ITEMS, LENGTH);
    fill(2, 3 * RAW_ITEMS, RAW_ITEMS, LENGTH);
    cr_assert_eq(count_intact(TEXT_KINDS, 0, 3 * RAW_ITEMS, LENGTH), 3 * RAW_ITEMS);
    cr_assert_eq(count_intact(2, 3 * RAW_ITEMS, RAW_ITEMS, LENGTH), RAW_ITEMS);
}

Test(compression, dictionaries_go_with_a_flush_or_with_their_last_item) {
    start(LIMIT, EVICTION_ADAPTIVE);
    fill(0, 0, 2 * RAW_ITEMS, LENGTH);
    rig_clear(1);
    cr_assert_gt(rig_stats().dictionaries, 0);
    rig_clear(STORE_ALL_DATABASES);
    struct store_stats stats = rig_stats();
    cr_assert_eq(stats.dictionaries + stats.bytes + stats.saved_bytes + stats.compressed_items, 0);

    fill(0, 0, 2 * RAW_ITEMS, LENGTH);
    cr_assert_gt(rig_stats().dictionaries, 0);
    for (size_t i = 0; i < 2 * RAW_ITEMS; i++) rig_delete(rig_name(i));
    rig_tidy();
    rig_tidy();
    stats = rig_stats();
    cr_assert_eq(stats.dictionaries + stats.saved_bytes + stats.compressed_items, 0);
}

Test(compression, a_value_that_changed_while_it_was_compressed_stays_as_it_is_now) {
    start(64 * MIB, EVICTION_ADAPTIVE);
    static const size_t lengths[] = {1500, 20000};
    for (size_t i = 0; i < 2 * COUNT_OF(lengths); i++) {
        size_t length = lengths[i / 2];
        bool changes = i % 2;
        struct store_key key = rig_key(rig_name(i));
        struct recoding recoding = {0};
        struct store_item item;
        struct bytes old = text_value(0, 0, length), new = changes ? text_value(0, 1, length) : old;
        char *repeated = malloc(length);
        for (size_t at = 0; at < length; at++) repeated[at] = old.data[at % 100];
        old.data = repeated;
        rig_put(rig_name(i), old, STORE_PLAIN);
        store_lock(rig.access, &key);
        cr_assert(store_get(rig.access, &key, STORE_PEEK, &item));
        recoding_take(&recoding, rig.store, item.record, key.hash);
        if (changes) store_patch(rig.access, &key, 0, new, CAUSE_SETRANGE);
        store_unlock(rig.access);
        recoding_compress(&recoding, rig.access, &(bool){false});
        cr_assert_eq(is_compressed(i), !changes);
        cr_assert(holds(rig_name(i), changes ? new : old, STORE_PEEK));
        recoding_free(&recoding);
        free(repeated);
    }
}

Test(compression, a_bad_frame_from_a_file_is_a_miss) {
    start(LIMIT, EVICTION_ADAPTIVE);
    char stored[] = "....no frame";
    compressed_set_header(stored, NO_DICTIONARY, 1000);
    struct store_key key = rig_key("bad");
    struct compressed_load load = {0};
    store_lock(rig.access, &key);
    cr_assert_eq(
        store_load_compressed(rig.access, &load, &key, (struct bytes){stored, sizeof stored}, STORE_PLAIN),
        STORE_OK);
    store_unlock(rig.access);
    store_end_compressed_load(rig.access, &load);
    cr_assert_not(rig_look("bad", STORE_READ));
    cr_assert_eq(rig_stats().items, 0);
}

Test(compression, a_read_that_has_no_memory_to_decompress_loses_nothing) {
    start(LIMIT, EVICTION_NONE);
    fill(0, 0, RAW_ITEMS, LENGTH);
    size_t number = 0;
    while (number < RAW_ITEMS && !is_compressed(number)) number++;
    struct store_key key = rig_key(rig_name(number));
    struct store_item item;
    struct fetch_answer answer;
    rig.access->raw_space.limit = 1;
    store_lock(rig.access, &key);
    cr_assert_not(store_get(rig.access, &key, STORE_READ, &item));
    cr_assert(store_get_any(rig.access, &key, STORE_READ, &item));
    cr_assert_eq(item.type, ITEM_UNREADABLE);
    store_fetch(rig.access, &key, (struct fetch_request){.lease_ms = 1}, &answer);
    cr_assert_eq(answer.state, FETCH_REFUSED);
    store_unlock(rig.access);
    rig.access->raw_space.limit = 0;
    cr_assert_eq(count_intact(0, 0, RAW_ITEMS, LENGTH), RAW_ITEMS);
}
