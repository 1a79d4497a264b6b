/* Connects the monitor to the store: feeds it the store's counters and limits, keeps its list of large items
 * true, and answers FORECAST and TOP. */
#include "store/insight.h"

#include <stdlib.h>

#include "base/clock.h"
#include "store/insight/sampling.h"
#include "store/shard/lock.h"

enum {
    KEY_SAMPLE_ITEMS = 32 << 10,
    ITEMS_PER_CLOCK_READING = 128,
    TENDING_INTERVAL_MS = 50,
    CHECKS_PER_TENDING = 2
};

static uint64_t position_of(const struct store_key *key) {
    return key->hash >> HASH_POSITION_SHIFT;
}

/* ---- The forecast ---- */

static struct store_reading read_counters(struct store *store) {
    uint64_t counters[COUNTER_COUNT];
    counter_group_sum(&store->counters, counters);
    return (struct store_reading){counters[COUNTER_HITS], counters[COUNTER_MISSES], counters[COUNTER_CHANGES],
                                  0};
}

/* The bytes of uncompressed items that one byte of max_memory holds. Fragmentation lowers the figure and
 * compression raises it. It can be measured only in a store that is nearly full of items; elsewhere this
 * returns 0. */
static double measure_usable_share(struct store_access *access) {
    struct store *store = access->store;
    struct store_limits limits = store_get_limits(store);
    if (!limits.max_memory || store_bytes(store) < limits.max_memory / 4 * 3) return 0;
    struct store_stats stats;
    store_get_stats(access, &stats);
    uint64_t bytes = stats.items * INDEX_BYTES_PER_ITEM;
    SHARDS_EACH(number, store) {
        for (size_t queue = 0; queue < QUEUE_COUNT; queue++)
            bytes += counter_read(&store->shards[number].summary.queue_bytes[queue]);
    }
    if (bytes < stats.bytes / 2 || stats.bytes < limits.max_memory / 2) return 0;
    double limit = (double)limits.max_memory, full = limits.eviction == EVICTION_NONE ? 0.93 : 0.96;
    return (double)(bytes + stats.saved_bytes) / (double)stats.bytes *
           double_max((double)stats.bytes / limit, full);
}

void store_configure_insight(struct store *store, bool is_on) {
    struct forecast_limits limits = {store->limits.max_memory, store->limits.max_items,
                                     store->budget.policy == EVICTION_LRU,
                                     store->budget.policy == EVICTION_NONE, store->budget.is_volatile};
    monitor_configure(store->monitor, is_on, limits, read_counters(store),
                      store->clock.now_ns(store->clock.context) / NS_PER_MS);
}

enum forecast_result store_forecast(struct store_access *access,
                                    struct forecast_point points[FORECAST_POINTS]) {
    struct monitor *monitor = access->store->monitor;
    monitor_update(monitor, read_counters(access->store), access->now_ms);
    pthread_mutex_lock(&monitor->mutex);
    enum forecast_result result = monitor->is_on ? forecast_get(&monitor->forecast, points) : FORECAST_OFF;
    pthread_mutex_unlock(&monitor->mutex);
    return result;
}

/* ---- The large items ---- */

struct size_check {
    store_visitor *visit;
    void *context;
    size_t length;
};

static enum store_visit measure(void *context, const struct store_item *item) {
    struct size_check *check = context;
    check->length = sampling_length(item);
    return check->visit ? check->visit(check->context, item) : STORE_KEEP;
}

/* Looks up the item that one slot of the large items points to, and reports its present size to the monitor,
 * since it may have shrunk or gone. A check without a visitor is upkeep, which does not wait for a script: it
 * returns false instead. */
static bool check_large_item(struct store_access *access, const struct large_items *large, size_t slot,
                             struct size_check check) {
    uint64_t position = 0;
    if (!large_items_position(large, slot, &position)) return true;
    unsigned stripe = stripe_of(position << HASH_POSITION_SHIFT);
    if (!(check.visit ? lock_stripe : lock_stripe_for_upkeep)(access, stripe)) return false;
    struct store_scan scan = {position, position + 1, STORE_ALL_DATABASES, false, measure, &check};
    store_scan(access, &scan, SIZE_MAX);
    store_unlock(access);
    monitor_note_size(access->store->monitor, position, check.length);
    return true;
}

void store_tend_insight(struct store_access *access) {
    struct monitor *monitor = access->store->monitor;
    struct tending *tending = &monitor->tending;
    if (!monitor->is_on || access->now_ms < tending->next_ms) return;
    tending->next_ms = access->now_ms + TENDING_INTERVAL_MS;
    struct store_reading counters = read_counters(access->store);
    if (counters.changes != tending->changes) tending->unchecked_slots = LARGE_ITEM_SLOTS;
    if (tending->unchecked_slots == 0 && counters.hits + counters.misses == tending->reads) return;
    tending->changes = counters.changes;
    tending->reads = counters.hits + counters.misses;
    counters.usable_share = measure_usable_share(access);
    monitor_update(monitor, counters, access->now_ms);
    for (int i = 0; i < CHECKS_PER_TENDING && tending->unchecked_slots; i++, tending->unchecked_slots--) {
        if (!check_large_item(access, &monitor->large_items, tending->next_slot % LARGE_ITEM_SLOTS,
                              (struct size_check){0}))
            return;
        tending->next_slot++;
    }
}

/* ---- The key sample ---- */

/* The known large items are counted one by one, since a sample could miss them. The other items are estimated
 * from a scan of about KEY_SAMPLE_ITEMS, each of which stands for its share of the store. */
struct store_key_sample {
    struct store_access *access;
    size_t next_slot;
    struct store_scan scan; /* a scan goes in hash order, so its first part is a fair sample */
    struct large_items large_items;
    struct prefixes prefixes;
    struct key_sample_report report;
};

static void count_item(struct store_key_sample *key_sample, const struct store_key *key,
                       const struct store_item *item, double items) {
    struct prefix_counts counts = {{
        [PREFIX_ITEMS] = items,
        [PREFIX_BYTES] = items * (double)item->footprint,
        [PREFIX_WITHOUT_DEADLINE] = item->metadata.deadline_ms == STORE_NEVER ? items : 0,
    }};
    prefixes_count(&key_sample->prefixes, key, &counts);
    struct top_key *row = top_keys_insert(&key_sample->report.largest, item->footprint);
    if (!row) return;
    row->length = item->key.length;
    row->type = item->type;
    row->database = item->database;
    bytes_copy(row->name, (struct bytes){item->key.data, top_key_name(row).length});
}

static enum store_visit count_large_item(void *context, const struct store_item *item) {
    struct store_key_sample *key_sample = context;
    struct store_key key = store_key(key_sample->access, item->database, item->key);
    count_item(key_sample, &key, item, 1);
    return STORE_KEEP;
}

static enum store_visit count_sampled_item(void *context, const struct store_item *item) {
    struct store_key_sample *key_sample = context;
    struct store_key key = store_key(key_sample->access, item->database, item->key);
    if (!large_items_have(&key_sample->large_items, position_of(&key)))
        count_item(key_sample, &key, item, (double)STORE_SCAN_END / (double)key_sample->scan.end);
    return STORE_KEEP;
}

struct store_key_sample *store_key_sample_create(struct store_access *access, size_t rows) {
    struct store_key_sample *key_sample = calloc(1, sizeof *key_sample);
    if (!key_sample) return NULL;
    struct monitor *monitor = access->store->monitor;
    double share = double_min(KEY_SAMPLE_ITEMS / double_max((double)store_count_items(access->store), 1), 1);
    key_sample->scan = (struct store_scan){.end = (uint64_t)(share * (double)STORE_SCAN_END),
                                           .database = STORE_ALL_DATABASES,
                                           .visit = count_sampled_item,
                                           .context = key_sample};
    key_sample->report.hottest.wanted = key_sample->report.largest.wanted = rows;
    large_items_copy(&key_sample->large_items, &monitor->large_items);
    pthread_mutex_lock(&monitor->mutex);
    key_sample->prefixes = monitor->prefixes;
    hot_keys_list(&monitor->hot_keys, access->now_ms, &key_sample->report.hottest);
    pthread_mutex_unlock(&monitor->mutex);
    return key_sample;
}

size_t store_key_sample_bytes(void) {
    return sizeof(struct store_key_sample);
}

const struct key_sample_report *store_key_sample_advance(struct store_access *access,
                                                         struct store_key_sample *key_sample,
                                                         int64_t budget_ns) {
    int64_t stop_ns = time_add(clock_monotonic_ns(), budget_ns);
    key_sample->access = access;
    while (key_sample->next_slot < LARGE_ITEM_SLOTS) {
        check_large_item(access, &key_sample->large_items, key_sample->next_slot++,
                         (struct size_check){count_large_item, key_sample, 0});
        if (clock_monotonic_ns() >= stop_ns) return NULL;
    }
    while (store_scan(access, &key_sample->scan, ITEMS_PER_CLOCK_READING))
        if (clock_monotonic_ns() >= stop_ns) return NULL;
    prefixes_list(&key_sample->prefixes, key_sample->report.largest.wanted, &key_sample->report.prefixes);
    return &key_sample->report;
}
