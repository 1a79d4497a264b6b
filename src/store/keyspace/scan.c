/* Walks the keys in the order of their hashes. A key's position is the top of its hash, so a position means
 * the same whatever the number of shards and the size of their indexes. */
#include "base/scan_cursor.h"
#include "store/keyspace/changes.h"
#include "store/shard/lock.h"

_Static_assert(!(STORE_SCAN_END ^ SCAN_POSITIONS), "cursors stand for the store's positions");

enum { MOST_ITEMS_PER_LOCK = 512, ITEMS_PER_DRAW = 16 };

/* Positions from `start` up to `end`, all in one shard, and in one table of each database that is wanted. */
struct stretch {
    struct shard *shard;
    uint64_t start, end;
};

typedef void location_visitor(struct store_access *access, struct shard *shard, uint32_t location,
                              uint64_t hash, void *context);

static uint64_t hash_at(uint64_t position) {
    return position << HASH_POSITION_SHIFT;
}

/* Where the positions end that share this many top bits with `position`. */
static uint64_t end_of_prefix(uint64_t position, unsigned bits) {
    return (position | (STORE_SCAN_END - 1) >> bits) + 1;
}

static const struct index *wanted_index(const struct shard *shard, unsigned database, int wanted) {
    return wanted == STORE_ALL_DATABASES || wanted == (int)database ? shard_index(shard, database) : NULL;
}

/* Locks the shard that has `start`, and takes as many positions as have about `items` items. Unless `end`
 * cuts it short, the stretch ends at a round position, which makes a small cursor. */
static struct stretch lock_stretch(struct store_access *access, uint64_t start, uint64_t end, size_t items,
                                   int wanted) {
    unsigned stripe = stripe_of(hash_at(start));
    lock_let_waiters_in(access, stripe);
    struct shard *shard = lock_stripe(access, stripe);
    struct stretch stretch = {shard, start, size_min(end, end_of_prefix(start, shard->bits))};
    double items_per_position = 0;
    for (unsigned database = 0; database < STORE_DATABASES; database++) {
        const struct index *index = wanted_index(shard, database, wanted);
        if (!index) continue;
        unsigned bits = index_table(index, hash_at(start)).prefix_bits;
        stretch.end = size_min(stretch.end, end_of_prefix(start, bits));
        items_per_position +=
            (double)index_table_keys(index, hash_at(start)) / (double)(STORE_SCAN_END >> bits);
    }
    if ((double)(stretch.end - start) * items_per_position > (double)items)
        stretch.end = size_min(
            stretch.end, scan_round_position(start, 1 + (uint64_t)((double)items / items_per_position)));
    return stretch;
}

/* Returns how many records it visited. */
static size_t visit_stretch(struct store_access *access, struct stretch stretch, int wanted,
                            location_visitor *visit, void *context) {
    uint32_t locations[TABLE_MOST_KEYS];
    uint64_t hashes[TABLE_MOST_KEYS];
    size_t visited = 0;
    for (unsigned database = 0; database < STORE_DATABASES; database++) {
        const struct index *index = wanted_index(stretch.shard, database, wanted);
        if (!index) continue;
        struct table table = index_table(index, hash_at(stretch.start));
        size_t count = table_list(table, table_tag(table, hash_at(stretch.start)),
                                  table_tag(table, hash_at(stretch.end - 1)), locations);
        shard_hash_locations(stretch.shard, locations, count, hashes);
        for (size_t i = 0; i < count; i++) {
            uint64_t position = hashes[i] >> HASH_POSITION_SHIFT;
            if (position < stretch.start || position >= stretch.end) continue;
            visit(access, stretch.shard, locations[i], hashes[i], context);
            visited++;
        }
    }
    return visited;
}

static void visit_for_scan(struct store_access *access, struct shard *shard, uint32_t location, uint64_t hash,
                           void *context) {
    const struct store_scan *scan = context;
    const uint8_t *at = shard_at(shard, location);
    if ((scan->with_grace ? record_gone_ms(at) : record_deadline_ms(at)) <= access->now_ms) return;
    struct store_item item;
    record_view(at, &item);
    if (scan->visit(scan->context, &item) == STORE_REMOVE)
        changes_drop(access, shard, shard_slot_ref(shard, hash, location), hash, CAUSE_DELETE);
}

bool store_scan(struct store_access *access, struct store_scan *scan, size_t effort) {
    /* Taking a few items too many is cheaper than locking once more for the last few. */
    for (size_t visited = 0; scan->cursor < scan->end && visited < effort;) {
        size_t items = size_min(effort - visited, MOST_ITEMS_PER_LOCK) + 4;
        struct stretch stretch = lock_stretch(access, scan->cursor, scan->end, items, scan->database);
        visited += visit_stretch(access, stretch, scan->database, visit_for_scan, scan);
        store_unlock(access);
        scan->cursor = stretch.end;
    }
    return scan->cursor < scan->end;
}

struct draw {
    uint64_t candidates;
    const uint8_t *chosen;
};

static void visit_for_draw(struct store_access *access, struct shard *shard, uint32_t location, uint64_t hash,
                           void *context) {
    (void)hash;
    struct draw *draw = context;
    const uint8_t *at = shard_at(shard, location);
    if (record_deadline_ms(at) > access->now_ms && access_random(access) % ++draw->candidates == 0)
        draw->chosen = at;
}

static bool draw_between(struct store_access *access, uint64_t start, uint64_t end,
                         const struct store_scan *scan) {
    struct draw draw = {0};
    for (size_t items = ITEMS_PER_DRAW; start < end && !draw.chosen;
         items = size_min(2 * items, MOST_ITEMS_PER_LOCK)) {
        struct stretch stretch = lock_stretch(access, start, end, items, scan->database);
        visit_stretch(access, stretch, scan->database, visit_for_draw, &draw);
        if (draw.chosen) {
            struct store_item item;
            record_view(draw.chosen, &item);
            scan->visit(scan->context, &item);
        }
        store_unlock(access);
        start = stretch.end;
    }
    return draw.chosen != NULL;
}

bool store_visit_random(struct store_access *access, unsigned database, store_visitor *visit, void *context) {
    struct store_scan scan = {.database = (int)database, .visit = visit, .context = context};
    uint64_t start = access_random(access);
    return draw_between(access, start, STORE_SCAN_END, &scan) || draw_between(access, 0, start, &scan);
}
