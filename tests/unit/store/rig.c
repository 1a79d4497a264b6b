#include "store/rig.h"

#include <criterion/criterion.h>
#include <stdio.h>

#include "base/clock.h"
#include "store/shard/state.h"

enum { VALUE_SPREAD = 4099, LONGEST_VALUE = 8 << 20 };

struct rig rig;

static int64_t read_fake_clock(void *context) {
    (void)context;
    return rig.now_ns;
}

void rig_start(struct store_limits limits) {
    rig.now_ns = (int64_t)1000000 * NS_PER_MS;
    rig.store = store_create(limits, (struct store_clock){read_fake_clock, NULL});
    cr_assert_not_null(rig.store);
    rig.access = store_attach(rig.store);
    cr_assert_not_null(rig.access);
}

void rig_stop(void) {
    store_detach(rig.access);
    store_destroy(rig.store);
    rig = (struct rig){0};
}

void rig_pass_ms(int64_t duration_ms) {
    rig.now_ns += duration_ms * NS_PER_MS;
    store_tick(rig.access);
}

struct store_key rig_key(const char *name) {
    return store_key(rig.access, 0, bytes_of(name));
}

const char *rig_name(size_t number) {
    static char name[32];
    snprintf(name, sizeof name, "key:%zu", number);
    return name;
}

uint64_t rig_random(uint64_t *state) {
    *state = *state * 6364136223846793005U + 1442695040888963407U;
    return *state >> 33;
}

struct bytes rig_value(size_t seed, size_t length) {
    static char noise[VALUE_SPREAD + LONGEST_VALUE];
    static size_t filled;
    static uint64_t state;
    for (; filled < VALUE_SPREAD + length; filled++) noise[filled] = (char)rig_random(&state);
    return (struct bytes){noise + seed % VALUE_SPREAD, length};
}

struct store_metadata rig_ttl(int64_t ttl_ms) {
    return (struct store_metadata){.deadline_ms = store_now_ms(rig.access) + ttl_ms};
}

enum store_result rig_put(const char *name, struct bytes value, struct store_metadata metadata) {
    struct store_key key = rig_key(name);
    store_lock(rig.access, &key);
    enum store_result result = store_put(rig.access, &key, value, metadata, CAUSE_SET);
    store_unlock(rig.access);
    return result;
}

bool rig_look(const char *name, enum store_look look) {
    struct store_key key = rig_key(name);
    struct store_item item;
    store_lock(rig.access, &key);
    bool found = store_get(rig.access, &key, look, &item);
    store_unlock(rig.access);
    return found;
}

bool rig_delete(const char *name) {
    struct store_key key = rig_key(name);
    store_lock(rig.access, &key);
    bool found = store_delete(rig.access, &key);
    store_unlock(rig.access);
    return found;
}

void rig_fill(size_t first, size_t count, size_t value_length, struct store_metadata metadata) {
    for (size_t i = first; i < first + count; i++)
        if (rig_put(rig_name(i), rig_value(i, value_length), metadata) != STORE_OK)
            cr_assert_fail("key %zu was refused", i);
}

size_t rig_count_present(size_t first, size_t count) {
    size_t present = 0;
    for (size_t i = first; i < first + count; i++) present += rig_look(rig_name(i), STORE_PEEK);
    return present;
}

struct store_stats rig_stats(void) {
    struct store_stats stats;
    store_get_stats(rig.access, &stats);
    return stats;
}

uint64_t rig_sweep(void) {
    uint64_t freed = 0;
    cr_assert(store_sweep(rig.access, INT64_MAX, &freed));
    return freed;
}

void rig_tidy(void) {
    cr_assert(store_tidy(rig.access, INT64_MAX));
}

static enum store_visit add_usage(void *context, const struct store_item *item) {
    struct usage *usage = context;
    *usage = usage_plus(*usage, usage_of_record(&rig.store->budget, item->record));
    return STORE_KEEP;
}

void rig_check_usage(void) {
    const struct store *store = rig.store;
    struct usage usage = {0};
    struct store_scan scan = {0, STORE_SCAN_END, STORE_ALL_DATABASES, true, add_usage, &usage};
    rig_sweep();
    while (store_scan(rig.access, &scan, 1000)) continue;
    cr_assert(!store->budget.max_items ||
              (store->item_count == usage.items && store->kept_items == usage.kept_items));
    cr_assert(!store->budget.max_memory || store->kept_charge == usage.kept_charge);
    cr_assert(store->promised_bytes == 0);
}

bool rig_is_within_limits(bool may_be_overdrawn) {
    const struct budget *budget = &rig.store->budget;
    struct amount more = may_be_overdrawn ? budget->overdraft : (struct amount){0};
    struct store_stats stats = rig_stats();
    return (!budget->max_items || (int64_t)stats.items <= budget->max_items + more.items) &&
           (!budget->max_memory || stats.bytes <= budget->max_memory + (size_t)more.bytes);
}

void rig_set_limits(struct store_limits limits) {
    store_set_limits(rig.access, limits);
    cr_assert(store_settle(rig.access, INT64_MAX));
}

void rig_clear(int database) {
    store_clear(rig.access, database);
    cr_assert(store_settle(rig.access, INT64_MAX));
}
