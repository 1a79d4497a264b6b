#include "store/insight.h"

#include <criterion/criterion.h>
#include <stdio.h>
#include <stdlib.h>
#include <xxhash.h>

#include "store/rig.h"

enum { MIB = 1 << 20, MINUTE_MS = 60000 };

static struct store_key_sample *key_sample;
static uint64_t seed = 1;

static void start(struct store_limits limits) {
    rig_start(limits);
    store_configure_insight(rig.store, true);
}

static void stop(void) {
    free(key_sample);
    rig_stop();
}

TestSuite(insight, .fini = stop);

static const struct key_sample_report *take_key_sample(void) {
    free(key_sample);
    key_sample = store_key_sample_create(rig.access, 20);
    return store_key_sample_advance(rig.access, key_sample, INT64_MAX);
}

static const char *name_for(const char *before, size_t number, const char *after) {
    static char name[128];
    snprintf(name, sizeof name, "%s%zu%s", before, number, after);
    return name;
}

static const double *counts_of(const struct key_sample_report *report, const char *prefix) {
    for (const struct prefix *row = report->prefixes.rows;
         row < report->prefixes.rows + report->prefixes.count; row++)
        if (bytes_equal((struct bytes){row->name, row->length}, bytes_of(prefix))) return row->counts.of;
    cr_assert_fail("there is no row for '%s'", prefix);
    return NULL;
}

/* Reads random keys, one a millisecond, and stores those that miss. Returns the hit ratio. */
static double look_aside(size_t keys, size_t reads, int64_t ttl_ms, size_t deletes_in_100) {
    size_t hits = 0;
    for (size_t i = 0; i < reads; i++) {
        const char *name = rig_name(rig_random(&seed) % keys);
        if (rig_look(name, STORE_READ)) {
            hits++;
        } else {
            rig_put(name, rig_value(i, 1000), ttl_ms ? rig_ttl(ttl_ms) : STORE_PLAIN);
        }
        if (i % 100 < deletes_in_100) rig_delete(rig_name(rig_random(&seed) % keys));
        rig_pass_ms(1);
        if (i % 100 == 0) store_tend_insight(rig.access);
    }
    return (double)hits / (double)reads;
}

static double forecast_at(size_t point) {
    struct forecast_point points[FORECAST_POINTS];
    cr_assert_eq(store_forecast(rig.access, points), FORECAST_OK);
    return points[point].hit_ratio;
}

static void check_half_and_twice(enum eviction eviction, int64_t ttl_ms, size_t deletes_in_100) {
    enum { KEYS = 3000, READS = 12000 };
    double real[3] = {0};
    for (size_t run = 0; run < 3; run++) {
        size_t size = (run + 2) % 3; /* twice, half, and then the limit itself */
        if (run) rig_stop();
        start((struct store_limits){.max_memory = (size_t)MIB / 2 << size, .eviction = eviction});
        seed = 1;
        look_aside(KEYS, READS / 2, ttl_ms, deletes_in_100);
        store_reset_counters(rig.store);
        real[size] = look_aside(KEYS, READS, ttl_ms, deletes_in_100);
    }
    cr_expect_gt(real[2], real[1] + 0.06);
    for (size_t size = 0; size < 3; size++)
        cr_expect_float_eq(forecast_at(size + 1), real[size], 0.03, "%f for %f", forecast_at(size + 1),
                           real[size]);
}

Test(insight, the_forecast_counts_deadlines) {
    check_half_and_twice(EVICTION_ADAPTIVE, 2500, 0);
}

Test(insight, the_forecast_counts_deletes_of_keys_that_only_a_larger_cache_has) {
    check_half_and_twice(EVICTION_LRU, 0, 70);
}

Test(insight, the_forecast_refuses_what_the_store_would) {
    check_half_and_twice(EVICTION_NONE, 0, 0);
}

Test(insight, more_memory_is_no_use_at_max_items) {
    start((struct store_limits){.max_memory = 2 * (size_t)MIB, .max_items = 1000});
    double real = look_aside(3000, 10000, 0, 0);
    cr_expect_float_eq(forecast_at(4), real, 0.01);
    cr_expect_lt(forecast_at(0), real - 0.1);
}

/* A store of 4 MiB that holds 16 times as much: an eighth of the keys, which are all read equally often. */
Test(insight, the_forecast_counts_compression_of_large_items) {
    enum { GAIN = 16, ITEM_BYTES = 32 << 10, HELD = 4 * MIB * GAIN / ITEM_BYTES, KEYS = 8 * HELD };
    static struct forecast forecast;
    struct store_reading reading = {.usable_share = GAIN};
    start((struct store_limits){0});
    forecast_set_limits(&forecast, (struct forecast_limits){.max_memory = 4 * (size_t)MIB}, 0);
    for (int64_t now_ms = 0; now_ms < 5 * (int64_t)KEYS; now_ms++) {
        if (now_ms % 100 == 0) forecast_update(&forecast, reading, now_ms);
        if (now_ms == 2 * (int64_t)KEYS) {
            forecast_reset_counts(&forecast);
            reading.hits = reading.misses = 0;
        }
        uint64_t number = rig_random(&seed) % KEYS, hash = XXH3_64bits(&number, sizeof number);
        struct sampled_item item = {hash, number < HELD ? ITEM_BYTES : 0, STORE_NEVER};
        ++*(item.bytes ? &reading.hits : &reading.misses);
        forecast_read(&forecast, item, true, now_ms);
        if (item.bytes) continue;
        item.bytes = ITEM_BYTES;
        forecast_write(&forecast, item, now_ms);
    }
    struct forecast_point points[FORECAST_POINTS];
    cr_assert_eq(forecast_get(&forecast, points), FORECAST_OK);
    for (size_t size = 0; size < FORECAST_POINTS; size++)
        cr_expect_float_eq(points[size].hit_ratio, (double)(1U << size) / 32, 0.03, "%f at %zu",
                           points[size].hit_ratio, size);
}

Test(insight, an_item_in_its_grace_period_does_not_stay_in_the_miniatures) {
    static struct forecast forecast;
    start((struct store_limits){0});
    forecast_set_limits(&forecast, (struct forecast_limits){.max_memory = MIB}, MINUTE_MS);
    forecast_write(&forecast, (struct sampled_item){1, 100, MINUTE_MS / 2}, MINUTE_MS);
    cr_assert_eq(forecast.miniatures.key_count, 1);
    forecast_update(&forecast, (struct store_reading){0}, 2 * (int64_t)MINUTE_MS);
    cr_expect_eq(forecast.miniatures.key_count, 0);
}

Test(insight, prefixes_have_no_more_rows_than_were_asked_for) {
    static struct prefixes prefixes;
    static struct top_prefixes top;
    start((struct store_limits){0});
    for (unsigned database = 0; database < 3; database++) {
        struct store_key key = store_key(rig.access, database, bytes_of("key"));
        prefixes_count(&prefixes, &key, &(struct prefix_counts){{[PREFIX_BYTES] = 100 + database}});
    }
    prefixes_list(&prefixes, 2, &top);
    cr_assert_eq(top.count, 2);
    cr_expect(top.rows[0].database == 2 && top.rows[1].database == 1);
}

Test(insight, old_traffic_fades_and_a_flush_empties_the_miniatures) {
    start((struct store_limits){.max_memory = MIB});
    look_aside(3000, 10000, 0, 0);
    cr_expect_lt(forecast_at(2), 0.35);
    for (int minutes = 0; minutes < 30; minutes++) {
        look_aside(100, 1000, 0, 0);
        rig_pass_ms(MINUTE_MS);
    }
    cr_expect_gt(forecast_at(2), 0.95);
    rig_clear(0);
    store_reset_counters(rig.store);
    for (size_t i = 0; i < 3000; i++) rig_look(rig_name(i), STORE_READ);
    cr_expect_eq(forecast_at(4), 0);
}

Test(insight, planted_hot_keys_are_found_among_a_million_and_forgotten_after_a_minute) {
    enum { READS = 300000 };
    static const size_t thousandths[] = {50, 20, 8};
    start((struct store_limits){0});
    for (size_t i = 0; i < READS; i++) {
        size_t draw = rig_random(&seed) % 1000, hot = 0;
        for (; hot < 3 && draw >= thousandths[hot]; hot++) draw -= thousandths[hot];
        rig_look(hot < 3 ? name_for("hot:", hot, "") : rig_name(rig_random(&seed) % 1000000), STORE_READ);
        if (i % 10 == 0) rig_pass_ms(1);
    }
    const struct top_keys *top = &take_key_sample()->hottest;
    for (size_t hot = 0; hot < 3; hot++) {
        double requests = (double)(READS * thousandths[hot]) / 1000;
        cr_expect(bytes_equal(top_key_name(&top->rows[hot]), bytes_of(name_for("hot:", hot, ""))));
        cr_expect_float_eq((double)top->rows[hot].amount, requests, requests / 4);
    }
    cr_expect_lt(top->rows[3].amount, READS / 1000);
    rig_pass_ms(MINUTE_MS);
    cr_expect_eq(take_key_sample()->hottest.count, 0);
}

Test(insight, planted_prefixes_and_large_items_are_found_among_keys_that_all_differ) {
    enum { EACH = 20000, LARGE = 5 };
    start((struct store_limits){0});
    for (size_t i = 0; i < LARGE; i++)
        rig_put(name_for("report/", i, ""), rig_value(i, 900 - i), STORE_PLAIN);
    for (size_t i = 0; i < EACH; i++) {
        char unique[40];
        snprintf(unique, sizeof unique, "%zx_%zx:a", (size_t)rig_random(&seed), i);
        rig_put(unique, rig_value(i, 10), STORE_PLAIN);
        rig_put(name_for("app:user:", i / 2, i % 2 ? ":name" : ":mail"), rig_value(i, 10),
                rig_ttl(MINUTE_MS));
        rig_put(name_for("laravel_cache_x", i, "y"), rig_value(i, 100), STORE_PLAIN);
        if (i % 10 == 0) rig_put(name_for("app:order:", i, ""), rig_value(i, 10), STORE_PLAIN);
        rig_look(name_for("app:order:", i, ""), STORE_READ);
    }
    const struct key_sample_report *report = take_key_sample();
    cr_expect_leq(report->prefixes.count, 5);
    cr_expect_float_eq(counts_of(report, "")[PREFIX_ITEMS], EACH, 0.05 * EACH);
    cr_expect_float_eq(counts_of(report, "app:user:")[PREFIX_ITEMS], EACH, 0.05 * EACH);
    cr_expect_eq(counts_of(report, "app:user:")[PREFIX_WITHOUT_DEADLINE], 0);
    cr_expect_eq(counts_of(report, "laravel_cache_"), report->prefixes.rows[0].counts.of);
    cr_expect_float_eq(counts_of(report, "app:order:")[PREFIX_HITS], 0.1 * EACH, 0.025 * EACH);
    cr_expect_float_eq(counts_of(report, "app:order:")[PREFIX_MISSES], 0.9 * EACH, 0.09 * EACH);
    for (size_t i = 0; i < LARGE; i++)
        cr_expect(bytes_equal(top_key_name(&report->largest.rows[i]), bytes_of(name_for("report/", i, ""))));
}
