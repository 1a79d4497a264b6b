/* Walks the keys in the order of their hashes. A position is the top of a hash, so a cursor means the same
 * whatever the number of shards and the size of their indexes. */
#include "store/internal.h"

enum { POSITION_SHIFT = 24, STRIPE_POSITION_BITS = 32, MOST_GROUPS_PER_LOCK = 64, ITEMS_PER_GROUP = 8 };

/* Positions from `start` up to `end`, all in one shard. */
struct stretch {
    struct shard *shard;
    uint64_t start, end;
};

typedef void spot_visitor(struct store_access *access, struct shard *shard, struct spot spot, uint64_t hash,
                          void *context);

static uint32_t home_of(const struct shard *shard, uint64_t position) {
    return index_home(&shard->index, position << POSITION_SHIFT);
}

/* Locks the shard that has `start`, and takes about `groups` of its index. */
static struct stretch lock_stretch(struct store_access *access, uint64_t start, uint64_t end, size_t groups,
                                   int database) {
    struct shard *shard = lock_stripe(access, (unsigned)(start >> STRIPE_POSITION_BITS));
    uint64_t width = (uint64_t)store_shard_step(access->store) << STRIPE_POSITION_BITS;
    struct stretch stretch = {shard, start, size_min(end, (start / width + 1) * width)};
    size_t items = database == STORE_ALL_DATABASES ? shard->sizes.items : shard->databases[database].items;
    if (items == 0) {
        stretch.start = stretch.end;
    } else {
        stretch.end = size_min(stretch.end, start + (width / index_group_count(&shard->index) + 1) * groups);
    }
    return stretch;
}

static void prefetch_records(const struct shard *shard, const struct group *group) {
    for (unsigned lanes = ~group_match(group, 0) & GROUP_ALL_LANES; lanes; lanes &= lanes - 1) {
        const uint8_t *at = shard_at(shard, group->places[__builtin_ctz(lanes)]);
        __builtin_prefetch(at);
        __builtin_prefetch(at + CACHE_LINE_BYTES - 1);
    }
}

/* Returns how many records it visited. */
static size_t visit_stretch(struct store_access *access, struct stretch stretch, spot_visitor *visit,
                            void *context) {
    if (stretch.start == stretch.end) return 0;
    struct shard *shard = stretch.shard;
    struct group *groups = index_groups(&shard->index);
    uint32_t number = home_of(shard, stretch.start);
    uint32_t homes = home_of(shard, stretch.end - 1) - number + 1;
    size_t visited = 0;
    prefetch_records(shard, &groups[number]);
    for (uint32_t seen = 1; seen <= index_group_count(&shard->index); seen++) {
        struct group *group = &groups[number];
        number = index_after(&shard->index, number);
        bool goes_on = seen < homes || group_has_overflowed(group);
        if (goes_on) prefetch_records(shard, &groups[number]);
        for (unsigned lanes = ~group_match(group, 0) & GROUP_ALL_LANES; lanes; lanes &= lanes - 1) {
            uint32_t *slot = &group->places[__builtin_ctz(lanes)];
            struct spot spot = {shard_at(shard, *slot), slot};
            uint64_t hash = shard_hash(shard, spot.at);
            if (hash >> POSITION_SHIFT < stretch.start || hash >> POSITION_SHIFT >= stretch.end) continue;
            visit(access, shard, spot, hash, context);
            visited++;
        }
        if (!goes_on) break;
    }
    return visited;
}

static bool is_wanted(const struct store_access *access, const uint8_t *at, int database, bool with_grace) {
    if (database != STORE_ALL_DATABASES && record_database(at) != (unsigned)database) return false;
    return (with_grace ? record_gone_ms(at) : record_deadline_ms(at)) > access->now_ms;
}

static void visit_for_scan(struct store_access *access, struct shard *shard, struct spot spot, uint64_t hash,
                           void *context) {
    const struct store_scan *scan = context;
    if (!is_wanted(access, spot.at, scan->database, scan->with_grace)) return;
    struct store_item item;
    record_view(spot.at, &item);
    if (scan->visit(scan->context, &item) == STORE_REMOVE) item_drop(access, shard, spot, hash, CAUSE_DELETE);
}

bool store_scan(struct store_access *access, struct store_scan *scan, size_t effort) {
    size_t visited = 0;
    while (scan->cursor < scan->end && visited < effort) {
        size_t groups = size_min((effort - visited) / ITEMS_PER_GROUP + 1, MOST_GROUPS_PER_LOCK);
        struct stretch stretch = lock_stretch(access, scan->cursor, scan->end, groups, scan->database);
        visited += visit_stretch(access, stretch, visit_for_scan, scan);
        store_unlock(access);
        scan->cursor = stretch.end;
    }
    return scan->cursor < scan->end;
}

struct draw {
    int database;
    uint64_t candidates;
    const uint8_t *chosen;
};

static uint64_t next_random(struct store_access *access) {
    access->random++;
    return hash_key(&access->store->hasher, 0,
                    (struct bytes){(const char *)&access->random, sizeof access->random});
}

static void visit_for_draw(struct store_access *access, struct shard *shard, struct spot spot, uint64_t hash,
                           void *context) {
    (void)shard, (void)hash;
    struct draw *draw = context;
    if (is_wanted(access, spot.at, draw->database, false) && next_random(access) % ++draw->candidates == 0)
        draw->chosen = spot.at;
}

static bool draw_between(struct store_access *access, uint64_t start, uint64_t end,
                         const struct store_scan *scan) {
    enum { GROUPS_PER_DRAW = 4 };
    struct draw draw = {.database = scan->database};
    while (start < end && !draw.chosen) {
        struct stretch stretch = lock_stretch(access, start, end, GROUPS_PER_DRAW, scan->database);
        visit_stretch(access, stretch, visit_for_draw, &draw);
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
    uint64_t start = next_random(access) % STORE_SCAN_END;
    return draw_between(access, start, STORE_SCAN_END, &scan) || draw_between(access, 0, start, &scan);
}
